//! What the serving threads share, and what all requests have in common.

use std::collections::{BTreeMap, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use loris_interface::{Error, VolumeId};
use parking_lot::Mutex;
use rustix::io::Errno;

use super::Options;
use super::channel::{Channel, Refusal, RequestId};
use super::lanes::Lanes;
use super::page_cache::{Invalidation, RefusedWrite};
use super::transfer::{ReadBuffers, Transfer};
use crate::{Inode, Naming, NamingError, Result};

/// How long after a removal the kernel may take to forget the file.
const FORGETTING_TIME: Duration = Duration::from_millis(100);
/// How long a request that finds no room waits at most for files that are being freed.
const FREEING_TIME_MAX: Duration = Duration::from_secs(10);
const RETRY_PAUSE_MAX: Duration = Duration::from_millis(30);
/// A long request looks for its number every few milliseconds, so only the latest are kept.
const INTERRUPTS_KEPT: usize = 1024;

pub(super) struct Adapter {
    pub(super) naming: Arc<Naming>,
    pub(super) channel: Arc<Channel>,
    pub(super) options: Options,
    features: u64,
    pub(super) transfers: Lanes<Transfer<'static>>,
    pub(super) read_buffers: ReadBuffers,
    pub(super) invalidations: Lanes<Invalidation>,
    pub(super) refused_writes: Mutex<Vec<RefusedWrite>>,
    /// How often each volume has refused pages that a mapping had changed.
    pub(super) refused_stores: Mutex<BTreeMap<VolumeId, u64>>,
    /// When a file last lost a name.
    removed_at: Mutex<Option<Duration>>,
    /// How many threads are giving up holds, and so may be freeing files.
    forgetting: AtomicUsize,
    /// The requests whose callers have had a signal.
    interrupted: Mutex<VecDeque<RequestId>>,
}

/// Runs one request. A panic halts the pool, since what is in memory can no longer be trusted.
pub(super) fn guarded<T>(
    naming: &Naming,
    request: impl FnOnce() -> Result<T, Refusal>,
) -> Result<T, Refusal> {
    catch_unwind(AssertUnwindSafe(request)).unwrap_or_else(|_| {
        naming.files.halt("a request panicked");
        Err(Refusal(Errno::IO))
    })
}

impl Adapter {
    pub(super) fn new(naming: Arc<Naming>, channel: Arc<Channel>, features: u64, options: Options) -> Self {
        // The kernel holds the root without having looked it up.
        naming.holds.add(Inode::ROOT);
        Self {
            naming,
            channel,
            options,
            features,
            transfers: Lanes::new(options.threads * 3 / 4),
            read_buffers: ReadBuffers::default(),
            // These wait for other requests, so they must never take all threads.
            invalidations: Lanes::new(options.threads.div_ceil(4)),
            refused_writes: Mutex::default(),
            refused_stores: Mutex::default(),
            removed_at: Mutex::default(),
            forgetting: AtomicUsize::new(0),
            interrupted: Mutex::default(),
        }
    }

    /// Whether the kernel has agreed to `feature`.
    pub(super) fn has(&self, feature: u64) -> bool {
        self.features & feature != 0
    }

    /// Call before answering a request that may have taken a file's last name.
    pub(super) fn note_removal(&self) {
        *self.removed_at.lock() = Some(self.naming.clock.now());
    }

    /// Gives up holds of the kernel's. The last on a file without a name frees it.
    pub(super) fn forget(&self, holds: impl IntoIterator<Item = (Inode, u64)>) {
        self.forgetting.fetch_add(1, SeqCst);
        holds.into_iter().for_each(|(inode, count)| self.naming.release(inode, count));
        self.forgetting.fetch_sub(1, SeqCst);
    }

    /// A removed file is freed when the kernel forgets it, which nobody waits for. The program
    /// that removed it expects the space at once, so a refusal right afterwards is not final.
    pub(super) fn patiently<T>(&self, request: impl Fn() -> Result<T>) -> Result<T> {
        let lacks_room = |outcome: &Result<T>| {
            matches!(outcome, Err(NamingError::Storage(Error::NoSpace | Error::Quota(_))))
        };
        let mut outcome = request();
        if !lacks_room(&outcome) {
            return outcome;
        }
        let (clock, mut pause) = (&self.naming.clock, Duration::from_millis(1));
        let Some(removed_at) = *self.removed_at.lock() else { return outcome };
        loop {
            let waited = clock.now().saturating_sub(removed_at);
            let is_last_try = waited >= FORGETTING_TIME && self.forgetting.load(SeqCst) == 0;
            if waited >= FREEING_TIME_MAX {
                return outcome;
            }
            outcome = request();
            if is_last_try || !lacks_room(&outcome) {
                return outcome;
            }
            clock.sleep(pause);
            pause = RETRY_PAUSE_MAX.min(pause * 3);
        }
    }

    pub(super) fn note_interrupt(&self, request: RequestId) {
        let mut interrupted = self.interrupted.lock();
        interrupted.truncate(INTERRUPTS_KEPT - 1);
        interrupted.push_front(request);
    }

    pub(super) fn is_interrupted(&self, request: RequestId) -> bool {
        self.interrupted.lock().contains(&request)
    }
}

#[cfg(test)]
mod tests {
    use loris_interface::ManualClock;
    use loris_interface::conformance::MemoryFiles;

    use super::*;
    use crate::Caller;

    #[test]
    fn a_panic_is_an_io_error_that_stops_changes_and_leaves_no_lock_held() {
        let (files, clock) = (Arc::new(MemoryFiles::new()), Arc::new(ManualClock::default()));
        let naming = Naming::format(files, clock, &Caller::ROOT).unwrap();
        let failed = guarded::<()>(&naming, || {
            let _lock = naming.locks.exclusive(Inode::ROOT);
            panic!("planted")
        });
        assert_eq!(failed, Err(Refusal(Errno::IO)));
        let refused = guarded(&naming, || Ok(naming.mkdir(Inode::ROOT, b"d", 0, &Caller::ROOT)?));
        assert_eq!(refused, Err(Refusal(Errno::ROFS)));
    }
}
