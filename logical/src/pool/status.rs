//! Gathers the reports.

use loris_interface::{BLOCK_BYTES, Result};

use super::Pool;
use crate::base::Base;
use crate::catalog::UNLISTED;
use crate::members::Member;
use crate::plugin::Tier;
use crate::report::{DeviceState, DeviceStatus, Status, TierStatus, VolumeStatus};
use crate::volumes::VolumeRecord;

impl Pool {
    /// The state of the pool. It touches no device.
    pub fn status(&self) -> Status {
        let Base { roster, checkpointer, metadata, catalog, warnings, .. } = &self.base;
        let members = roster.members();
        let tier = |tier: Tier| TierStatus {
            name: roster.tier_name(tier),
            capacity_bytes: members.in_tier(tier).map(|member| member.space().capacity_bytes).sum(),
            used_bytes: members.in_tier(tier).map(|member| member.used_bytes()).sum(),
            ..self.policies.traffic().status(tier)
        };
        let at_risk_blocks =
            self.sum(|record| if record.snapshot { 0 } else { record.totals.at_risk_blocks });
        Status {
            pool: self.id().to_string(),
            read_only: checkpointer.halted().map(ToString::to_string),
            tiers: (0..=members.slowest.0).map(Tier).map(tier).collect(),
            devices: members.iter().map(|member| self.device_status(member)).collect(),
            moves: self.mover.status(),
            policies: self.policies.statuses(),
            at_risk_bytes: at_risk_blocks.saturating_mul(BLOCK_BYTES),
            protection: self.protection(),
            metadata_lag_s: metadata.lag().unwrap_or_default().as_secs_f64(),
            damaged_files: catalog.get().damaged.iter().copied().filter(|&file| file != UNLISTED).collect(),
            repaired_blocks: self.data.repaired_blocks(),
            sweep: self.sweep_status(),
            warnings: [self.replicas.warnings(), warnings.list()].concat(),
            checkpoints: checkpointer.count(),
            scrub: self.scrubber.status(),
            last_scrub: self.scrubber.last(),
        }
    }

    fn sum(&self, count: fn(&VolumeRecord) -> u64) -> u64 {
        self.base.volumes.all().iter().map(|volume| volume.with(count)).fold(0, u64::saturating_add)
    }

    fn device_status(&self, member: &Member) -> DeviceStatus {
        DeviceStatus {
            id: member.device.to_string(),
            name: member.name.clone(),
            tier: self.base.roster.tier_name(member.tier),
            kind: member.kind,
            state: match member.state() {
                DeviceState::Online if member.fault().is_some() => DeviceState::Failed,
                DeviceState::Online if member.leaving().is_some() => DeviceState::Draining,
                state => state,
            },
            capacity_bytes: member.space().capacity_bytes,
            used_bytes: member.used_bytes(),
            holds_metadata: member.online().is_some() && member.replica().is_whole(),
            health: member.module.as_ref().map(|module| module.health()).unwrap_or_default(),
            errors: self.scrubber.errors(member),
            stats: member.module.as_ref().map(|module| module.stats()).unwrap_or_default(),
        }
    }

    /// The volumes, in order of id.
    pub fn volumes(&self) -> Result<Vec<VolumeStatus>> {
        let status = |id, record: &VolumeRecord| VolumeStatus {
            id,
            global_id: format!("{:032x}", record.facts.global_id),
            created_s: record.facts.created_s,
            origin: record.origin,
            snapshot: record.snapshot,
            files: record.totals.files,
            used_bytes: record.totals.allocated_blocks.saturating_mul(BLOCK_BYTES),
            quota_bytes: record.quota_bytes,
        };
        Ok(self
            .base
            .volumes
            .all()
            .iter()
            .map(|volume| volume.with(|record| status(volume.id, record)))
            .collect())
    }
}
