//! All that must be sound before a pool opens: its devices, its journal, its meta index and its catalog.

use std::collections::BTreeSet;
use std::sync::Arc;

use loris_interface::{FileId, FileNumber, Result, VolumeId};
use parking_lot::Mutex;

use super::stored::numbers_in;
use super::{Findings, RepairScope, replicas};
use crate::catalog::{Catalog, CatalogStore};
use crate::checkpoint::label::Label;
use crate::checkpoint::{Checkpointer, Exclusive};
use crate::index::{Index, IndexPages, IndexSize, Part};
use crate::members::{Members, Roster};
use crate::metadata::{Metadata, ReplicaFiles, SYSTEM_VOLUME};
use crate::options::PoolOptions;
use crate::settings::Redundancy;
use crate::volumes::{SCRATCH_IDS, VolumeRecord};

/// The policy of a pool that has lost its settings.
const DEFAULT_POLICY: &str = "auto";

/// What the opening leaves for the rest of a repair.
#[derive(Default)]
pub(super) struct Opened {
    pub(super) findings: Findings,
    /// Volumes that the devices have, and whose records are lost.
    pub(super) unrecorded: BTreeSet<VolumeId>,
    pub(super) catalog_lost: bool,
}

/// Takes the place of [`Metadata::open`] when a pool is opened for a repair.
pub(crate) struct Opening {
    scope: RepairScope,
    opened: Mutex<Opened>,
}

impl Opening {
    pub(super) fn new(scope: RepairScope) -> Self {
        Self { scope, opened: Mutex::default() }
    }

    pub(super) fn take(&self) -> Opened {
        std::mem::take(&mut self.opened.lock())
    }

    /// Returns the metadata, and the length of a meta index that can be read.
    pub(crate) fn open_metadata(
        &self,
        roster: &Arc<Roster>,
        checkpointer: &Arc<Checkpointer>,
        label: &Label,
        options: &PoolOptions,
    ) -> Result<(Arc<Metadata>, u32)> {
        let (opened, members) = (&mut *self.opened.lock(), roster.members());
        if self.scope.devices {
            if members.iter().any(|member| member.online().is_none()) {
                checkpointer.commit_absences()?;
            }
            for module in members.iter().filter_map(|member| member.module.as_ref()) {
                module.repair(&mut |problem| opened.findings.mended.push(problem.message))?;
            }
        }
        let open = |journal_bytes| {
            let (clock, lag_max) = (options.clock.clone(), options.metadata_lag_max);
            Metadata::open(roster.clone(), checkpointer.clone(), clock, lag_max, journal_bytes)
        };
        let guard = checkpointer.exclude()?;
        let metadata = Arc::new(super::stored::persist(|| open(label.journal_bytes)).or_else(|_| {
            open(0).inspect(|metadata| replicas::end_lag(&guard, &members, metadata, &mut opened.findings))
        })?);
        let pages = Arc::new(IndexPages::new(metadata.clone(), label.tier_ids()?, 0)?);
        let size = IndexSize { length: label.meta_index_pages, used: label.meta_index_pages };
        let meta_index = Index::new(&pages, SYSTEM_VOLUME, size);
        opened.mend_meta_index(&guard, &members, &meta_index)?;
        if CatalogStore::load(checkpointer.clone(), &meta_index).is_err() {
            let redundancy = match label.default_tolerance {
                0 => Redundancy::Single,
                tolerance => Redundancy::Mirror { copies: tolerance.min(7) + 1 },
            };
            let catalog = Catalog::new(DEFAULT_POLICY, redundancy);
            CatalogStore::new(checkpointer.clone(), catalog).save(&guard, &meta_index)?;
            opened.catalog_lost = true;
        }
        Ok((metadata, meta_index.flush(&guard).length))
    }
}

impl Opened {
    fn mend_meta_index(&mut self, guard: &Exclusive<'_>, members: &Members, index: &Index) -> Result<()> {
        let gaps = index.mend(guard)?;
        self.findings.mended.extend(gaps.as_ref().map(|_| "the meta index is rebuilt".to_owned()));
        let gaps: Vec<_> = gaps.iter().flatten().map(numbers_in).collect();
        let is_recorded = |number: FileNumber| {
            let bytes = index.get_bytes(number, Part::Record);
            bytes.map(|bytes| bytes.is_some_and(|bytes| VolumeRecord::decode(&bytes).is_ok()))
        };
        let mut garbled = BTreeSet::new();
        for number in index.numbers(FileNumber::FIRST, usize::MAX)? {
            let is_scratch = SCRATCH_IDS.iter().any(|id| number.0 == id.0.into());
            if (number.0 > VolumeId::MAX.0.into() && !is_scratch) || !is_recorded(number)? {
                index.remove_all(guard, number)?;
                garbled.insert(number);
            }
        }
        let stored = members.online().flat_map(|(_, module)| module.volumes().unwrap_or_default());
        let stored = stored.map(|volume| ReplicaFiles::named_by(FileId::new(volume, FileNumber(0))).volume);
        for volume in stored.chain([VolumeId::FIRST]).collect::<BTreeSet<_>>() {
            let number = FileNumber(volume.0.into());
            let was_there = volume == VolumeId::FIRST
                || garbled.contains(&number)
                || gaps.iter().any(|gap| gap.contains(&number));
            if (VolumeId::FIRST..=VolumeId::MAX).contains(&volume) && was_there && !is_recorded(number)? {
                self.unrecorded.insert(volume);
            }
        }
        Ok(())
    }
}
