//! An open pool: its layers, its background work and its end.

use std::collections::BTreeMap;
use std::sync::Arc;

use loris_cache::Cache;
use loris_interface::{Device, DeviceId, Progress, Store, Transactions, Urgency};
use loris_logical::Pool;
use loris_naming::Naming;
use parking_lot::Mutex;

use crate::{Options, Result, StackError};

/// Each round may move a mebibyte, so only a policy that never rests comes this far.
const SETTLING_ROUNDS_MAX: u32 = 1 << 20;

/// A kind of background work. Different kinds may run side by side.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Background {
    /// Writing dirty data back, and the checkpoints that are due.
    WriteBack,
    /// Reading ahead of sequential readers.
    ReadAhead,
    /// Carrying out the proposals of policies.
    Mover,
    /// Converting, draining and rebuilding, and freeing what was deleted.
    Upkeep,
}

impl Background {
    /// Every kind. A pool needs each of them stepped.
    pub const ALL: [Self; 4] = [Self::WriteBack, Self::ReadAhead, Self::Mover, Self::Upkeep];
}

/// An open pool. Dropping it without [`Stack::close`] is a crash.
pub struct Stack {
    pub(crate) naming: Arc<Naming>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) pool: Arc<Pool>,
    /// Kept so that a member can be wiped when it leaves.
    pub(crate) devices: Mutex<BTreeMap<DeviceId, Arc<dyn Device>>>,
    pub(crate) options: Options,
}

impl Stack {
    /// The top layer, through which files are used.
    pub fn naming(&self) -> &Arc<Naming> {
        &self.naming
    }

    /// The cache.
    pub fn cache(&self) -> &Arc<Cache> {
        &self.cache
    }

    /// The logical layer.
    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    /// Whether it was opened with [`Options::read_only`].
    pub(crate) fn is_read_only(&self) -> bool {
        self.options.read_only
    }

    /// One bounded step of background work.
    pub fn step(&self, work: Background) -> Progress {
        match work {
            Background::ReadAhead => self.cache.step_read_ahead(),
            _ if self.is_read_only() => Progress::Idle,
            Background::WriteBack => self.cache.step_write_back(),
            Background::Mover => self.pool.step_mover(),
            Background::Upkeep => {
                self.release_departed();
                any_worked([self.naming.step(), self.pool.step_upkeep()])
            }
        }
    }

    /// Steps all background work until none is due. Returns false if it gave up on work that has no end.
    pub fn settle(&self) -> bool {
        (0..SETTLING_ROUNDS_MAX)
            .any(|_| any_worked(Background::ALL.map(|work| self.step(work))) == Progress::Idle)
    }

    /// Makes everything durable.
    pub fn sync(&self) -> Result<()> {
        Ok(self.naming.sync_all()?)
    }

    /// Frees files that are open and deleted, and makes everything durable, on the slowest tier too.
    /// Call it last: files cannot be changed afterwards.
    pub fn close(&self) -> Result<()> {
        if self.is_read_only() {
            return Ok(());
        }
        self.naming.release_all();
        self.naming.refuse_changes();
        // The users' data comes first, and does not depend on the policies' state being saved.
        self.cache.sync_all()?;
        self.pool.close()?;
        self.cache.sync_all()?;
        self.release_departed();
        Ok(())
    }

    /// Runs a change and makes it durable, or as much of it as was made before it failed.
    pub(crate) fn durably<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.is_read_only() {
            return Err(StackError::ReadOnly);
        }
        let outcome = change();
        let synced = self.sync();
        outcome.and_then(|value| synced.map(|()| value))
    }

    /// Long operations change the pool below the cache, which therefore cannot pace them.
    pub(crate) fn checkpoint_if_pressed(&self) -> Result<()> {
        if self.pool.urgency() >= Urgency::Soon { self.sync() } else { Ok(()) }
    }
}

pub(crate) fn any_worked<const N: usize>(steps: [Progress; N]) -> Progress {
    if steps.contains(&Progress::Worked) { Progress::Worked } else { Progress::Idle }
}
