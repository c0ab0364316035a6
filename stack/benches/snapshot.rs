//! How the time of a snapshot grows with the number of files.
//!
//! The two pools take turns, so that the machine's noise falls on both alike.

use std::sync::Arc;
use std::time::{Duration, Instant};

use loris_interface::{DeviceKind, SystemClock};
use loris_logical::Redundancy;
use loris_naming::{Caller, Inode};
use loris_physical::MemoryDevice;
use loris_stack::{NewDevice, Options, Stack};

const FILES: [u32; 2] = [1000, 1_000_000];
const FILES_PER_DIRECTORY: u32 = 1000;
const ROUNDS: usize = 21;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

fn pool_of(files: u32) -> Outcome<Stack> {
    let device = |tier, kind| NewDevice::new(Arc::new(MemoryDevice::new(tier, 8 << 30)), tier, kind);
    let devices = vec![device("ssd", DeviceKind::Ssd), device("hdd", DeviceKind::Hdd)];
    let options = Options::new(Arc::new(SystemClock::default()), loris_plugins::registry());
    let stack = Stack::format(devices, loris_plugins::DEFAULT_POLICY, Redundancy::Single, &options)?;
    for directory in 0..files / FILES_PER_DIRECTORY {
        let parent =
            stack.naming().mkdir(Inode::ROOT, directory.to_string().as_bytes(), 0o755, &Caller::ROOT)?;
        for file in 0..FILES_PER_DIRECTORY {
            stack.naming().create(parent.inode, file.to_string().as_bytes(), 0o644, &Caller::ROOT)?;
        }
    }
    stack.sync()?;
    Ok(stack)
}

/// Changes the volume, and times a snapshot of it until that is durable.
fn snapshot(stack: &Stack, round: usize) -> Outcome<Duration> {
    stack.naming().create(Inode::ROOT, format!("change-{round}").as_bytes(), 0o644, &Caller::ROOT)?;
    let start = Instant::now();
    stack.naming().snapshot(Inode::ROOT, Inode::ROOT, format!("at-{round}").as_bytes())?;
    stack.sync()?;
    Ok(start.elapsed())
}

fn main() -> Outcome {
    // `cargo test --all-targets` runs benchmarks too, without this flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    let mut pools = [(pool_of(FILES[0])?, Vec::new()), (pool_of(FILES[1])?, Vec::new())];
    for round in 0..ROUNDS {
        for (stack, times) in &mut pools {
            times.push(snapshot(stack, round)?);
        }
    }
    for (files, (_, times)) in FILES.into_iter().zip(&mut pools) {
        times.sort_unstable();
        println!("{files:>9} files: {:.2?}, the median of {ROUNDS}", times[ROUNDS / 2]);
    }
    Ok(())
}
