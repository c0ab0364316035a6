//! What the logical layer needs of a physical module besides files.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{
    BLOCK_BYTES, DeviceId, DeviceKind, DeviceStats, Error, FILE_BYTES_MAX, FileId, FileType, Files,
    Generation, HostSpace, PoolId, Progress, Result, VolumeId,
};

/// The longest label that a checkpoint can carry.
pub const LABEL_BYTES_MAX: usize = 32 * 1024;

/// What a device was formatted as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// The pool that it belongs to.
    pub pool: PoolId,
    /// Which member it is.
    pub device: DeviceId,
    /// How it is laid out.
    pub kind: DeviceKind,
}

/// A checkpoint found on a device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Saved {
    /// The device's own count.
    pub generation: Generation,
    /// What the pool stored with it: the member list and the state of each member. Empty on a
    /// device that has only been formatted.
    pub label: Vec<u8>,
}

/// A formatted device of which only the superblocks have been read.
pub trait ClosedModule: Send {
    /// The device's name for messages.
    fn name(&self) -> &str;

    /// What it was formatted as.
    fn identity(&self) -> Identity;

    /// Every distinct checkpoint with a sound superblock, newest first.
    fn checkpoints(&self) -> &[Saved];

    /// Opens one of [`Self::checkpoints`]. Before it returns, that one is durable and no newer
    /// one, nor another label of the same generation, can be found again.
    fn open(self: Box<Self>, checkpoint: &Saved) -> Result<Arc<dyn Module>>;
}

/// The space of one module.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ModuleSpace {
    /// What [`Self::free_bytes`] is when the module is empty.
    pub capacity_bytes: u64,
    /// What data writes can take now, after the tree nodes that changes so far will need.
    pub free_bytes: u64,
    /// What is left of the reserve beyond that, which only metadata files and deletes may use.
    pub reserve_bytes: u64,
    /// Freed, but part of a checkpoint that must stay intact: free after the next one.
    pub pending_bytes: u64,
}

/// Faults that a module has met since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ModuleHealth {
    /// Reads that the device failed.
    pub read_errors: u64,
    /// Blocks that did not match their checksum.
    pub checksum_errors: u64,
    /// Blocks rewritten from their twin on the same device.
    pub repaired_blocks: u64,
    /// A write or flush has failed, or a change could not be completed: the module takes no more
    /// changes and no more checkpoints. It still serves the reads that it can verify.
    pub failed: bool,
}

/// One thing that a check or a scrub found wrong.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    /// The file that it touches, if it touches just one.
    pub file: Option<FileId>,
    /// A sentence for the user.
    pub message: String,
}

/// The outcome of [`Module::scrub_step`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ScrubStep {
    /// Where to go on, or `None` at the end.
    pub next: Option<Vec<u8>>,
    /// How much was verified.
    pub verified_bytes: u64,
    /// Blocks of files that have no good copy on this device: the file and the byte offset.
    pub bad_blocks: Vec<(FileId, u64)>,
    /// Other damage that it could not repair.
    pub problems: Vec<Problem>,
}

/// The outcome of [`Module::scrub_on`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScrubFindings {
    /// What was verified, and the bad blocks among it.
    pub step: ScrubStep,
    /// Runs of file ids of which the device has lost the inode or a part of the map of blocks. Most
    /// ids of a run name no file. A run lies within one volume, unless the device has lost its record
    /// of whole volumes: then it spans them, and may go on to the highest id.
    ///
    /// What several volumes share is reported for one of them, and so is a bad block.
    pub unmapped: Vec<RangeInclusive<FileId>>,
}

/// Names one run of intent log records. The pool draws a new one for each checkpoint.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogChain(pub u128);

