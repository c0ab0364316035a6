//! What every format is read into, and the limits that all share.

use std::ops::Range;
use std::time::Duration;

/// The longest line of a text trace.
pub(crate) const LINE_BYTES_MAX: usize = 4096;
/// The longest request. A longer one almost always means that bytes were taken for sectors.
pub const REQUEST_BYTES_MAX: u64 = 256 << 20;
/// The end of the address range of a disk or file: 1 PiB.
pub const ADDRESS_BYTES_MAX: u64 = 1 << 50;
/// The most disks that a text trace may name.
pub(crate) const DISKS_MAX: usize = 100_000;
/// The most files that a recording may hold.
pub const FILES_MAX: usize = 1 << 24;

/// The direction of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// From the disk.
    Read,
    /// To the disk.
    Write,
}

/// One read or write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// Time since the first request. It never steps back, and stays zero in a trace without times.
    pub time: Duration,
    /// The disk or file, numbered from 0 in order of first appearance.
    pub target: u32,
    /// Read or write.
    pub operation: Operation,
    /// Its first byte.
    pub offset: u64,
    /// Its bytes: from 1 to [`REQUEST_BYTES_MAX`].
    pub length: u64,
    /// The length of the file after the request. Block traces have none.
    pub file_bytes: Option<u64>,
}

impl Request {
    /// The bytes that it covers.
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.length
    }
}

/// A request as its format gives it, before the limits are applied and its time is made relative.
pub(crate) struct Entry {
    pub(crate) time_ns: u128,
    pub(crate) operation: Operation,
    pub(crate) offset: u128,
    pub(crate) length: u128,
    pub(crate) file_bytes: Option<u64>,
}
