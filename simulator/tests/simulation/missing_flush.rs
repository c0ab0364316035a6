//! The simulator can fail: it catches a stack from which any one kind of flush is removed.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use loris_interface::{BLOCK_BYTES, Device, DeviceStats};
use loris_simulator::{Failure, Plan, SimulatedDevice, Wrapper};

/// The superblocks lie within this of either end of a device.
const SUPERBLOCK_BYTES: u64 = 18 * BLOCK_BYTES;

#[derive(PartialEq)]
enum Flush {
    BeforeSuperblock,
    AfterSuperblock,
    OfTheLog,
}

struct Forgetful {
    device: Arc<SimulatedDevice>,
    dropped: Option<Flush>,
    superblock_written: AtomicBool,
}

fn without(dropped: Option<Flush>, device: Arc<SimulatedDevice>) -> Arc<dyn Device> {
    Arc::new(Forgetful { device, dropped, superblock_written: AtomicBool::new(false) })
}

impl Forgetful {
    fn flush_unless_dropped(&self, flush: Flush) -> io::Result<()> {
        if self.dropped == Some(flush) { Ok(()) } else { self.device.flush() }
    }
}

impl Device for Forgetful {
    fn name(&self) -> &str {
        self.device.name()
    }

    fn size_bytes(&self) -> u64 {
        self.device.size_bytes()
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.device.read(offset, buffer)
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let at_an_end = offset < SUPERBLOCK_BYTES || offset >= self.size_bytes() - SUPERBLOCK_BYTES;
        self.superblock_written.fetch_or(at_an_end, Relaxed);
        self.device.write(offset, data)
    }

    fn flush(&self) -> io::Result<()> {
        let after = self.superblock_written.swap(false, Relaxed);
        self.flush_unless_dropped(if after { Flush::AfterSuperblock } else { Flush::BeforeSuperblock })
    }

    fn write_and_flush(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.device.write(offset, data)?;
        self.flush_unless_dropped(Flush::OfTheLog)
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        self.device.discard(range)
    }

    fn stats(&self) -> DeviceStats {
        self.device.stats()
    }
}

fn first_failure(wrapper: Wrapper) -> Option<Box<Failure>> {
    Plan::short_sequences("cold-dst", 1).find_map(|mut plan| {
        plan.wrapper = wrapper;
        plan.run(&loris_plugins::registry()).err()
    })
}

fn assert_caught(wrapper: Wrapper) {
    let failure = first_failure(wrapper).expect("the missing flush went unnoticed");
    assert!(failure.complaint.contains("after a cut"), "{failure}");
    assert!(failure.to_string().contains(&format!("--mix short --seed {}", failure.plan.seed)));
    assert_eq!(failure.plan.run(&loris_plugins::registry()).unwrap_err().complaint, failure.complaint);
}

#[test]
fn with_every_flush_the_same_runs_pass() {
    assert!(first_failure(|device| without(None, device)).is_none());
}

#[test]
fn the_flush_before_the_superblock_is_missed() {
    assert_caught(|device| without(Some(Flush::BeforeSuperblock), device));
}

#[test]
fn the_flush_after_the_superblock_is_missed() {
    assert_caught(|device| without(Some(Flush::AfterSuperblock), device));
}

#[test]
fn the_flush_of_the_log_is_missed() {
    assert_caught(|device| without(Some(Flush::OfTheLog), device));
}
