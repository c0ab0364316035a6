//! Devices joining the pool, coming back to it, and leaving it.

use std::sync::Arc;

use loris_interface::{DeviceId, Module, PoolId, Result};

use super::Replicas;
use crate::base::Base;
use crate::catalog::{CatalogStore, check_redundancy};
use crate::checkpoint::{Checkpointer, Exclusive};
use crate::error::PoolError;
use crate::ledger::Ledger;
use crate::members::{Member, MemberId, Roster};
use crate::metadata::Metadata;
use crate::plugin::Tier;
use crate::report::DeviceState;
use crate::sweep_queue::SweepQueue;
use crate::volumes::Volumes;
use crate::warnings::Warnings;

pub(crate) struct Devices {
    pool: PoolId,
    roster: Arc<Roster>,
    checkpointer: Arc<Checkpointer>,
    metadata: Arc<Metadata>,
    catalog: Arc<CatalogStore>,
    volumes: Arc<Volumes>,
    ledger: Arc<Ledger>,
    sweep_queue: Arc<SweepQueue>,
    warnings: Arc<Warnings>,
    replicas: Arc<Replicas>,
}

impl Devices {
    pub(crate) fn new(base: &Base, pool: PoolId, replicas: Arc<Replicas>) -> Self {
        let Base { roster, checkpointer, metadata, catalog, volumes, ledger, sweep_queue, warnings, .. } =
            base.clone();
        Self {
            pool,
            roster,
            checkpointer,
            metadata,
            catalog,
            volumes,
            ledger,
            sweep_queue,
            warnings,
            replicas,
        }
    }

    pub(crate) fn add(&self, tier: &str, module: Arc<dyn Module>, rebalance: bool) -> Result<(), PoolError> {
        let guard = self.checkpointer.exclude()?;
        self.join(&guard, self.roster.tier(tier)?, module)?;
        if rebalance {
            self.sweep_queue.set_rebalance(true);
            for volume in self.volumes.all() {
                self.volumes.amend_sweep(&volume, |sweep| sweep.is_wanted = true);
            }
        }
        self.note_change(&guard);
        Ok(())
    }

    pub(crate) fn remove(&self, device: DeviceId) -> Result<(), PoolError> {
        let guard = self.checkpointer.exclude()?;
        let leaving = self.member(device)?;
        let sizes = self.roster.members().tier_sizes(|member| member.takes_data() && member.id != leaving.id);
        if sizes.last() == Some(&0) {
            return Err(PoolError::Invalid(
                "the slowest tier would have no working device left: replace this one instead",
            ));
        }
        for redundancy in
            self.catalog.get().all_redundancies().filter(|redundancy| redundancy.tolerance() > 0)
        {
            check_redundancy(redundancy, &sizes)?;
        }
        self.check_fit(&leaving, None)?;
        leaving.start_leaving(None);
        self.note_change(&guard);
        Ok(())
    }

    pub(crate) fn replace(&self, old: DeviceId, module: Arc<dyn Module>) -> Result<(), PoolError> {
        let guard = self.checkpointer.exclude()?;
        let leaving = self.member(old)?;
        self.check_fit(&leaving, Some(&*module))?;
        self.join(&guard, leaving.tier, module)?;
        leaving.start_leaving(Some(MemberId(self.roster.members().last_id)));
        self.note_change(&guard);
        Ok(())
    }

    fn member(&self, device: DeviceId) -> Result<Arc<Member>, PoolError> {
        self.roster.members().by_device(device).cloned().ok_or(PoolError::NoDevice)
    }

    fn check_fit(&self, leaving: &Member, joining: Option<&dyn Module>) -> Result<(), PoolError> {
        let (held_bytes, room_bytes) = (leaving.used_bytes(), self.ledger.room_beside(leaving.id, joining));
        if held_bytes <= room_bytes {
            Ok(())
        } else {
            Err(PoolError::WouldNotFit { device: leaving.name.clone(), held_bytes, room_bytes })
        }
    }

    /// This takes no room on any other device.
    fn join(&self, guard: &Exclusive<'_>, tier: Tier, module: Arc<dyn Module>) -> Result<(), PoolError> {
        let identity = module.identity();
        if identity.pool != self.pool || self.member(identity.device).is_ok() || !module.volumes()?.is_empty()
        {
            return Err(PoolError::Invalid("the device was not freshly formatted for this pool"));
        }
        self.volumes.match_on(guard, &*module, 0)?;
        self.roster.add(tier, module)
    }

    fn note_change(&self, _: &Exclusive<'_>) {
        self.replicas.reconsider();
        self.ledger.note_relief(true);
        self.warnings.clear();
        self.sweep_queue.note_change();
        self.checkpointer.involve_everyone();
        self.checkpointer.request();
    }

    /// Puts the stale devices back in service, once every copy that names them has been judged.
    pub(super) fn readmit(&self, guard: &Exclusive<'_>) -> Result<()> {
        for member in self.roster.members().iter().filter(|member| member.state() == DeviceState::Stale) {
            let Some(module) = member.module.as_deref() else { continue };
            self.metadata.drop_replica(guard, member);
            self.volumes.match_on(guard, module, member.history().1.map_or(0, |trust| trust.through))?;
            member.readmit();
        }
        self.replicas.reconsider();
        self.sweep_queue.note_change();
        self.checkpointer.request();
        Ok(())
    }

    /// Whether the metadata is safe without the devices that are leaving.
    pub(super) fn metadata_stays(&self) -> bool {
        let members = self.roster.members();
        members.replicas().any(|(member, _)| member.takes_data() && !members.is_fast(member))
    }

    /// Takes `member`, which is empty or given up, out of the pool.
    pub(super) fn let_go(&self, guard: &Exclusive<'_>, member: &Member) {
        self.roster.remove(member.id);
        self.checkpointer.note_departure(guard, member.device);
    }

    /// Calls off the leaving of `member`.
    pub(super) fn keep(&self, _: &Exclusive<'_>, member: &Member, why: &str) {
        self.warnings.add(format!("{} could not be emptied, and stays in the pool: {why}", member.name));
        member.stay();
        self.checkpointer.involve_everyone();
    }
}
