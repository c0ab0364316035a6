//! Gathers the reports.

use std::sync::atomic::Ordering::Relaxed;

use loris_interface::{BLOCK_BYTES, FileId, FileType, Result};

use crate::data::Reader;
use crate::index::ranges::{ALL_BLOCKS, Holding, byte_count, bytes_of};
use crate::index::record::Copy;
use crate::members::Member;
use crate::placement::tolerance;
use crate::plugin::Tier;
use crate::{
    CopyLocation, DeviceState, DeviceStatus, Location, Pool, RangeLocation, Status, TierStatus, VolumeStatus,
};

const RANGES_LISTED_MAX: usize = 1000;

impl Pool {
    /// The state of the pool. It touches no device.
    pub fn status(&self) -> Status {
        let members = self.members();
        let tier = |tier: Tier| {
            let traffic = &self.tiering.traffic.tiers[tier.index()];
            TierStatus {
                name: self.tier_name(tier),
                capacity_bytes: members.in_tier(tier).map(|member| member.space().capacity_bytes).sum(),
                used_bytes: members.in_tier(tier).map(|member| member.space().used_bytes()).sum(),
                reads: traffic.reads.load(Relaxed),
                writes: traffic.writes.load(Relaxed),
                read_bytes: traffic.read_bytes.load(Relaxed),
                written_bytes: traffic.written_bytes.load(Relaxed),
            }
        };
        let records = self.all_volumes().into_iter().map(|volume| volume.record.lock().clone());
        let at_risk_blocks = records
            .filter(|record| !record.snapshot)
            .map(|record| record.totals.at_risk_blocks)
            .fold(0, u64::saturating_add);
        let warnings = self.warnings.lock().iter().cloned().collect();
        let checkpoints = self.checkpoints.lock().count;
        Status {
            pool: self.id().to_string(),
            read_only: self.halted.get().map(ToString::to_string),
            tiers: (0..=members.slowest.0).map(Tier).map(tier).collect(),
            devices: members.iter().map(|member| self.device_status(member)).collect(),
            moves: self.move_status(),
            policies: self.policy_statuses(),
            at_risk_bytes: at_risk_blocks.saturating_mul(BLOCK_BYTES),
            metadata_lag_s: self.metadata_lag().unwrap_or_default().as_secs_f64(),
            damaged_files: self.catalog().damaged.iter().copied().collect(),
            repaired_blocks: self.tiering.traffic.repaired_blocks.load(Relaxed),
            sweep: self.sweep_status(),
            warnings,
            checkpoints,
        }
    }

    fn device_status(&self, member: &Member) -> DeviceStatus {
        let health = member.module.as_ref().map(|module| module.health()).unwrap_or_default();
        DeviceStatus {
            id: member.device.to_string(),
            name: member.name.clone(),
            tier: self.tier_name(member.tier),
            kind: member.kind,
            state: match member.state() {
                DeviceState::Online if member.fault().is_some() => DeviceState::Failed,
                DeviceState::Online if member.duties().draining => DeviceState::Draining,
                state => state,
            },
            capacity_bytes: member.space().capacity_bytes,
            used_bytes: member.space().used_bytes(),
            health,
            stats: member.module.as_ref().map(|module| module.stats()).unwrap_or_default(),
        }
    }

    /// The volumes, in order of id.
    pub fn volumes(&self) -> Result<Vec<VolumeStatus>> {
        let status = |volume: &std::sync::Arc<crate::volumes::Volume>| {
            let record = volume.record.lock();
            VolumeStatus {
                id: volume.id,
                origin: record.origin,
                snapshot: record.snapshot,
                files: record.totals.files,
                used_bytes: record.totals.allocated_blocks.saturating_mul(BLOCK_BYTES),
                quota_bytes: record.quota_bytes,
            }
        };
        Ok(self.all_volumes().iter().map(status).collect())
    }

    /// The settings in force for a file, and where its data is. Reads only the index.
    pub fn locate(&self, file: FileId) -> Result<Location> {
        let file = self.file(file)?;
        let state = file.state.read();
        let record = state.record()?;
        let (catalog, inherited, io) = (self.catalog(), self.inherited(&file)?, self.io());
        let policy = match record.file_type {
            FileType::Data => inherited.policy(&catalog, record.size),
            FileType::Metadata => inherited.policy,
        };
        let mut location = Location {
            bytes: self.tier_names.iter().map(|name| (name.clone(), 0)).collect(),
            policy: catalog.spec(policy).to_owned(),
            redundancy: inherited.redundancy.to_string(),
            pin: inherited.pin.map(|tier| self.tier_name(tier)),
            heat: self
                .governor(&file, record)
                .and_then(|policy| self.call(policy, |policy| policy.heat(file.id))),
            last_move: Some(record.last_move.clone()).filter(|reason| !reason.is_empty()),
            ..Location::default()
        };
        let reader = Reader { pool: self, io: &io, file: file.id, record };
        for span in file.index().walk(file.id.number, ALL_BLOCKS) {
            let span = span?;
            let Holding::Copies { current, behind } = span.holding else { continue };
            let range = bytes_of(&span.blocks).start..bytes_of(&span.blocks).end.min(record.size);
            let bytes = byte_count(&span.blocks).min(record.size.saturating_sub(range.start));
            let whole = |copy: &&Copy| tolerance([&copy.layout].into_iter(), &io.members).is_some();
            for tier in
                record.tiers(record.copies(current).filter(whole).map(|copy| copy.slot).collect()).iter()
            {
                *location.bytes.entry(self.tier_name(tier)).or_default() += bytes;
            }
            if !record.copies(reader.sources(span.holding)).any(|copy| whole(&copy)) {
                location.lost_bytes += bytes;
            }
            if location.ranges.len() < RANGES_LISTED_MAX {
                let name = |&id| {
                    io.members.by_id(id).map_or_else(|| "(gone)".to_owned(), |member| member.name.clone())
                };
                let copies =
                    record.copies(span.holding.named()).map(|Copy { slot, layout, .. }| CopyLocation {
                        tier: self.tier_name(layout.tier),
                        devices: layout.members.iter().map(name).collect(),
                        parity: layout.parity,
                        behind: behind.contains(*slot),
                    });
                location.ranges.push(RangeLocation { range, copies: copies.collect() });
            }
        }
        Ok(location)
    }
}