/// One device, as files.
///
/// A checkpoint is [`prepare`](Self::prepare), [`commit`](Self::commit) and
/// [`release`](Self::release), in that order and one at a time. [`Files::sync`] on a module is all
/// three with the last label; a pool never calls it.
///
/// # When a part of the map is lost
///
/// The blocks that it mapped, holes included, are `Damaged` until they are written whole, punched,
/// truncated away or deleted. Those calls succeed, and none fails the module. Where inodes were lost,
/// the module cannot tell which files there were, so for every id in that range:
///
/// - `stat` and `changed_in` are `Damaged`, `list` passes over it, and no call gives `NoFile`.
/// - Blocks whose map survives can be read, as if the file had the largest size.
/// - `create` makes a new, empty file, and `delete` makes sure that there is none.
/// - `write`, `punch`, `truncate`, or a clone into it *revives* it, with its other blocks still lost.
///   It has the largest size until it is truncated, and its `allocated_bytes` is an estimate.
///
/// Where the record of volumes was lost, every volume in that range has lost all its inodes, and
/// [`volumes`](Self::volumes) passes over it. `create_volume` lists it again with its files still
/// lost. Only after `delete_volume` does it make an empty one.
pub trait Module: Files {
    /// The device's name for messages.
    fn name(&self) -> &str;

    /// What it was formatted as.
    fn identity(&self) -> Identity;

    /// Its space. Takes no lock that is held across I/O.
    fn space(&self) -> ModuleSpace;

    /// The device's room in the file system that holds it, or `None` unless it is a sparse image.
    /// [`Self::space`] knows nothing of this. Cheap enough to ask before every write.
    fn host_space(&self) -> Option<HostSpace> {
        None
    }

    /// Makes sure that the next `bytes` of writes find room in the host, even if another program
    /// fills it meanwhile, or fails with `NoSpace`. This sets a level, and calls do not add up: the
    /// pool names all that it has outstanding before it accepts a change. With zero, it fails if
    /// even the image's fixed margin cannot be restored. Cheap if that much is secured already.
    ///
    /// The module adds what the changes that it has taken have yet to write. A level lasts until
    /// it has been written or another is named.
    fn secure(&self, _bytes: u64) -> Result<()> {
        Ok(())
    }

    /// Gives a bounded amount of freed runs, and all that is secured beyond the margin, back to
    /// the host, without waiting for a quiet time. Idle once nothing is left, and unless the
    /// device is a sparse image. Whoever still needs room must [`secure`](Self::secure) it again.
    fn return_space(&self) -> Result<Progress> {
        Ok(Progress::Idle)
    }

    /// Whether punching the bytes `range` of `file`, or with `0..u64::MAX` deleting it, would copy
    /// tree nodes that another volume shares, and so take room for good. Fails with `NoFile` if
    /// the file does not exist.
    fn is_shared(&self, _file: FileId, _range: Range<u64>) -> Result<bool> {
        Ok(false)
    }

    /// The device's counters.
    fn stats(&self) -> DeviceStats;

    /// Its faults. Takes no lock that is held across I/O.
    fn health(&self) -> ModuleHealth;

    /// The memory held by changes since the last `prepare`: zero exactly if there are none. Takes
    /// no lock that is held across I/O.
    fn changed_bytes(&self) -> u64;

    /// Fixes the contents of the next checkpoint and returns its generation. No change runs
    /// beside this call; those after it belong to the checkpoint after. Works on a full device.
    fn prepare(&self) -> Result<Generation>;

    /// Makes the prepared checkpoint durable under `label`, leaving the one before it intact. A
    /// second call replaces the label.
    fn commit(&self, label: &[u8]) -> Result<()>;

    /// The pool has committed: blocks that only the checkpoint before used may be reused.
    fn release(&self);

    /// Up to `limit` files from `start` on, in order of id, across volumes.
    fn list(&self, start: FileId, limit: usize) -> Result<Vec<(FileId, FileType)>>;

    /// The volumes, in order.
    fn volumes(&self) -> Result<Vec<VolumeId>>;

    /// The generation in which the file was created or its contents last changed.
    fn changed_in(&self, file: FileId) -> Result<Generation>;

    /// The first run of block numbers within `blocks` that holds data which was written, or cloned
    /// by [`Files::clone_range`], in a generation after `since`. Cloning a volume keeps the
    /// generations. Holes are not reported, and a run may be cut short.
    ///
    /// It misses no such block. It may report others where the module keeps one generation for
    /// several: in a metadata file, and among the blocks that an older format wrote.
    fn next_changed(
        &self,
        file: FileId,
        blocks: Range<u64>,
        since: Generation,
    ) -> Result<Option<Range<u64>>> {
        if self.changed_in(file)? <= since {
            return Ok(None);
        }
        let bytes = blocks.start.saturating_mul(BLOCK_BYTES)..blocks.end.saturating_mul(BLOCK_BYTES);
        Ok(self.next_data(file, bytes)?.map(|run| run.start / BLOCK_BYTES..run.end.div_ceil(BLOCK_BYTES)))
    }

