//! What the naming layer needs of the cache besides files.

use std::ops::Range;

use crate::{FileId, Files, Result, Space, VolumeId};

/// What a transaction is about to do, so that it can be refused before it has done any of it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Intent {
    /// Writes this range of one data file, and sets attributes of that file alone.
    Write(FileId, Range<u64>),
    /// Changes one file alone and needs no new space to speak of: its times, its mode, its size.
    Update(FileId),
    /// Adds names or attributes, about this many bytes of them, and may touch several files.
    Add(VolumeId, u64),
    /// Removes names or files, and may touch several. Allowed in a full pool.
    Remove(VolumeId),
    /// Works on whole volumes, or must see the pool at rest. No other transaction runs beside it.
    Exclusive,
    /// Changes which blocks one file has, and that file alone: a punch, a preallocation, a clone.
    Remap(FileId),
    /// Makes a volume. No other transaction runs beside it.
    AddVolume {
        /// The volume that it starts as a copy of.
        source: Option<VolumeId>,
        /// It will not be frozen.
        writable: bool,
    },
}

/// Files whose changes can be grouped, so that a crash keeps all of a group or none.
///
/// A change made outside a transaction is a group of its own. Reads need none.
pub trait Transactions: Files {
    /// Opens a transaction on this thread, which must have none open. It may first write back or
    /// take a checkpoint, and so wait for other transactions to end: take every lock that the
    /// operation needs before this call, and none after it.
    ///
    /// Once it has succeeded, the changes that `intent` announced do not fail for lack of space.
    fn begin(&self, intent: Intent) -> Result<()>;

    /// Closes this thread's transaction. [`Files::sync`] is called only outside one.
    fn end(&self);

    /// Within a transaction: it must not survive a crash without the data written to `file` so
    /// far. This is what makes write-then-rename safe.
    fn depend_on_data(&self, file: FileId);

    /// Makes everything durable.
    fn sync_all(&self) -> Result<()>;

    /// See [`crate::Store::next_file`].
    fn next_file(&self, volume: VolumeId) -> Result<FileId>;

    /// See [`crate::Store::next_volume`].
    fn next_volume(&self) -> Result<VolumeId>;

    /// See [`crate::Store::freeze_volume`].
    fn freeze_volume(&self, volume: VolumeId) -> Result<()>;

    /// See [`crate::Store::check_writable`].
    fn check_writable(&self, volume: VolumeId) -> Result<()>;

    /// See [`crate::Store::space`].
    fn space(&self, volume: VolumeId) -> Result<Space>;

    /// See [`crate::Store::preallocate`].
    fn preallocate(&self, file: FileId, range: Range<u64>) -> Result<()>;

    /// See [`crate::Store::halt`].
    fn halt(&self, reason: &str);
}
