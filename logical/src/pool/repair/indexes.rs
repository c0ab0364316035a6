//! Making the volumes, their indexes and their totals sound.

use std::collections::BTreeSet;

use loris_interface::{BLOCK_BYTES, FileId, FileNumber, FileType, Result, VolumeId};

use super::opening::Opened;
use super::records::Records;
use super::stored::{is_unmapped, numbers_in};
use super::{Repair, replicas};
use crate::base::Base;
use crate::checkpoint::Exclusive;
use crate::index::placements::PlacementCounts;
use crate::index::ranges::ALL_BLOCKS;
use crate::index::record::{METADATA_SLOT, Record, Totals, physical};
use crate::index::{Index, Part};
use crate::inherit::Own;
use crate::metadata::SYSTEM_VOLUME;
use crate::settings::Redundancy;
use crate::volumes::{SCRATCH_IDS, Volume, VolumeRecord};

const BATCH: usize = 1024;

/// Calls `visit` for each file that has any entry. It may change that file's entries.
fn each_number(index: &Index, mut visit: impl FnMut(FileNumber) -> Result<()>) -> Result<()> {
    let mut start = FileNumber::FIRST;
    loop {
        let numbers = index.numbers(start, BATCH)?;
        let Some(last) = numbers.last() else { return Ok(()) };
        start = FileNumber(last.0 + 1);
        numbers.into_iter().try_for_each(&mut visit)?;
    }
}

/// Calls `visit` for each file of an index whose records are sound.
fn each_record(index: &Index, mut visit: impl FnMut(FileNumber, Record) -> Result<()>) -> Result<()> {
    each_number(index, |number| index.record(number)?.map_or(Ok(()), |record| visit(number, record)))
}

impl Repair {
    pub(super) fn mend_volumes(&mut self, opened: &Opened) -> Result<()> {
        let base = self.pool.base.clone();
        let guard = base.checkpointer.exclude()?;
        for scratch in SCRATCH_IDS.into_iter().filter_map(|id| base.volumes.get(id).ok()) {
            base.volumes.remove(&guard, &scratch)?;
        }
        opened.unrecorded.iter().for_each(|&volume| self.record_anew(volume));
        let mut volumes = base.volumes.all();
        volumes.iter().for_each(|volume| base.catalog.note_volume_id(volume.id));
        volumes.retain(|volume| self.scope.snapshots || !volume.with(|record| record.snapshot));
        for volume in &volumes {
            self.mend_index(&guard, volume)?;
            if recount(&guard, &base, volume)? && !opened.unrecorded.contains(&volume.id) {
                self.findings.mended.push(format!("the totals of volume {} are counted anew", volume.id));
            }
        }
        if opened.catalog_lost {
            self.restore_settings(&guard, &volumes)?;
        }
        if self.scope.replicas {
            self.level_replicas(&guard)?;
            volumes.iter().try_for_each(|volume| self.find_unmapped(volume))?;
        }
        Ok(())
    }

    /// Whether it was a snapshot is for the naming layer to say.
    fn record_anew(&mut self, id: VolumeId) {
        let Base { roster, checkpointer, volumes, .. } = &self.pool.base;
        let length = replicas::length_of(&roster.members(), FileId::new(id, FileNumber(0))).max(1) as u32;
        // Taking strangers for relatives costs a little time, and the reverse would cost their sharing.
        let mut record =
            VolumeRecord { index_pages: length, family: VolumeId::FIRST, ..VolumeRecord::default() };
        (record.facts.global_id, record.facts.index_pages_used) = (checkpointer.random(), length);
        volumes.adopt(id, record);
        self.findings.lost.push(format!(
            "the record of volume {id} is lost: its files are kept, but not its quota, its origin or its id"
        ));
    }

    fn mend_index(&mut self, guard: &Exclusive<'_>, volume: &Volume) -> Result<()> {
        let (base, index) = (&self.pool.base, &volume.index);
        let gaps = index.mend(guard)?;
        self.findings
            .mended
            .extend(gaps.as_ref().map(|_| format!("the index of volume {} is rebuilt", volume.id)));
        let mut records = Records { base, guard, volume, findings: &mut self.findings };
        let mut adopted = BTreeSet::new();
        for gap in gaps.iter().flatten() {
            adopted.extend(records.adopt(numbers_in(gap))?);
        }
        each_number(index, |number| records.mend(number, adopted.contains(&number)))
    }

