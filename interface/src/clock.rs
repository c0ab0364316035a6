//! Time, and the few things that pass it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

/// A time of day.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp {
    /// Whole seconds since 1970, negative before it.
    pub seconds: i64,
    /// Nanoseconds after that second.
    pub nanoseconds: u32,
}

impl From<Duration> for Timestamp {
    fn from(since_1970: Duration) -> Self {
        let seconds = i64::try_from(since_1970.as_secs()).unwrap_or(i64::MAX);
        Self { seconds, nanoseconds: since_1970.subsec_nanos() }
    }
}

/// What one bounded step of background work came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Progress {
    /// It did something, and there may be more.
    Worked,
    /// There was nothing to do. Ask again when the clock is rung, or within a quarter of a second.
    Idle,
}

/// One branch of [`Clock::parallel`].
pub type Task<'a> = Box<dyn FnOnce() + Send + 'a>;

/// The only source of time in the stack.
///
/// One thread may drive the whole stack, so no code waits for background work: a caller that
/// needs some done does it itself.
pub trait Clock: Send + Sync {
    /// Time since the clock was made. In a simulation each actor has its own, so a reading may be
    /// earlier than one that another actor took: subtract with `saturating_sub`.
    fn now(&self) -> Duration;

    /// The time of day.
    fn wall(&self) -> Timestamp;

    /// Holds the caller back.
    fn sleep(&self, time: Duration);

    /// Runs `tasks` side by side and returns when the last has ended.
    fn parallel(&self, tasks: Vec<Task<'_>>) {
        tasks.into_iter().for_each(|task| task());
    }

    /// Tells whoever drives the background steps that there is work.
    fn ring(&self) {}
}

/// Real time and real threads.
#[derive(Debug)]
pub struct SystemClock {
    start: Instant,
    rings: Mutex<u64>,
    rung: Condvar,
}

impl Default for SystemClock {
    fn default() -> Self {
        Self { start: Instant::now(), rings: Mutex::new(0), rung: Condvar::new() }
    }
}

impl SystemClock {
    /// Waits up to `timeout` unless the clock has been rung since the call that returned `seen`.
    pub fn wait(&self, seen: u64, timeout: Duration) -> u64 {
        let mut rings = self.rings.lock();
        if *rings == seen {
            self.rung.wait_for(&mut rings, timeout);
        }
        *rings
    }
}

impl Clock for SystemClock {
    fn now(&self) -> Duration {
        self.start.elapsed()
    }

    fn wall(&self) -> Timestamp {
        // Other file systems stamp files with the coarse clock. A finer one here would let a file
        // that was written there later look older.
        let time = rustix::time::clock_gettime(rustix::time::ClockId::RealtimeCoarse);
        Timestamp { seconds: time.tv_sec, nanoseconds: time.tv_nsec as u32 }
    }

    fn sleep(&self, time: Duration) {
        std::thread::sleep(time);
    }

    fn parallel(&self, tasks: Vec<Task<'_>>) {
        let (others, tasks) = (tasks.len().saturating_sub(1), Mutex::new(tasks));
        let work = || std::iter::from_fn(|| tasks.lock().pop()).for_each(|task| task());
        std::thread::scope(|scope| {
            // What no thread can be started for is done by those that there are.
            (0..others).for_each(|_| drop(std::thread::Builder::new().spawn_scoped(scope, work)));
            work();
        });
    }

    fn ring(&self) {
        *self.rings.lock() += 1;
        self.rung.notify_all();
    }
}

/// A clock for tests: it moves only when someone sleeps on it.
#[derive(Debug, Default)]
pub struct ManualClock {
    nanoseconds: AtomicU64,
}

impl Clock for ManualClock {
    fn now(&self) -> Duration {
        Duration::from_nanos(self.nanoseconds.load(Ordering::Relaxed))
    }

    fn wall(&self) -> Timestamp {
        (Duration::from_secs(1_700_000_000) + self.now()).into()
    }

    fn sleep(&self, time: Duration) {
        self.nanoseconds.fetch_add(time.as_nanos() as u64, Ordering::Relaxed);
    }
}
