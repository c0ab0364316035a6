//! Scrubbing a pool that is in use, and checking one that is not.

use std::sync::Arc;
use std::time::Duration;

use loris_interface::{Device, Problem, Progress};
use loris_logical::{DeviceState, Scrub, ScrubReport};

use crate::{Advance, Options, Result, Stack, Watch};

const PROBLEMS_MAX: usize = 10_000;
const LISTED_FILES: usize = 1024;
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

    /// Checks a pool as the next mount would find it, and writes nothing. The pool is sound if the
    /// list is empty; work that a mount would simply resume is no problem.
    pub fn check(devices: Vec<Arc<dyn Device>>, options: &Options) -> Result<Vec<Problem>> {
        let options = Options { read_only: true, ..options.clone() };
        let stack = Self::recover(devices, &options)?;
        // What a returning device alone holds would count as lost until the pool has judged it.
        let any_stale =
            || stack.pool.status().devices.iter().any(|device| device.state == DeviceState::Stale);
        while any_stale() && stack.pool.step_upkeep() == Progress::Worked {}
        Ok(stack.problems())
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
