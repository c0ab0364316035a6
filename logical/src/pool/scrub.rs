//! Scrubbing a pool.

use std::time::Duration;

use loris_interface::{Progress, Result};

use super::Pool;
use crate::report::{ScrubOptions, ScrubStatus, ScrubStop};
use crate::upkeep::Scrub;

impl Pool {
    /// Verifies about a mebibyte of each device. Idle once the scrub is over. A default [`Scrub`]
    /// starts afresh, at full speed.
    pub fn scrub_step(&self, scrub: &mut Scrub) -> Result<Progress> {
        self.scrubber.step(scrub)
    }

    /// Joins the pool's scrub, or goes on with it where it stopped, or begins one. Pass the result
    /// to [`Self::advance_scrub`].
    pub fn follow_scrub(&self, options: ScrubOptions) -> Result<Scrub> {
        self.scrubber.follow(options)
    }

    /// Verifies all devices side by side for a fraction of a second. Returns how long their rate
    /// holds back the next call, or `None` once the scrub is over.
    pub fn advance_scrub(&self, scrub: &mut Scrub) -> Result<Option<Duration>> {
        self.scrubber.advance(scrub)
    }

    /// Stops following a scrub. Unless someone else follows it, it rests for as long as `stop` says.
    pub fn leave_scrub(&self, scrub: Scrub, stop: ScrubStop) {
        self.scrubber.leave(scrub, stop);
    }

    /// The scrub that has begun and not ended, if there is one.
    pub fn scrub_status(&self) -> Option<ScrubStatus> {
        self.scrubber.status()
    }
}
