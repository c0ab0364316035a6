//! The rate of a scrub on one device.

use std::time::Duration;

/// The most time that a device may make up for, after it has fallen behind its rate.
const ARREARS_MAX: Duration = Duration::from_secs(1);
/// A speed that was measured over less than this says little.
const MEASURED_TIME_MIN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub(super) struct Pace {
    bytes_per_s: Option<u64>,
    since: Duration,
    /// Read since then.
    bytes: u64,
    /// When the next read may start.
    due: Duration,
}

impl Pace {
    pub(super) fn new(bytes_per_s: Option<u64>, now: Duration) -> Self {
        Self { bytes_per_s, since: now, bytes: 0, due: now }
    }

    /// How long the next read must wait.
    pub(super) fn wait(&self, now: Duration) -> Duration {
        if self.bytes_per_s.is_some() { self.due.saturating_sub(now) } else { Duration::ZERO }
    }

    pub(super) fn note_read(&mut self, bytes: u64, now: Duration) {
        self.bytes += bytes;
        let cost = self.bytes_per_s.map_or(Duration::ZERO, |rate| time_for(bytes, rate.max(1) as f64));
        self.due = self.due.max(now.saturating_sub(ARREARS_MAX)).saturating_add(cost);
    }

    /// How long so many more bytes will take, if that can be told yet.
    pub(super) fn time_left(&self, bytes: u64, now: Duration) -> Option<Duration> {
        let spent = now.max(self.due).saturating_sub(self.since);
        let measured =
            (spent >= MEASURED_TIME_MIN && self.bytes > 0).then(|| self.bytes as f64 / spent.as_secs_f64());
        let speed = measured.or(self.bytes_per_s.map(|rate| rate.max(1) as f64))?;
        Some(time_for(bytes, speed).saturating_add(self.wait(now)))
    }
}

fn time_for(bytes: u64, bytes_per_s: f64) -> Duration {
    Duration::try_from_secs_f64(bytes as f64 / bytes_per_s).unwrap_or(Duration::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_device_that_was_held_up_does_not_race_to_make_up_for_it() {
        let mut pace = Pace::new(Some(100), Duration::ZERO);
        pace.note_read(200, Duration::ZERO);
        assert_eq!(pace.wait(SECOND), SECOND);
        pace.note_read(300, 60 * SECOND);
        assert_eq!(pace.wait(60 * SECOND), 2 * SECOND);
    }

    #[test]
    fn the_time_left_follows_the_speed_that_the_device_has_shown() {
        assert_eq!(Pace::new(None, SECOND).time_left(500, SECOND), None);
        let mut pace = Pace::new(Some(100), Duration::ZERO);
        assert_eq!(pace.time_left(500, Duration::ZERO), Some(5 * SECOND));
        pace.note_read(100, 10 * SECOND);
        assert_eq!(pace.time_left(500, 10 * SECOND), Some(50 * SECOND));
    }
}
