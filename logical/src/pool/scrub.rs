//! Scrubbing a pool.

use loris_interface::{Progress, Result};

use super::Pool;
use crate::upkeep::Scrub;

impl Pool {
    /// Verifies about a mebibyte. Idle once the scrub is over.
    pub fn scrub_step(&self, scrub: &mut Scrub) -> Result<Progress> {
        self.scrubber.step(scrub)
    }
}
