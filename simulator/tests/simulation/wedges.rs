//! Ordinary events that, two together, must not stop a pool.

use loris_logical::{Redundancy, Setting};
use loris_simulator::{Command, Cuts, Operation, Outcome, Shape, Simulation};

use crate::scene::*;

const SMALL_FILES: Shape = Shape::Files { name_bytes: 20, file_bytes: 8192 };
const LONG_NAMES: Shape = Shape::Files { name_bytes: 255, file_bytes: 0 };

/// One SSD of the smallest size, and HDDs of so many mebibytes.
fn pool(hdds_mib: &[u64]) -> Simulation {
    let mut setup = setup(loris_plugins::DEFAULT_POLICY);
    setup.devices = vec![("ssd", SMALL)];
    setup.devices.extend(hdds_mib.iter().map(|mib| ("hdd", mib * MIB)));
    simulate(setup)
}

fn batch(path: &str, shape: Shape, count: u32) -> [Command; 2] {
    [Operation::MakeDirectory(path.into()).into(), Command::Grow { path: path.into(), shape, tag: 1, count }]
}

fn fill(pool: &mut Simulation, file_bytes: u64) {
    let [make, grow] = batch("batch-data", Shape::Files { name_bytes: 1, file_bytes }, 1000);
    pool.run([make]).unwrap();
    assert!(matches!(pool.step(grow).unwrap(), Outcome::Refused(_)), "the pool is not full");
}

fn add_large_disk(pool: &mut Simulation) {
    pool.run([Command::AddDevice { tier: "hdd".into(), size_bytes: 512 * MIB, rebalance: false }]).unwrap();
}

#[test]
fn small_files_and_snapshots_that_fill_the_ssd_go_on_to_the_hdd() {
    let mut pool = pool(&[128]);
    pool.run(batch("batch-first", SMALL_FILES, 480)).unwrap();
    pool.run((0..48).map(|index| Operation::Snapshot { from: String::new(), to: format!("s{index}") }))
        .unwrap();
    for round in 0..4 {
        pool.run(batch(&format!("batch-{round}"), SMALL_FILES, 400)).unwrap();
        pool.run([wait(4), Command::Remount]).unwrap();
    }
    pool.come_to_rest().unwrap();
    pool.finish().unwrap();
}

#[test]
fn a_full_pool_that_gets_a_large_disk_takes_new_files() {
    let mut pool = pool(&[8]);
    fill(&mut pool, MIB);
    add_large_disk(&mut pool);
    pool.run(batch("batch-names", LONG_NAMES, 5000)).unwrap();
    pool.finish().unwrap();
}

#[test]
fn a_full_pool_that_gets_a_large_disk_takes_a_sparse_file_and_still_mounts() {
    let mut pool = pool(&[8]);
    let [make, grow] = batch("batch-image", Shape::Sparse { fsync_every: 50 }, 45_000);
    pool.run([make]).unwrap();
    fill(&mut pool, MIB);
    add_large_disk(&mut pool);
    pool.run([grow, Command::Crash]).unwrap();
    pool.finish().unwrap();
}

#[test]
fn a_mirror_on_an_empty_directory_of_a_full_pool_does_not_stop_deleting() {
    let mut pool = pool(&[16, 16]);
    pool.run([Operation::MakeDirectory("photos".into())]).unwrap();
    pool.run(batch("batch-names", LONG_NAMES, 2000)).unwrap();
    fill(&mut pool, 256 << 10);
    for redundancy in [Some(Redundancy::Mirror { copies: 2 }), None] {
        // It may be refused for want of room.
        pool.step(Command::Set { path: "photos".into(), setting: Setting::Redundancy(redundancy) }).unwrap();
        pool.run([wait(4)]).unwrap();
    }
    pool.run([Command::Remount, Command::Shrink { path: "batch-names".into(), keep: 0 }, wait(4)]).unwrap();
    pool.finish().unwrap();
}

#[test]
fn metadata_that_has_outgrown_the_ssd_outlives_any_one_device() {
    let mut pool = pool(&[32, 24, 24, 24]);
    pool.run(batch("batch-names", LONG_NAMES, 6000)).unwrap();
    pool.run([wait(4), Command::Remount]).unwrap();
    for device in ["ssd0", "hdd0", "hdd1", "hdd2", "hdd3"] {
        let opened = open_without(&copy_of(&pool), &[device]);
        let stack = opened.unwrap_or_else(|error| panic!("without {device}: {error}"));
        assert_eq!(stack.pool().status().read_only, None, "without {device}");
        let names = stack.naming().resolve("batch-names").unwrap();
        assert_eq!(stack.naming().read_directory(names, 0, 7000).unwrap().len(), 6000, "without {device}");
    }
    pool.cut(Cuts::OneIn(8));
    let replace = Command::ReplaceDevice { old: "hdd0".into(), size_bytes: 32 * MIB };
    pool.run([Command::Unplug(vec!["hdd0".into()]), replace, Command::Sweep]).unwrap();
    pool.finish().unwrap();
}
