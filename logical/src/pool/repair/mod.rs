//! Checking and repairing a pool that is not in use.
//!
//! A repair takes no checkpoint of its own accord. Where it gives up data, a file has holes that
//! were not there before, so its caller must take that file's name away before it commits.
//!
//! | Module     | Job                                                           |
//! |------------|---------------------------------------------------------------|
//! | `findings` | what was mended and what was given up                         |
//! | `opening`  | all that must be sound before a pool opens                    |
//! | `replicas` | making the replicas of the metadata equal                     |
//! | `indexes`  | the volumes, their indexes and their totals                   |
//! | `records`  | one file's record and ranges, with what its devices can tell  |
//! | `stored`   | listing and probing physical files                            |
//! | `strays`   | deleting those that nothing names                             |
//! | `relatives`| blocks that a snapshot still has                              |
//! | `blocks`   | file data that a scrub could not mend                         |

mod blocks;
mod findings;
mod indexes;
mod opening;
mod records;
mod relatives;
mod replicas;
mod stored;
mod strays;

use std::collections::BTreeSet;
use std::sync::Arc;

pub use findings::{Findings, Incomplete};
use loris_interface::{ClosedModule, FileId, Problem, Result, Store, VolumeId};
pub(crate) use opening::Opening;

use super::Pool;
use crate::base::Base;
use crate::error::PoolError;
use crate::options::PoolOptions;

impl Pool {
    /// Reports all that is wrong. It follows a checkpoint, and nothing else runs beside it.
    pub fn check(&self, report: &mut dyn FnMut(Problem)) -> Result<()> {
        self.checker.check(report)
    }

    /// Takes a checkpoint even if nothing has changed, so that no later mount replays the intent log.
    pub fn give_up_log(&self) -> Result<()> {
        self.base.checkpointer.touch();
        self.cut().and_then(|()| self.commit())
    }
}

/// How much a [`Repair`] takes on.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RepairScope {
    /// Mend each device's own structures.
    pub devices: bool,
    /// Give every replica the pages that it lacks. Reading does not need that.
    pub replicas: bool,
    /// Mend the indexes of snapshots too.
    pub snapshots: bool,
}

impl RepairScope {
    /// Everything.
    pub const ALL: Self = Self { devices: true, replicas: true, snapshots: true };
}

/// A pool that has been opened in spite of damage, and that nothing else uses.
pub struct Repair {
    pool: Arc<Pool>,
    scope: RepairScope,
    findings: Findings,
    /// Data files of which some device has lost part of the map. A check may not notice.
    unmapped: BTreeSet<FileId>,
}

impl Repair {
    /// Opens a pool and makes its indexes sound, in memory. The intent log is left alone.
    pub fn open(
        modules: Vec<Box<dyn ClosedModule>>,
        mut options: PoolOptions,
        scope: RepairScope,
    ) -> Result<Self, PoolError> {
        let opening = Arc::new(Opening::new(scope));
        options.repair = Some(opening.clone());
        let pool = Arc::new(Pool::open(modules, options)?);
        let mut opened = opening.take();
        let mut repair =
            Self { pool, scope, findings: std::mem::take(&mut opened.findings), unmapped: BTreeSet::new() };
        repair.pool.replicas.drop_incomplete()?;
        repair.mend_volumes(&opened)?;
        repair.pool.catch_up_briefly()?;
        repair.pool.policies.start();
        Ok(repair)
    }

    /// The pool.
    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    /// What has been found since the last call.
    pub fn take_findings(&mut self) -> Findings {
        std::mem::take(&mut self.findings)
    }

    /// Hands `apply` each record of the intent log, up to the first that is damaged or malformed.
    /// It returns the files to which the record could not be applied.
    pub fn replay_log(&mut self, apply: &mut dyn FnMut(&[u8]) -> Result<Vec<FileId>>) -> Result<()> {
        let Base { checkpointer, ledger, .. } = &self.pool.base;
        let mut visit = |record: &[u8]| {
            for file in apply(record)? {
                self.findings.note_shortfall(file, "a change to it that was synced cannot be applied", []);
            }
            Ok(())
        };
        let damage = match ledger.replay(|| checkpointer.replay_log(&mut visit)) {
            Err(error @ loris_interface::Error::Malformed { .. }) => Some(error),
            damage => damage?,
        };
        self.findings.lost.extend(damage.map(|damage| {
            format!("the intent log breaks off, and what was synced after that point is lost: {damage}")
        }));
        checkpointer.check_running()
    }

    /// Runs `work` while snapshots take changes. It is given those that are, and may add to them.
    pub fn with_snapshots_thawed<T>(&self, work: impl FnOnce(&mut Vec<VolumeId>) -> T) -> Result<T> {
        let Base { checkpointer, volumes, .. } = &self.pool.base;
        let mut frozen = volumes.all();
        frozen.retain(|volume| volume.with(|record| record.snapshot));
        let guard = checkpointer.exclude()?;
        frozen.iter().for_each(|volume| volume.amend(&guard, |record| record.snapshot = false));
        drop(guard);
        let mut snapshots = frozen.iter().map(|volume| volume.id).collect();
        let outcome = work(&mut snapshots);
        let guard = checkpointer.exclude()?;
        for volume in frozen.into_iter().chain(snapshots.into_iter().filter_map(|id| volumes.get(id).ok())) {
            volume.amend(&guard, |record| record.snapshot = true);
        }
        Ok(outcome)
    }

    /// Makes all that has been done durable on every device at once, and gives up the intent log.
    pub fn commit(&self) -> Result<()> {
        self.pool.base.metadata.end_lag();
        self.pool.base.checkpointer.involve_everyone();
        self.pool.give_up_log()
    }
}
