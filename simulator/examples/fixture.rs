//! Writes the images of a small pool that uses every structure of the disk format.
//!
//! Run it when the format gains a version, into a new directory under `simulator/fixtures/`. The
//! directories that are there stand for pools in use, and are never made again.

use std::error::Error;
use std::fs;
use std::io::Write;
use std::path::PathBuf;

use flate2::Compression;
use flate2::write::GzEncoder;
use loris_interface::Device;
use loris_logical::{Redundancy, Rule, Setting};
use loris_simulator::{Command, Operation, Setup, Simulation};

fn file(path: &str, offset: u64, length: u64, tag: u32) -> [Operation; 2] {
    [Operation::create(path), Operation::write(path, offset, length, tag)]
}

fn fill(pool: &mut Simulation) -> Result<(), String> {
    let parity = Redundancy::Parity { parity: 1, stripe_bytes: 4096 };
    for (path, redundancy) in [("mirror", Redundancy::Mirror { copies: 2 }), ("parity", parity)] {
        let set = Command::Set { path: path.into(), setting: Setting::Redundancy(Some(redundancy)) };
        pool.run([Operation::MakeDirectory(path.into()).into(), set])?;
    }
    let mut rule = Rule::default();
    (rule.policy, rule.names) = ("hdd-only".into(), vec!["*.log".into()]);
    pool.run([Operation::CreateVolume("volume".into()).into(), Command::Rules(vec![rule])])?;
    pool.run(
        [file("tiny", 0, 30, 1), file("sparse", 1 << 40, 5000, 2), file("volume/data", 0, 9000, 3)].concat(),
    )?;
    pool.run([file("mirror/data", 0, 9000, 4), file("parity/data", 0, 20_000, 5)].concat())?;
    pool.run([
        Operation::Link { from: "tiny".into(), to: "link".into() },
        Operation::Symlink { path: "symlink".into(), target: "tiny".into() },
        Operation::SetXattr { path: "tiny".into(), name: "user.short".into(), length: 10, tag: 6 },
        Operation::SetXattr { path: "tiny".into(), name: "user.long".into(), length: 6000, tag: 7 },
        Operation::Snapshot { from: "volume".into(), to: "snapshot".into() },
        Operation::write("volume/data", 0, 9000, 8),
        Operation::MakeDirectory("many".into()),
    ])?;
    pool.run((0..40).map(|index| Operation::create(&format!("many/{index:0>200}"))))?;
    pool.run([
        Command::Move { path: "parity".into(), tier: "hdd".into() },
        Command::Pin { path: "sparse".into(), tier: "ssd".into() },
        Command::Quota { path: "volume".into(), bytes: Some(1 << 20) },
        Command::Remount,
    ])?;
    // An orphan in the last checkpoint, and then changes that only the intent log has.
    pool.run([Operation::HoldNew(String::new()), Operation::Sync])?;
    let checkpoints = pool.stack().pool().status().checkpoints;
    pool.run(file("draft", 0, 5000, 9))?;
    pool.run([Operation::Fsync("draft".into()), Operation::rename("draft", "logged")])?;
    pool.run([Operation::Fsync("logged".into())])?;
    assert_eq!(pool.stack().pool().status().checkpoints, checkpoints, "the log was not used");
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let directory = PathBuf::from(std::env::args_os().nth(1).ok_or("give the new directory to write to")?);
    let mut setup = Setup::new(&loris_plugins::registry(), "cold-dst", 1);
    setup.devices = ["ssd", "ssd", "hdd", "hdd", "hdd"].map(|tier| (tier, Setup::SMALL_BYTES)).to_vec();
    let mut pool = Simulation::new(setup)?;
    fill(&mut pool)?;
    fs::create_dir(&directory).map_err(|error| format!("{}: {error}", directory.display()))?;
    for device in pool.rack().cut().restore_flushed(0).devices() {
        let image = fs::File::create(directory.join(format!("{}.img.gz", device.name())))?;
        let mut image = GzEncoder::new(image, Compression::best());
        image.write_all(&device.image().to_bytes())?;
        image.finish()?;
    }
    Ok(())
}
