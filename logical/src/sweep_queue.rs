//! What the sweep has been asked to do.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use loris_interface::FileId;
use parking_lot::Mutex;

/// Past this many single files, one pass over all is the cheaper way to remember them.
const QUEUED_MAX: usize = 4096;

#[derive(Default)]
pub(crate) struct SweepQueue {
    files: Mutex<BTreeSet<FileId>>,
    /// A pass over all files.
    pass: AtomicBool,
    /// Passes even out the devices of each tier, until one is complete.
    rebalance: AtomicBool,
    /// The sweep has taken work from here that it has not finished.
    working: AtomicBool,
}

impl SweepQueue {
    /// Asks for a pass, from the beginning if one is under way.
    pub(crate) fn request_pass(&self) {
        self.pass.store(true, SeqCst);
    }

    pub(crate) fn request_rebalance(&self) {
        self.rebalance.store(true, SeqCst);
    }

    pub(crate) fn wants_rebalance(&self) -> bool {
        self.rebalance.load(SeqCst)
    }

    pub(crate) fn finish_rebalance(&self) {
        self.rebalance.store(false, SeqCst);
    }

    pub(crate) fn enqueue(&self, file: FileId) {
        let mut files = self.files.lock();
        if files.len() < QUEUED_MAX {
            files.insert(file);
        } else {
            self.request_pass();
        }
    }

    pub(crate) fn wants_pass(&self) -> bool {
        self.pass.load(SeqCst)
    }

    /// Whether a pass has been asked for since the last call.
    pub(crate) fn take_pass(&self) -> bool {
        self.wants_pass() && {
            self.working.store(true, SeqCst);
            self.pass.swap(false, SeqCst)
        }
    }

    /// Once it is taken, a file can be queued again while it is worked on.
    pub(crate) fn take_file(&self) -> Option<FileId> {
        let mut files = self.files.lock();
        self.working.store(!files.is_empty(), SeqCst);
        files.pop_first()
    }

    /// All that was taken is done.
    pub(crate) fn finish(&self) {
        self.working.store(false, SeqCst);
    }

    pub(crate) fn is_pending(&self) -> bool {
        self.wants_pass() || !self.files.lock().is_empty() || self.working.load(SeqCst)
    }
}
