//! What a repair and a rescue share: opening a damaged pool, and mending its metadata in memory.

use std::sync::Arc;

use loris_interface::{ClosedModule, Device, Progress, Store, Urgency};
use loris_logical::{DeviceState, Repair, RepairScope};
use loris_naming::{Amendment, RepairOrder};
use loris_physical::OverlayDevice;

use super::{Finding, LISTED_FILES};
use crate::assemble::Probed;
use crate::{Options, Result, Stack};

/// Devices that read as `devices` do, and keep what is written to them in memory.
pub(super) fn overlays(devices: &[Arc<dyn Device>]) -> Vec<Arc<dyn Device>> {
    devices.iter().map(|device| Arc::new(OverlayDevice::new(device.clone())) as _).collect()
}

pub(super) struct Salvage {
    pub(super) repair: Repair,
    options: Options,
    scope: RepairScope,
    pub(super) mended: Vec<Finding>,
    pub(super) lost: Vec<Finding>,
}

impl Salvage {
    /// Opens the pool with sound indexes and names. None of that is durable yet.
    pub(super) fn open(devices: Vec<Arc<dyn Device>>, options: &Options, scope: RepairScope) -> Result<Self> {
        let open = |closed: Vec<Box<dyn ClosedModule>>| Repair::open(closed, options.pool(), scope);
        let mut repair = Probed::new(devices, options)?.open(open)?.0;
        if !options.skip_log {
            let pool = repair.pool().clone();
            repair.replay_log(&mut |record| loris_cache::salvage_record(&*pool, record))?;
        }
        let mut salvage =
            Self { repair, options: options.clone(), scope, mended: Vec::new(), lost: Vec::new() };
        salvage.mend_names()?;
        Ok(salvage)
    }

    /// Takes the names from the files that have become incomplete, and mends all others.
    pub(super) fn mend_names(&mut self) -> Result<()> {
        let (findings, pool) = (self.repair.take_findings(), self.repair.pool());
        let mut order = RepairOrder::default();
        order.pool = pool.id();
        order.volumes = pool.volumes()?.iter().map(|volume| volume.id).collect();
        order.incomplete = findings.incomplete.keys().copied().collect();
        (order.owner, order.now) = (self.options.owner, self.options.clock.wall());
        order.skip_snapshots = !self.scope.snapshots;
        let amendments = self.repair.with_snapshots_thawed(|snapshots| {
            order.snapshots.extend(snapshots.iter());
            let files = |volume, start| pool.files(volume, start, LISTED_FILES);
            let amendments = loris_naming::repair(&**pool, &files, &mut order);
            snapshots.extend(&order.snapshots);
            amendments
        })??;
        self.mended.extend(findings.mended.into_iter().map(Finding::new));
        self.lost.extend(findings.lost.into_iter().map(Finding::new));
        for Amendment { file, path, moved_to, what, is_loss, .. } in amendments {
            let mut finding = Finding { file: Some(file), path, kept_as: moved_to, what, ranges: Vec::new() };
            // A directory that has lost pages says for itself what that has cost it.
            if let Some(shortfall) =
                findings.incomplete.get(&file).filter(|_| is_loss && finding.kept_as.is_some())
            {
                (finding.what, finding.ranges) = (shortfall.cause.to_owned(), shortfall.ranges.clone());
            }
            if is_loss { self.lost.push(finding) } else { self.mended.push(finding) }
        }
        Ok(())
    }

    /// The members in this state, by name.
    pub(super) fn members(&self, state: DeviceState) -> Vec<String> {
        let devices = self.repair.pool().status().devices.into_iter();
        devices.filter(|device| device.state == state).map(|device| device.name).collect()
    }

    /// Has the pool judge the devices that were away, which it does not read until then. This may
    /// take checkpoints.
    pub(super) fn readmit(&self) -> Result<()> {
        let (pool, mut waits) = (self.repair.pool(), 0);
        while waits < 8 && !self.members(DeviceState::Stale).is_empty() {
            waits = if pool.step_upkeep() == Progress::Worked { 0 } else { waits + 1 };
            if pool.urgency() >= Urgency::Soon {
                self.repair.commit()?;
            }
        }
        Ok(())
    }

    /// The upper layers, for as long as nothing changes the pool beneath them.
    pub(super) fn stack(&self, read_only: bool) -> Result<Stack> {
        let options = Options { read_only, skip_log: true, ..self.options.clone() };
        Stack::upon(self.repair.pool().clone(), Default::default(), &options)
    }
}
