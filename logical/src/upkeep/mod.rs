//! Work that keeps a pool sound: device changes, the sweep that follows them, scrub and check.

mod check;
mod devices;
mod readmit;
mod scrub;
mod sweep;

use std::sync::atomic::Ordering::Relaxed;

use loris_interface::Progress;

pub use scrub::Scrub;
pub(crate) use sweep::Sweep;

use crate::Pool;

impl Pool {
    /// One bounded step of everything but the mover: repairs, freeing, the sweep, and telling
    /// policies what the fast tiers hold.
    pub fn step_upkeep(&self) -> Progress {
        if self.halted.get().is_some() {
            return Progress::Idle;
        }
        self.notice_failures();
        if self.members().iter().any(|member| member.newly_littered.swap(false, Relaxed)) {
            self.sweep.request();
        }
        let steps = [self.step_suspects(), self.step_modules(), self.step_sweep(), self.step_residents()];
        if steps.contains(&Progress::Worked) { Progress::Worked } else { Progress::Idle }
    }

    fn step_suspects(&self) -> Progress {
        let Some((file, block)) = self.shelf.metadata.take_suspect() else { return Progress::Idle };
        let repaired =
            self.enter().and_then(|_gate| self.shelf.metadata.repair(&self.members(), file, block));
        self.tiering.traffic.repaired_blocks.fetch_add(repaired.unwrap_or(0), Relaxed);
        Progress::Worked
    }

    pub(crate) fn step_modules(&self) -> Progress {
        let Ok(_gate) = self.enter() else { return Progress::Idle };
        let mut progress = Progress::Idle;
        for (member, module) in self.members().online() {
            match module.step() {
                Ok(Progress::Worked) => progress = Progress::Worked,
                Ok(Progress::Idle) => {}
                Err(error) => self.warn(format!("{} cannot free deleted data: {error}", member.name)),
            }
        }
        progress
    }
}
