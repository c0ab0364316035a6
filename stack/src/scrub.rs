//! Scrubbing a pool that is in use.

use std::time::Duration;

use loris_logical::{Scrub, ScrubOptions, ScrubReport, ScrubStop};

use crate::{Advance, Result, Stack, StackError, Watch};

/// A throttled scrub sleeps no longer than this at a time, so that it can be cancelled.
const PAUSE_MAX: Duration = Duration::from_millis(250);

impl Stack {
    /// Verifies every block, from the start, and repairs those that have a good copy. It reads at
    /// most `bytes_per_s` of each device.
    pub fn scrub(&self, bytes_per_s: Option<u64>, watch: Watch<'_>) -> Result<ScrubReport> {
        self.scrub_with(ScrubOptions::new(bytes_per_s, true), &|| ScrubStop::UntilAsked, watch)
    }

    /// Follows the pool's scrub to its end: one that is under way or was interrupted, or else a new
    /// one. The first call of `watch` tells where it starts. If that cancels it, `stop` says for how long.
    pub fn scrub_with(
        &self,
        options: ScrubOptions,
        stop: &dyn Fn() -> ScrubStop,
        watch: Watch<'_>,
    ) -> Result<ScrubReport> {
        self.durably(|| {
            self.sync()?;
            let short_bytes = || self.pool.status().protection.under_protected_bytes;
            let (short_before, mut scrub) = (short_bytes(), self.pool.follow_scrub(options)?);
            match self.see_through(&mut scrub, watch) {
                // It has dropped bad copies that it could not rewrite, and the sweep makes new ones.
                Ok(()) if short_bytes() > short_before => self.wait_for_sweep(watch).map(|()| scrub.report),
                Ok(()) => Ok(scrub.report),
                Err(error) => {
                    let is_cancelled = matches!(error, StackError::Cancelled);
                    self.pool.leave_scrub(scrub, if is_cancelled { stop() } else { ScrubStop::UntilMounted });
                    Err(error)
                }
            }
        })
    }

    fn see_through(&self, scrub: &mut Scrub, watch: Watch<'_>) -> Result<()> {
        loop {
            self.checkpoint_if_pressed()?;
            let ScrubReport { verified_bytes: done, total_bytes, .. } = scrub.report;
            Advance { files: 0, done, total: Some(total_bytes) }.tell(watch)?;
            match self.pool.advance_scrub(scrub)? {
                None => return Ok(()),
                Some(Duration::ZERO) => {}
                Some(early) => self.options.clock.sleep(early.min(PAUSE_MAX)),
            }
        }
    }
}
