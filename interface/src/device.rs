//! The hardware, or whatever stands in for it.

use std::io;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Decides how a device is laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DeviceKind {
    /// Random access is cheap, and freed space is discarded.
    Ssd,
    /// Seeks are dear, so data goes in long runs.
    Hdd,
}

/// What a device has done since it was opened. Times are service times, without queueing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeviceStats {
    /// Read requests served.
    pub reads: u64,
    /// Their bytes.
    pub read_bytes: u64,
    /// The time that they took.
    pub read_time: Duration,
    /// Write requests served.
    pub writes: u64,
    /// Their bytes.
    pub written_bytes: u64,
    /// The time that they took.
    pub write_time: Duration,
    /// Flushes served.
    pub flushes: u64,
}

/// The room that a sparse image has in its *host*, the file system that holds it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HostSpace {
    /// Which file system it is. Images with the same number draw on the same free space.
    pub host: u64,
    /// What is free there, for all of its images together and for any other program.
    pub free_bytes: u64,
    /// What this image has secured there, beyond its own fixed margin. It is not part of
    /// [`Self::free_bytes`].
    pub secured_bytes: u64,
    /// What is left of that margin.
    pub margin_bytes: u64,
}

impl HostSpace {
    /// From the first three fields, with no margin.
    pub fn new(host: u64, free_bytes: u64, secured_bytes: u64) -> Self {
        Self { host, free_bytes, secured_bytes, margin_bytes: 0 }
    }
}

/// An array of bytes, addressed in multiples of [`crate::BLOCK_BYTES`].
///
/// A read sees every write that has returned. A write is durable once a later flush has returned;
/// until then a power cut may keep any part of it, and its failure may be reported by that flush.
pub trait Device: Send + Sync {
    /// What to call it in messages: its path, if it has one.
    fn name(&self) -> &str;

    /// Its size.
    fn size_bytes(&self) -> u64;

    /// Fills all of `buffer`.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Writes, or queues, all of `data`.
    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()>;

    /// Makes every earlier write durable.
    fn flush(&self) -> io::Result<()>;

    /// Writes and flushes. A device that queues writes can do this without a change of thread.
    fn write_and_flush(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.write(offset, data)?;
        self.flush()
    }

    /// Says that `range` is unused. It may read as anything afterwards.
    fn discard(&self, _range: Range<u64>) -> io::Result<()> {
        Ok(())
    }

    /// Its room in the host, or `None` unless it is a sparse image. Cheap enough to ask before
    /// every write; the figures may be a tenth of a second old.
    fn host_space(&self) -> Option<HostSpace> {
        None
    }

    /// Makes sure that the next `bytes` of writes find room in the host, whoever else fills it, or
    /// fails with [`io::ErrorKind::StorageFull`]. This sets a level: calls do not add up.
    fn secure(&self, _bytes: u64) -> io::Result<()> {
        Ok(())
    }

    /// Gives what is secured beyond the fixed margin and the last level back to the host, at once.
    fn release_secured(&self) {}

    /// Called now and then, so that what has been secured and not needed for a while can go back
    /// to the host, and a used margin can be restored.
    fn tend_secured(&self) {}

    /// The first byte from `offset` on that may take room in the host, or `None` if there are only
    /// holes.
    fn next_backed(&self, offset: u64) -> Option<u64> {
        Some(offset)
    }

    /// Its counters.
    fn stats(&self) -> DeviceStats;
}
