//! Checking and repairing a pool that is not in use.

use loris_interface::{Problem, Result};

use super::Pool;

impl Pool {
    /// Reports all that is wrong. It follows a checkpoint, and nothing else runs beside it.
    pub fn check(&self, report: &mut dyn FnMut(Problem)) -> Result<()> {
        self.checker.check(report)
    }
}
