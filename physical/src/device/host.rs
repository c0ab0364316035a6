//! The file system that holds sparse images, as all of them in this process see it.

use std::fs::File;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::{Mutex, RwLock};

/// How long a figure of free space is believed.
const FRESH_MILLISECONDS: u64 = 100;
/// What a host has free if it gives no size. Sums of a few still fit.
const UNLIMITED_BYTES: u64 = 1 << 60;

static HOSTS: Mutex<Vec<Weak<Host>>> = Mutex::new(Vec::new());

pub(super) struct Host {
    pub(super) number: u64,
    /// Shared by whatever takes room in the host. A write that draws on its reserve holds it alone,
    /// so that no other write of this process takes the room that it has just released.
    pub(super) turn: RwLock<()>,
    free_bytes: AtomicU64,
    start: Instant,
    /// In milliseconds from `start`.
    fresh_until: AtomicU64,
}

impl Host {
    /// The one with this device number.
    pub(super) fn find(number: u64) -> Arc<Self> {
        let mut hosts = HOSTS.lock();
        hosts.retain(|host| host.strong_count() > 0);
        hosts.iter().filter_map(Weak::upgrade).find(|host| host.number == number).unwrap_or_else(|| {
            let host = Arc::new(Self {
                number,
                turn: RwLock::default(),
                free_bytes: AtomicU64::new(UNLIMITED_BYTES),
                start: Instant::now(),
                fresh_until: AtomicU64::new(0),
            });
            hosts.push(Arc::downgrade(&host));
            host
        })
    }

    /// The last figure less what was written since, unless that is old. `image` lies in this host.
    pub(super) fn free_bytes(&self, image: &File) -> u64 {
        if self.milliseconds() < self.fresh_until.load(Relaxed) {
            self.free_bytes.load(Relaxed)
        } else {
            self.measure(image)
        }
    }

    /// Asks the host. If it does not answer, the last figure stands.
    pub(super) fn measure(&self, image: &File) -> u64 {
        self.fresh_until.store(self.milliseconds() + FRESH_MILLISECONDS, Relaxed);
        if let Ok(facts) = rustix::fs::fstatvfs(image)
            && facts.f_blocks != 0
        {
            let free_bytes = facts.f_bavail.saturating_mul(facts.f_frsize);
            self.free_bytes.store(free_bytes.min(UNLIMITED_BYTES), Relaxed);
        }
        self.free_bytes.load(Relaxed)
    }

    /// Takes it that a write went into a hole.
    pub(super) fn count_down(&self, bytes: u64) {
        self.free_bytes.update(Relaxed, Relaxed, |free_bytes| free_bytes.saturating_sub(bytes));
    }

    fn milliseconds(&self) -> u64 {
        self.start.elapsed().as_millis() as u64
    }
}
