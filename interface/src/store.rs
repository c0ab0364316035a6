//! What the cache needs of the logical layer besides files.

use std::ops::Range;

use crate::{FileId, Files, Intent, Result, VolumeId};

/// The longest intent log record. Anything larger goes to its final place in a checkpoint.
pub const LOG_RECORD_BYTES_MAX: usize = 1 << 20;

/// Space as the user of one volume sees it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    /// The size of the pool, or the volume's quota.
    pub total_bytes: u64,
    /// What can still be written, counting space that the next checkpoint frees.
    pub available_bytes: u64,
    /// The files in the volume.
    pub files: u64,
}

/// How soon a store wants its next checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// Nothing has changed.
    Clean,
    /// Something has: within the usual few seconds.
    Changed,
    /// Space or a lagging copy waits for it: at the next background step.
    Soon,
    /// Memory or the reserve is running out: before the next change.
    Now,
}

/// A pool, as files.
///
/// A store never takes a checkpoint of its own accord, because only its caller knows where one
/// operation ends and the next begins. [`Files::sync`] on a store is `cut` and `commit`.
pub trait Store: Files {
    /// An unused file id in `volume`.
    fn next_file(&self, volume: VolumeId) -> Result<FileId>;

    /// An unused volume id.
    fn next_volume(&self) -> Result<VolumeId>;

    /// Makes a volume a read-only snapshot, for good.
    fn freeze_volume(&self, volume: VolumeId) -> Result<()>;

    /// Whether `volume` exists and takes changes: `NoVolume`, `Snapshot` or `ReadOnly` if not.
    fn check_writable(&self, volume: VolumeId) -> Result<()>;

    /// [`Self::check_writable`], and `NoSpace` if snapshots leave no room even to rewrite metadata.
    fn admit_change(&self, volume: VolumeId) -> Result<()> {
        self.check_writable(volume)
    }

    /// Sets room aside for the metadata that a transaction may change, beside the `unwritten_bytes`
    /// of metadata files that the caller holds. Errors as for [`Self::reserve`]. What it returns goes
    /// to [`Self::discharge`] when the transaction ends.
    fn admit(&self, intent: &Intent, unwritten_bytes: u64) -> Result<u64> {
        match *intent {
            Intent::Add(volume, bytes) => {
                self.admit_change(volume)?;
                self.admit_metadata(volume, bytes.saturating_add(unwritten_bytes))?;
            }
            Intent::Write(file, _) | Intent::Update(file) | Intent::Remap(file) => {
                self.admit_change(file.volume)?
            }
            Intent::Remove(volume) => self.admit_change(volume)?,
            Intent::Exclusive | Intent::AddVolume { .. } => {}
        }
        Ok(0)
    }

    /// Gives back what was `admitted`. The caller now holds `unwritten_bytes` of metadata files.
    fn discharge(&self, _admitted: u64, _unwritten_bytes: u64) {}

    /// The space that `volume` sees.
    fn space(&self, volume: VolumeId) -> Result<Space>;

    /// Sets aside room for a later write of `range` (whole blocks) of `file`, or fails with
    /// `NoSpace`, `Quota`, `Snapshot` or `ReadOnly`. [`Files::write`] itself enforces no quota and
    /// takes any room that there is, so a write that was reserved cannot be refused.
    fn reserve(&self, file: FileId, range: Range<u64>) -> Result<()>;

    /// Gives back `bytes` of what was reserved in `volume`, once they are written or dropped.
    fn unreserve(&self, volume: VolumeId, bytes: u64);

    /// Whether `bytes` more of metadata may be added to `volume`. Errors as for [`Self::reserve`].
    fn admit_metadata(&self, volume: VolumeId, bytes: u64) -> Result<()>;

    /// After `NoSpace`: does a bounded amount of what may free some, such as dropping cached
    /// copies. Returns whether a checkpoint and another try are worthwhile.
    fn reclaim(&self) -> Result<bool>;

    /// Keeps room for the holes in `range` until they are written, punched or truncated away. They
    /// still read as holes, and count as allocated. The size stays.
    fn preallocate(&self, file: FileId, range: Range<u64>) -> Result<()>;

    /// How soon a checkpoint is wanted. Cheap enough to ask before every operation.
    fn urgency(&self) -> Urgency;

    /// Fixes the contents of the next checkpoint: all calls that have returned. The caller
    /// follows it with [`Self::commit`], and runs one checkpoint at a time.
    fn cut(&self) -> Result<()>;

    /// Makes the cut durable and empties the intent log. Other calls may run beside it.
    fn commit(&self) -> Result<()>;

    /// Whether the intent log is as redundant as `file` must be. If not, it takes a checkpoint.
    fn log_covers(&self, file: FileId) -> bool;

    /// Whether a replay of the log would have room for one more record, which writes `data_bytes`
    /// of data files. If not, the caller takes a checkpoint instead.
    fn admit_replay(&self, _data_bytes: u64) -> bool {
        true
    }

    /// Makes `record` durable. Not called between `cut` and the end of `commit`, nor twice at
    /// once. After any error the caller takes a checkpoint instead.
    fn log_append(&self, record: &[u8]) -> Result<()>;

    /// Hands `visit` each record appended since the checkpoint that was opened. If there was any,
    /// the caller takes a checkpoint after the last, and not before.
    fn log_replay(&self, visit: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>;

    /// Refuses all further changes and checkpoints, so that the devices keep the last sound state.
    /// For a caller that could not finish an operation that it had begun.
    fn halt(&self, reason: &str);
}
