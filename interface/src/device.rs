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

    /// Its counters.
    fn stats(&self) -> DeviceStats;
}
