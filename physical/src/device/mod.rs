//! The devices that a module can sit on.

mod aligned;
mod ballast;
mod file;
mod handle;
mod host;
mod memory;
mod overlay;
mod queue;
mod reserve;
mod tail;

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

pub use file::{Access, FileDevice};
use loris_interface::{BLOCK_BYTES, DeviceStats};
pub use memory::MemoryDevice;
pub use overlay::OverlayDevice;

use crate::BLOCK;

/// Refuses a request that is not whole blocks within the device.
fn check_request(offset: u64, bytes: u64, size_bytes: u64) -> io::Result<()> {
    let inside = offset.checked_add(bytes).is_some_and(|end| end <= size_bytes);
    if inside && (offset | bytes).is_multiple_of(BLOCK_BYTES) {
        return Ok(());
    }
    let message = format!("{bytes} bytes at {offset} are not whole blocks of a {size_bytes}-byte device");
    Err(io::Error::new(io::ErrorKind::InvalidInput, message))
}

/// The requests in one direction.
#[derive(Default)]
struct Traffic {
    requests: AtomicU64,
    bytes: AtomicU64,
    nanoseconds: AtomicU64,
}

impl Traffic {
    fn count(&self, bytes: usize, time: Duration) {
        self.requests.fetch_add(1, Relaxed);
        self.bytes.fetch_add(bytes as u64, Relaxed);
        self.nanoseconds.fetch_add(time.as_nanos() as u64, Relaxed);
    }
}

#[derive(Default)]
struct Counters {
    read: Traffic,
    written: Traffic,
    flushes: AtomicU64,
}

impl Counters {
    fn count_flush(&self) {
        self.flushes.fetch_add(1, Relaxed);
    }

    fn stats(&self) -> DeviceStats {
        DeviceStats {
            reads: self.read.requests.load(Relaxed),
            read_bytes: self.read.bytes.load(Relaxed),
            read_time: Duration::from_nanos(self.read.nanoseconds.load(Relaxed)),
            writes: self.written.requests.load(Relaxed),
            written_bytes: self.written.bytes.load(Relaxed),
            write_time: Duration::from_nanos(self.written.nanoseconds.load(Relaxed)),
            flushes: self.flushes.load(Relaxed),
        }
    }
}
