//! What the sweep has been asked to do, beyond what the volumes' records say.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use loris_interface::{FileId, VolumeId};
use parking_lot::Mutex;

/// Past this many single files, a pass over their volume is the cheaper way to remember them.
const QUEUED_MAX: usize = 4096;

#[derive(Default)]
struct Files {
    queued: BTreeSet<FileId>,
    /// The volumes of those that did not fit.
    overflow: BTreeSet<VolumeId>,
    /// One has been taken, and is not done.
    is_working: bool,
}

#[derive(Default)]
pub(crate) struct SweepQueue {
    files: Mutex<Files>,
    /// Passes even out the devices of each tier, until all are complete.
    rebalance: AtomicBool,
    /// Counts the changes after which what could not be done is worth another try.
    changes: AtomicU64,
}

impl SweepQueue {
    /// The devices have changed.
    pub(crate) fn note_change(&self) {
        self.changes.fetch_add(1, SeqCst);
    }

    pub(crate) fn changes(&self) -> u64 {
        self.changes.load(SeqCst)
    }

    pub(crate) fn set_rebalance(&self, is_wanted: bool) {
        self.rebalance.store(is_wanted, SeqCst);
    }

    pub(crate) fn wants_rebalance(&self) -> bool {
        self.rebalance.load(SeqCst)
    }

    pub(crate) fn enqueue(&self, file: FileId) {
        let mut files = self.files.lock();
        if files.queued.len() < QUEUED_MAX {
            files.queued.insert(file);
        } else {
            files.overflow.insert(file.volume);
        }
    }

    /// Hands `want` each volume that needs a pass because the queue was full.
    pub(crate) fn take_overflow(&self, want: impl Fn(VolumeId)) {
        std::mem::take(&mut self.files.lock().overflow).into_iter().for_each(want);
    }

    /// Says that the last one is done. Once it is taken, a file can be queued again while it is worked on.
    pub(crate) fn take_file(&self) -> Option<FileId> {
        let mut files = self.files.lock();
        files.is_working = !files.queued.is_empty();
        files.queued.pop_first()
    }

    /// Whether some file waits, which a crash would make the sweep forget.
    pub(crate) fn is_pending(&self) -> bool {
        let files = self.files.lock();
        files.is_working || !files.queued.is_empty() || !files.overflow.is_empty()
    }
}
