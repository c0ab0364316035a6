//! When and how to take a checkpoint.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use loris_interface::{Progress, Result, Urgency};
use parking_lot::MutexGuard;

use crate::Cache;
use crate::write_back::STEP_BYTES;

/// A change this old starts a checkpoint, which leaves two of the promised five seconds to finish it.
const AGE_DUE: Duration = Duration::from_secs(3);
/// From this age on, more dirty data than one step takes goes out in steps, ahead of the checkpoint.
const AGE_DRAINING: Duration = Duration::from_millis(2500);

impl Cache {
    /// Does one step of write-back, or takes a checkpoint that is due. After a failure the pool is
    /// read-only, and this is idle for good.
    pub fn step_write_back(&self) -> Progress {
        match self.check_running().and_then(|()| self.step()) {
            Ok(true) => Progress::Worked,
            Ok(false) | Err(_) => Progress::Idle,
        }
    }

    fn step(&self) -> Result<bool> {
        let (urgency, dirty_bytes) = (self.store.urgency(), self.table.usage().dirty());
        let age = self.age_of_changes(urgency);
        let draining = age >= AGE_DRAINING && dirty_bytes > STEP_BYTES;
        if urgency >= Urgency::Soon || age >= AGE_DUE {
            return self.checkpoint().map(|()| true);
        }
        let mut worked = self.write_streams()?;
        if draining || self.table.usage().dirty() > self.limits.dirty_bytes_background {
            worked |= self.write_some(self.limits.stream_dirty_bytes / 2)? > 0;
        }
        Ok(worked)
    }

    /// The mover and administration change the store directly; those changes date from when they are seen.
    fn age_of_changes(&self, urgency: Urgency) -> Duration {
        let mut journal = self.journal.lock();
        if journal.changed_since.is_none() && urgency == Urgency::Clean {
            return Duration::ZERO;
        }
        let now = self.clock.now();
        now.saturating_sub(*journal.changed_since.get_or_insert(now))
    }

    /// Makes durable all transactions that have ended. Callers at one time share a checkpoint.
    pub(crate) fn checkpoint(&self) -> Result<()> {
        self.check_outside_transaction()?;
        self.check_running()?;
        let cuts = self.cuts.load(SeqCst);
        self.nearing_cut.fetch_add(1, SeqCst);
        let outcome = self.drain_and_cut(cuts);
        self.nearing_cut.fetch_sub(1, SeqCst);
        let Some(_durability) = outcome? else { return Ok(()) };

        self.or_stop("a checkpoint", self.store.commit())?;
        self.journal.lock().committed();
        self.totals.checkpoints.add(1);
        Ok(())
    }

    /// Cuts, unless another has since there were `cuts`. The commit is to follow under the guard.
    fn drain_and_cut(&self, cuts: u64) -> Result<Option<MutexGuard<'_, ()>>> {
        // Most goes out while transactions and log records still run. A second pass takes what came
        // during the first, unless the writers are so fast that it would only put off the cut.
        let dirty_bytes = self.table.usage().dirty();
        self.write_back_all()?;
        if (STEP_BYTES..dirty_bytes / 2).contains(&self.table.usage().dirty()) {
            self.write_back_all()?;
        }
        let durability = self.durability.lock();
        self.check_running()?;
        if self.cuts.load(SeqCst) != cuts {
            return Ok(None);
        }

        let gate = self.gate.write();
        self.write_back_all()?;
        self.cuts.fetch_add(1, SeqCst);
        self.or_stop("a checkpoint", self.store.cut())?;
        let deltas = self.journal.lock().cut();
        drop(gate);
        drop(deltas);
        Ok(Some(durability))
    }
}
