//! Scrubbing a pool that is in use.

use std::time::Duration;

use loris_interface::Progress;
use loris_logical::{Scrub, ScrubReport};

use crate::{Advance, Result, Stack, Watch};

/// A throttled scrub sleeps no longer than this at a time, so that it can be cancelled.
const PAUSE_MAX: Duration = Duration::from_millis(250);

impl Stack {
    /// Verifies every block and repairs those that have a good copy, reading at most `bytes_per_s`.
    pub fn scrub(&self, bytes_per_s: Option<u64>, watch: Watch<'_>) -> Result<ScrubReport> {
        let clock = &self.options.clock;
        let (start, mut scrub) = (clock.now(), Scrub::default());
        self.durably(|| {
            self.sync()?;
            while self.pool.scrub_step(&mut scrub)? == Progress::Worked {
                self.checkpoint_if_pressed()?;
                let ScrubReport { verified_bytes: done, total_bytes, .. } = scrub.report;
                let due = bytes_per_s.map_or(Duration::ZERO, |rate| {
                    Duration::try_from_secs_f64(done as f64 / rate.max(1) as f64).unwrap_or(Duration::MAX)
                });
                loop {
                    Advance { files: 0, done, total: Some(total_bytes.max(done)) }.tell(watch)?;
                    match due.saturating_sub(clock.now().saturating_sub(start)) {
                        Duration::ZERO => break,
                        early => clock.sleep(early.min(PAUSE_MAX)),
                    }
                }
            }
            Ok(())
        })?;
        Ok(scrub.report)
    }
}
