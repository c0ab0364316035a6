//! How the time of upkeep grows with the number of files, and with the number of snapshots.
//!
//! Each pool has four HDDs in RAM. Every tenth file holds 16 KiB, and the others 100 bytes. Between
//! two snapshots one file in 10,000 is rewritten. Arguments replace the numbers of files.

use std::sync::Arc;
use std::time::Instant;

use loris_interface::{Device, DeviceKind, SystemClock, format_size};
use loris_logical::Redundancy;
use loris_naming::{Caller, Inode, RenameMode};
use loris_physical::MemoryDevice;
use loris_stack::{NewDevice, Options, Stack, unwatched};

const FILES: [usize; 2] = [100_000, 1_000_000];
const SNAPSHOTS: [usize; 2] = [1, 100];
const FILES_PER_DIRECTORY: usize = 1000;
const FILES_PER_CHANGE: usize = 10_000;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

fn disk(number: usize) -> Arc<dyn Device> {
    Arc::new(MemoryDevice::new(format!("hdd{number}"), 16 << 30))
}

fn fill(stack: &Stack, files: usize, snapshots: usize) -> Outcome {
    let (naming, mut inodes, mut parent) = (stack.naming(), Vec::new(), Inode::ROOT);
    let contents = |file: usize, round: usize| {
        vec![(file + round) as u8 | 1; if file.is_multiple_of(10) { 16 << 10 } else { 100 }]
    };
    for file in 0..files {
        if file.is_multiple_of(FILES_PER_DIRECTORY) {
            parent = naming.mkdir(Inode::ROOT, file.to_string().as_bytes(), 0o755, &Caller::ROOT)?.inode;
        }
        inodes.push(naming.create(parent, file.to_string().as_bytes(), 0o644, &Caller::ROOT)?.inode);
        naming.write(inodes[file], 0, &contents(file, 0))?;
    }
    for round in 1..=snapshots {
        naming.snapshot(Inode::ROOT, Inode::ROOT, format!("at-{round}").as_bytes())?;
        for file in (round * 97 % FILES_PER_CHANGE..files).step_by(FILES_PER_CHANGE) {
            naming.write(inodes[file], 0, &contents(file, round))?;
        }
    }
    Ok(stack.sync()?)
}

fn time<T>(name: &str, stack: &Stack, work: impl FnOnce() -> Result<T, loris_stack::StackError>) -> Outcome {
    let start = Instant::now();
    work()?;
    let elapsed = start.elapsed();
    stack.settle();
    stack.sync()?;
    let used_bytes = stack.pool().status().tiers.iter().map(|tier| tier.used_bytes).sum();
    println!("  {name:<10} {:>7.2} s, and {} is then in use", elapsed.as_secs_f64(), format_size(used_bytes));
    Ok(())
}

fn measure(files: usize, snapshots: usize) -> Outcome {
    println!("{files} files, {snapshots} snapshots");
    let disks: Vec<_> = (0..4).map(disk).collect();
    let mut options = Options::new(Arc::new(SystemClock::default()), loris_plugins::registry());
    let members = disks.iter().map(|disk| NewDevice::new(disk.clone(), "hdd", DeviceKind::Hdd)).collect();
    let stack = Stack::format(members, loris_plugins::DEFAULT_POLICY, Redundancy::Single, &options)?;
    fill(&stack, files, snapshots)?;
    let convert = |top, redundancy| {
        stack.set_redundancy(top, Some(redundancy), &mut unwatched)?;
        stack.wait_for_sweep(&mut unwatched)
    };
    time("scrub", &stack, || stack.scrub(None, &mut unwatched))?;
    time("conversion", &stack, || convert(Inode::ROOT, Redundancy::Mirror { copies: 2 }))?;

    // The sweep has to find the files of one directory, which is moved to a place of more redundancy.
    let safe = stack.naming().mkdir(Inode::ROOT, b"safe", 0o755, &Caller::ROOT)?.inode;
    convert(safe, Redundancy::Mirror { copies: 3 })?;
    stack.naming().rename(Inode::ROOT, b"0", safe, b"0", RenameMode::Replace)?;
    time("sweep", &stack, || stack.sync().and_then(|()| stack.wait_for_sweep(&mut unwatched)))?;

    let [dead, drained] = ["hdd0", "hdd3"].map(|name| stack.device_id(name));
    time("drain", &stack, || stack.remove_device(drained?, &mut unwatched))?;
    stack.close()?;
    drop(stack);
    options.degraded = true;
    let stack = Stack::open(disks[1..3].to_vec(), &options)?;
    time("rebuild", &stack, || stack.replace_device(dead?, disk(4), &mut unwatched))
}

fn main() -> Outcome {
    // `cargo test --all-targets` runs benchmarks too, without this flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    let given: Vec<usize> = std::env::args().filter_map(|argument| argument.parse().ok()).collect();
    for files in if given.is_empty() { FILES.to_vec() } else { given } {
        SNAPSHOTS.into_iter().try_for_each(|snapshots| measure(files, snapshots))?;
    }
    Ok(())
}
