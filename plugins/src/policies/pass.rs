//! PASS: all I/O on the SSD, with a mirror on the HDD that is behind by a bounded window.
//!
//! Only the ranges of writes are queued. They merge within a window, and are copied in disk order
//! once it is full. While more than `threshold` is due, each writer is held for
//! `base-time * min(due / threshold, levels)`. If even that does not keep the mirror up, writes go
//! to both tiers. An SSD smaller than the data holds what was used last.

use std::time::Duration;

use loris_logical::plugin::{
    Access, Destination, Event, Parameter, Plugin, Policy, PoolView, Proposals, Setup, SpecError, Write,
};

use super::cache_writeback::{LAG, WINDOW, WriteBack};
use super::mirror::declare;

const THRESHOLD: Parameter<u64> =
    Parameter::size("threshold", "64M", "hold writers back while more than this is due to be copied");
const BASE_TIME: Parameter<Duration> =
    Parameter::time("base-time", "1ms", "how long a writer is held for each threshold of backlog");
const LEVELS: Parameter<u32> = Parameter::count("levels", "4", "the longest hold, in base times");

pub(super) fn plugin() -> Plugin<dyn Policy> {
    let summary = "all I/O on the SSD, with an HDD mirror a bounded window behind";
    declare(Plugin::policy("pass", summary, Pass::new))
        .with(&WINDOW)
        .with(&LAG)
        .with(&THRESHOLD)
        .with(&BASE_TIME)
        .with(&LEVELS)
}

#[derive(Debug)]
struct Throttle {
    threshold_bytes: u64,
    base_time: Duration,
    levels: u32,
}

impl Throttle {
    fn level(&self, due_bytes: u64) -> f64 {
        due_bytes as f64 / self.threshold_bytes.max(1) as f64
    }

    fn delay(&self, due_bytes: u64) -> Duration {
        let level = if due_bytes > self.threshold_bytes { self.level(due_bytes) } else { 0.0 };
        Duration::from_secs_f64((self.base_time.as_secs_f64() * level.min(self.levels.into())).min(1.0))
    }

    fn is_overrun(&self, due_bytes: u64) -> bool {
        self.level(due_bytes) > f64::from(self.levels) + 1.0
    }
}

struct Pass {
    primary: WriteBack,
    throttle: Throttle,
}

impl Pass {
    fn new(setup: &Setup) -> Result<Self, SpecError> {
        let throttle = Throttle {
            threshold_bytes: setup.get(&THRESHOLD)?,
            base_time: setup.get(&BASE_TIME)?,
            levels: setup.get(&LEVELS)?,
        };
        Ok(Self { primary: WriteBack::new(setup)?, throttle })
    }
}

impl Policy for Pass {
    fn place(&mut self, write: &Write, pool: &PoolView) -> Destination {
        let due_bytes = self.primary.backlog.due_bytes();
        let mut destination = self.primary.place(write, pool);
        if self.throttle.is_overrun(due_bytes) {
            destination.tiers = destination.tiers.with(pool.slowest());
        }
        destination.with_lagging_mirror().after(self.throttle.delay(due_bytes))
    }

    fn observe(&mut self, access: &Access, pool: &PoolView, proposals: &mut Proposals) {
        self.primary.observe(access, pool, proposals);
    }

    fn notice(&mut self, event: &Event, pool: &PoolView) {
        self.primary.notice(event, pool);
    }

    fn tick(&mut self, pool: &PoolView, proposals: &mut Proposals) {
        self.primary.tick(pool, proposals);
    }

    fn gauges(&self, pool: &PoolView) -> Vec<(&'static str, f64)> {
        self.primary.gauges(pool)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hold_grows_with_the_backlog_up_to_its_last_level() {
        let throttle = Throttle { threshold_bytes: 100, base_time: Duration::from_millis(10), levels: 4 };
        let delays_ms = [0, 100, 150, 300, 400, 9000].map(|due_bytes| throttle.delay(due_bytes).as_millis());
        assert_eq!(delays_ms, [0, 0, 15, 30, 40, 40]);
    }
}
