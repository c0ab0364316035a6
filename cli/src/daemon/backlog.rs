//! Waiting for the requests that the kernel has queued.
//!
//! On FUSE, `syncfs` starts the write-back of dirty pages but does not wait for it. The kernel's
//! count of unanswered requests tells when they have all arrived.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use rustix::fs::OFlags;

use crate::mounts::MountNumber;

const POLL_INTERVAL: Duration = Duration::from_millis(1);
/// What stands in for the count where the kernel does not show it.
const BLIND_WAIT: Duration = Duration::from_millis(50);

/// The kernel's count for one mount.
pub(super) struct Backlog(Option<File>);

impl Backlog {
    pub(super) fn of(mount: MountNumber) -> Self {
        Self(super::fusectl::open(mount, "waiting", OFlags::RDONLY))
    }

    /// Waits until no request is unanswered. Returns false, and logs it, if the backlog has not
    /// shrunk for `patience`: a device is stalled, or a writer never rests.
    pub(super) fn drain(&self, patience: Duration) -> bool {
        let Some(file) = &self.0 else {
            std::thread::sleep(BLIND_WAIT);
            return true;
        };
        let start = Instant::now();
        let emptied = await_zero(patience, || {
            let mut digits = [0; 24];
            // The file goes with the connection.
            let length = file.read_at(&mut digits, 0).unwrap_or(0);
            let count = String::from_utf8_lossy(&digits[..length]).trim().parse().unwrap_or(0);
            if count > 0 {
                std::thread::sleep(POLL_INTERVAL);
            }
            (count, start.elapsed())
        });
        if !emptied {
            tracing::warn!("going on although the kernel still has requests queued, which may be writes");
        }
        emptied
    }
}

/// `sample` gives a count and the time. Only a new low is progress, so this always ends.
fn await_zero(patience: Duration, mut sample: impl FnMut() -> (u64, Duration)) -> bool {
    let (mut lowest, mut since) = sample();
    while lowest > 0 {
        let (count, now) = sample();
        if count < lowest {
            (lowest, since) = (count, now);
        } else if now - since >= patience {
            return false;
        }
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_backlog_is_awaited_and_an_endless_one_is_not() {
        let outcome = |count_at: fn(u64) -> u64| {
            let mut time_s = 0;
            let emptied = await_zero(Duration::from_secs(5), || {
                time_s += 1;
                (count_at(time_s), Duration::from_secs(time_s))
            });
            (emptied, time_s)
        };
        assert_eq!(outcome(|time_s| 100 - time_s / 4), (true, 400));
        assert_eq!(outcome(|time_s| 7 + time_s % 2), (false, 7));
    }
}
