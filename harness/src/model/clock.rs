//! The clock that the stack sees, which writes the script of the call under way.

use std::mem;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use loris_interface::{Clock, Task, Timestamp};
use parking_lot::Mutex;

use super::{Nanoseconds, Transfer, nanoseconds};

/// Every run starts at this time of day: a midnight, in UTC.
const EPOCH: Duration = Duration::from_secs(20_000 * 86_400);

/// Something that a call did, and that takes time or depends on it. Drives go by their number.
pub(super) enum Step {
    Pause(Nanoseconds),
    Transfer(usize, Transfer),
    Flush(usize),
    Ring,
    /// Scripts that run side by side. The step ends with the last of them.
    Fork(Vec<Vec<Step>>),
}

/// Between calls it shows the world's time. Within one it runs ahead by what each read is expected
/// to take, so that a policy which times its requests sees the drives' queues.
#[derive(Default)]
pub(super) struct VirtualClock {
    now: AtomicU64,
    script: Mutex<Vec<Step>>,
}

impl VirtualClock {
    /// Takes the script so far, and shows `now` again.
    pub(super) fn restart(&self, now: Nanoseconds) -> Vec<Step> {
        self.now.store(now, Relaxed);
        mem::take(&mut self.script.lock())
    }

    pub(super) fn note(&self, step: Step, expected: Nanoseconds) {
        self.now.fetch_add(expected, Relaxed);
        self.script.lock().push(step);
    }
}

impl Clock for VirtualClock {
    fn now(&self) -> Duration {
        Duration::from_nanos(self.now.load(Relaxed))
    }

    fn wall(&self) -> Timestamp {
        (EPOCH + self.now()).into()
    }

    fn sleep(&self, time: Duration) {
        self.note(Step::Pause(nanoseconds(time)), nanoseconds(time));
    }

    fn parallel(&self, tasks: Vec<Task<'_>>) {
        let start = self.now.load(Relaxed);
        let mut script = self.restart(start);
        let mut end = start;
        let branches = tasks.into_iter().map(|task| {
            task();
            end = end.max(self.now.load(Relaxed));
            self.restart(start)
        });
        script.push(Step::Fork(branches.collect()));
        *self.script.lock() = script;
        self.now.store(end, Relaxed);
    }

    fn ring(&self) {
        self.note(Step::Ring, 0);
    }
}