    /// Works out what it can of a lost catalog from the files.
    fn restore_settings(&mut self, guard: &Exclusive<'_>, volumes: &[std::sync::Arc<Volume>]) -> Result<()> {
        let catalog = &self.pool.base.catalog;
        let (tolerance, mut parity) = (catalog.redundancy().tolerance(), None);
        for Volume { index, .. } in volumes.iter().map(|volume| &**volume) {
            each_record(index, |number, record| {
                let mut layouts = record.copies.iter().map(|copy| &copy.layout);
                let striped = layouts.find(|layout| layout.parity > 0 && layout.parity == tolerance);
                parity = parity.or(striped.map(|layout| Redundancy::Parity {
                    parity: layout.parity,
                    stripe_bytes: u32::from(layout.unit_blocks) * BLOCK_BYTES as u32,
                }));
                let Some(own) = index.get::<Own>(number, Part::Settings)? else { return Ok(()) };
                catalog.amend(|catalog| {
                    catalog.has_settings = true;
                    let is_new =
                        |other: &Redundancy| other.fault().is_none() && !catalog.redundancies.contains(other);
                    catalog.redundancies.extend(own.redundancy.filter(is_new));
                });
                // Its policy is a place in the lost list of policies.
                own.policy.map_or(Ok(()), |_| {
                    index.put(guard, number, Part::Settings, &Own { policy: None, ..own })
                })
            })?;
        }
        if let Some(parity) = parity.filter(|parity| parity.fault().is_none()) {
            catalog.amend(|catalog| catalog.redundancy = parity);
        }
        let catalog = catalog.get();
        self.findings.lost.push(format!(
            "the pool's policies and rules are lost: all files get the policy {}, and the default redundancy \
             becomes {}",
            catalog.spec(catalog.policy),
            catalog.redundancy
        ));
        Ok(())
    }

    fn find_unmapped(&mut self, volume: &Volume) -> Result<()> {
        let members = self.pool.base.roster.members();
        each_record(&volume.index, |number, record| {
            let file = FileId::new(volume.id, number);
            let is_hit = record.copies.iter().any(|copy| {
                let mut modules = copy.layout.members.iter().filter_map(|&id| members.by_id(id)?.online());
                modules.any(|module| is_unmapped(module, physical(file, copy.slot), &ALL_BLOCKS))
            });
            self.unmapped.extend(is_hit.then_some(file));
            Ok(())
        })
    }

    fn level_replicas(&mut self, guard: &Exclusive<'_>) -> Result<()> {
        let Base { roster, metadata, volumes, .. } = &self.pool.base;
        let (members, mut pages) = (roster.members(), 0);
        let mut level = |file, length| pages += replicas::level(guard, &members, metadata, file, length);
        replicas::add_volume(&members, SYSTEM_VOLUME)?;
        level(volumes.meta_index().file, volumes.meta_index().size().length.into());
        for volume in volumes.all() {
            replicas::add_volume(&members, volume.id)?;
            level(volume.index.file, volume.index.size().length.into());
            each_record(&volume.index, |number, record| {
                if record.file_type == FileType::Metadata {
                    let stored = physical(FileId::new(volume.id, number), METADATA_SLOT);
                    level(stored, record.size.div_ceil(BLOCK_BYTES).min(u32::MAX.into()));
                }
                Ok(())
            })?;
        }
        members.online().try_for_each(|(_, module)| volumes.match_on(guard, module, u64::MAX))?;
        if pages > 0 {
            self.findings.mended.push(format!("{pages} pages of metadata are written anew on every replica"));
        }
        Ok(())
    }
}

/// Adds up a volume's totals from its records. Returns whether they were wrong.
fn recount(guard: &Exclusive<'_>, base: &Base, volume: &Volume) -> Result<bool> {
    let (mut totals, mut directory_pages, mut last_file) = (Totals::default(), 0u64, 0);
    let mut placements = PlacementCounts::default();
    each_record(&volume.index, |number, record| {
        placements.add_file(&record);
        totals.replace(&Totals::default(), &record.totals(base.roster.slowest()));
        if record.file_type == FileType::Metadata {
            directory_pages = directory_pages.saturating_add(record.data_blocks);
        }
        last_file = number.0;
        Ok(())
    })?;
    let wrong = volume.with(|record| record.totals != totals || record.last_file < last_file);
    volume.amend(guard, |record| {
        (record.totals, record.facts.directory_pages) = (totals, directory_pages);
        record.last_file = record.last_file.max(last_file);
    });
    // A volume that was never counted has more to be done for it, which the mount sees to.
    Ok((volume.placements().is_some() && base.volumes.correct_counts(volume, placements)) || wrong)
}
