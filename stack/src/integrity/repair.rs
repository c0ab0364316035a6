//! Making a damaged pool sound.
//!
//! Each round is one checkpoint, in which data is given up and its file loses its name together.
//! A power cut therefore leaves the pool as it was before some round, or after it.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use loris_interface::{Device, Problem};
use loris_logical::{DeviceState, RepairScope, Status};

use super::Finding;
use super::salvage::{Salvage, overlays};
use crate::{Options, Result, Stack, StackError, unwatched};

/// Each round deals with all that a check names, which of several files that share a block may be one.
const ROUNDS_MAX: usize = 1000;
/// A sweep that waits for room goes on after a checkpoint, and one that waits for anything else is left to a mount.
const SETTLINGS_MAX: usize = 100;

/// What a repair does, or would do.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RepairReport {
    /// What is put right without loss.
    pub mended: Vec<Finding>,
    /// What is given up.
    pub lost: Vec<Finding>,
    /// Missing members that may have a good copy of some of the metadata that is given up.
    pub awaited: Vec<String>,
    /// What [`Stack::check`] finds afterwards. A plan does not say.
    pub remaining: Vec<Problem>,
    /// The pool afterwards. A plan does not say.
    pub status: Status,
}

impl Stack {
    /// Carries out a repair in memory, and writes nothing.
    pub fn plan_repair(devices: Vec<Arc<dyn Device>>, options: &Options) -> Result<RepairReport> {
        mend(overlays(&devices), &Options { read_only: false, ..options.clone() }, None)
    }

    /// Makes a pool sound. It stops, with the pool no worse, rather than give up anything that `plan`
    /// does not list. Data that waits for a missing member is kept, and the pool is then not yet sound.
    pub fn repair(
        devices: Vec<Arc<dyn Device>>,
        options: &Options,
        plan: &RepairReport,
    ) -> Result<RepairReport> {
        if options.read_only {
            return Err(StackError::ReadOnly);
        }
        let mut report = mend(devices.clone(), options, Some(&plan.lost.iter().collect()))?;
        let stack = Self::open(devices.clone(), options)?;
        // Copies that were dropped are made anew, and the pool's last scrub is one of a sound pool.
        for _ in (0..SETTLINGS_MAX).take_while(|_| stack.pool.status().sweep.is_some()) {
            stack.settle();
            stack.sync()?;
        }
        stack.scrub(None, &mut unwatched)?;
        stack.close()?;
        drop(stack);
        (report.remaining, report.status) = Self::examine(devices, options)?;
        Ok(report)
    }
}

fn mend(
    devices: Vec<Arc<dyn Device>>,
    options: &Options,
    allowed: Option<&HashSet<&Finding>>,
) -> Result<RepairReport> {
    let commit = |salvage: &Salvage| match salvage
        .lost
        .iter()
        .find(|loss| allowed.is_some_and(|allowed| !allowed.contains(loss)))
    {
        Some(_) => Err(StackError::Unplanned),
        None => Ok(salvage.repair.commit()?),
    };
    let mut salvage = Salvage::open(devices, options, RepairScope::ALL)?;
    if options.skip_log {
        salvage.lost.push(Finding::new("whatever the intent log holds is given up"));
    }
    let awaited = if salvage.lost.is_empty() { Vec::new() } else { salvage.members(DeviceState::Missing) };
    commit(&salvage)?;
    salvage.readmit()?;
    salvage.repair.delete_strays()?;
    let scrubbed = salvage.stack(false)?.scrub(None, &mut unwatched)?;
    if let blocks @ 1.. = scrubbed.repaired_blocks {
        salvage.mended.push(Finding::new(format!("{blocks} bad blocks are rewritten from good copies")));
    }
    let pool = salvage.repair.pool().clone();
    let mut suspects: BTreeSet<_> =
        scrubbed.damaged_files.into_iter().chain(pool.status().damaged_files).collect();
    for _ in 0..ROUNDS_MAX {
        pool.check(&mut |problem| suspects.extend(problem.file))?;
        if !salvage.repair.mend_data(&std::mem::take(&mut suspects))? {
            break;
        }
        salvage.mend_names()?;
        commit(&salvage)?;
    }
    salvage.mended.extend(salvage.repair.take_findings().mended.into_iter().map(Finding::new));
    pool.close()?;
    commit(&salvage)?;
    Ok(RepairReport { mended: salvage.mended, lost: salvage.lost, awaited, ..RepairReport::default() })
}
