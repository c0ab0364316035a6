//! Checking, repairing and rescuing a pool that is not in use.

mod finding;
mod repair;
mod rescue;
mod salvage;

use std::sync::Arc;

pub use finding::Finding;
use loris_interface::{Device, Problem};
use loris_logical::Status;
pub use repair::RepairReport;
pub use rescue::{RescueOptions, RescueReport};

use crate::{Options, Result, Stack};

const PROBLEMS_MAX: usize = 10_000;
const LISTED_FILES: usize = 1024;

impl Stack {
    /// Checks a pool as the next mount would find it, and writes nothing. The pool is sound if the
    /// list is empty; work that a mount would simply resume is no problem.
    pub fn check(devices: Vec<Arc<dyn Device>>, options: &Options) -> Result<Vec<Problem>> {
        Ok(Self::examine(devices, options)?.0)
    }

    /// [`Self::check`], and the status, which says whether a sound pool also has all its devices and
    /// its redundancy. The check verifies the counts behind that.
    pub fn examine(devices: Vec<Arc<dyn Device>>, options: &Options) -> Result<(Vec<Problem>, Status)> {
        let options = Options { read_only: true, ..options.clone() };
        let stack = Self::recover(devices, &options)?;
        // What a returning device alone holds would count as lost until the pool has judged it.
        stack.pool.catch_up()?;
        Ok((stack.problems(), stack.pool.status()))
    }

    /// [`Self::check`] for a pool that is open, and that nothing else uses meanwhile. Blocks that
    /// were mended from their twins since it was opened are reported too.
    pub fn verify(&self) -> Result<Vec<Problem>> {
        self.sync()?;
        Ok(self.problems())
    }

    fn problems(&self) -> Vec<Problem> {
        let (mut problems, mut unlisted) = (Vec::new(), 0u64);
        let mut report =
            |problem| if problems.len() < PROBLEMS_MAX { problems.push(problem) } else { unlisted += 1 };
        if let Err(error) = self.pool.check(&mut report) {
            report(Problem {
                file: None,
                message: format!("the pool could not be checked to its end: {error}"),
            });
        }
        self.naming.check(&|volume, start| self.pool.files(volume, start, LISTED_FILES), &mut report);
        if unlisted > 0 {
            problems
                .push(Problem { file: None, message: format!("{unlisted} more problems are not listed") });
        }
        problems
    }
}