    /// The first run of block numbers at or after `from` in which `file` may differ from the file
    /// with the same number in `other`. A hole differs from data, even from zeros, and a file or
    /// volume that does not exist is all holes. A run may be cut short.
    ///
    /// It misses no difference. The default reports every block. A module that has
    /// [`fingerprints`](Self::fingerprints) reports no block for which they are equal, and reads
    /// neither file data nor the parts of the map that the volumes share. Any other part that is lost
    /// makes it fail with `Damaged`.
    fn next_difference(&self, _file: FileId, _other: VolumeId, from: u64) -> Result<Option<Range<u64>>> {
        Ok(Some(from..FILE_BYTES_MAX / BLOCK_BYTES).filter(|blocks| !blocks.is_empty()))
    }

    /// Fills `out` with a fingerprint for each block from number `first` on: the first 16 bytes of
    /// the plain BLAKE3 hash of its 4,096 bytes, with zeros beyond the file's size. A hole, or a
    /// block beyond the size, has `None`. It reads no file data, and so verifies none.
    ///
    /// The default fails with `Invalid`.
    fn fingerprints(&self, _file: FileId, _first: u64, _out: &mut [Option<[u8; 16]>]) -> Result<()> {
        Err(Error::Invalid("the module keeps no fingerprints"))
    }

    /// Appends a record to the intent log and flushes once. A `chain` other than the last one
    /// used starts the log afresh. Fails with `NoSpace` if the record does not fit. This is not a
    /// change in the sense of [`Self::changed_bytes`], and may run beside changes.
    fn log_append(&self, chain: LogChain, record: &[u8]) -> Result<()>;

    /// Hands `visit` each record of `chain` in order. A torn last record ends the log; a bad one
    /// that has a sound successor was acknowledged, and is `Damaged` once those before it are visited.
    fn log_replay(&self, chain: LogChain, visit: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>;

    /// One bounded step of freeing deleted volumes and files, rewriting damaged twins, and
    /// discarding. It counts as a change if it made one.
    fn step(&self) -> Result<Progress>;

    /// Reads and verifies about a mebibyte from `cursor` (empty at first), both twins of whatever
    /// has two, and repairs from the good twin. Runs beside other calls; counts as a change if it made one.
    ///
    /// What volumes or files share is read once, as long as each step starts from the cursor that the
    /// last one returned. A cursor stays valid across a remount. Data that is written or cloned to a
    /// place behind the cursor may be left to the next scrub.
    fn scrub_step(&self, cursor: &[u8]) -> Result<ScrubStep>;

    /// [`Self::scrub_step`], which says which files a lost tree node affects, and does not count it
    /// as a problem.
    fn scrub_on(&self, cursor: &[u8]) -> Result<ScrubFindings> {
        self.scrub_step(cursor).map(|step| ScrubFindings { step, unmapped: Vec::new() })
    }

    /// Rewrites the block at `offset` where it lies, if `block` is what its checksum says that it
    /// holds. That mends it for all who share it, and is no change. Returns whether it now reads well.
    fn heal(&self, _file: FileId, _offset: u64, _block: &[u8]) -> Result<bool> {
        Ok(false)
    }

    /// Whether the device reads at all, which tells bad sectors from a dead device.
    fn is_answering(&self) -> bool {
        true
    }

    /// Whether it reads a sound block right time after time, which tells bad sectors from a bad cable.
    fn is_steady(&self) -> bool {
        true
    }

    /// Makes the module's own structures sound, and tells `report` of each thing that it changes.
    /// It gives up nothing that can still be read. Nothing else runs beside it, no checkpoint is under
    /// way, and it counts as a change: it takes effect with the next checkpoint. If it cannot finish,
    /// the module may have failed, so that no half of it is committed.
    fn repair(&self, _report: &mut dyn FnMut(Problem)) -> Result<()> {
        Ok(())
    }

    /// Verifies the superblocks, the trees, the free space and the reference counts against each
    /// other, and every block against its checksum. Nothing else runs beside it.
    fn check(&self, report: &mut dyn FnMut(Problem)) -> Result<()>;
}
