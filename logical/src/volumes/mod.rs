//! Volumes: their records in the meta index, their files in use, and their making and deleting.

mod census;
mod counts;
mod lifecycle;
mod open_files;
mod record;
mod scratch;
mod sharers;
mod walks;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

pub(crate) use census::Census;
use counts::{PoolCounts, VolumeCounts};
use loris_interface::{Error, FileId, FileNumber, FileType, PoolId, Result, VolumeId};
use open_files::OpenFiles;
pub(crate) use open_files::{ChangeLog, FileState, OpenFile};
use parking_lot::{Mutex, RwLock};
pub(crate) use record::Facts;
pub(crate) use record::{SweepState, VolumeRecord};
pub(crate) use scratch::{DRAFT_ID, SCRATCH_IDS, is_scratch};
pub(crate) use sharers::Sharer;
pub(crate) use walks::{Found, after};

use crate::checkpoint::{Changing, Checkpointer, Exclusive};
use crate::index::origins::OriginFilter;
use crate::index::placements;
use crate::index::record::{Record, Totals};
use crate::index::{Index, IndexPages, IndexSize, MALFORMED, Part};
use crate::members::Roster;
use crate::metadata::{Metadata, ReplicaFiles, SYSTEM_VOLUME};

/// Every volume's record is kept in memory.
const VOLUMES_MAX: usize = 10_000;

pub(crate) struct Volume {
    pub(crate) id: VolumeId,
    pub(crate) index: Index,
    record: Mutex<VolumeRecord>,
    /// The record as the meta index has it.
    saved: Mutex<Option<VolumeRecord>>,
    counts: Mutex<VolumeCounts>,
    /// Held by each read of a snapshot, so that the snapshot is not replaced under it.
    readers: RwLock<()>,
    /// Made on first use, and for snapshots only, which get no new clones.
    origins: OnceLock<OriginFilter>,
    /// The ledger's count of what it has promised to writes here.
    pub(crate) promised_bytes: AtomicU64,
    deleted: AtomicBool,
}

impl Volume {
    /// Looks at its record.
    pub(crate) fn with<T>(&self, look: impl FnOnce(&VolumeRecord) -> T) -> T {
        look(&self.record.lock())
    }

    /// Changes its record, for a repair.
    pub(crate) fn amend(&self, _: &Exclusive<'_>, change: impl FnOnce(&mut VolumeRecord)) {
        change(&mut self.record.lock());
    }

    pub(crate) fn check_alive(&self) -> Result<()> {
        if self.deleted.load(SeqCst) { Err(Error::NoVolume(self.id)) } else { Ok(()) }
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        self.check_alive()?;
        if self.with(|record| record.snapshot) { Err(Error::Snapshot(self.id)) } else { Ok(()) }
    }

    /// An unused file id.
    pub(crate) fn next_file(&self) -> Result<FileId> {
        let mut record = self.record.lock();
        if record.last_file >= FileNumber::MAX.0 {
            let what = "the number of files ever made in a volume";
            return Err(Error::TooLarge { what, limit: FileNumber::MAX.0 });
        }
        record.last_file += 1;
        Ok(FileId::new(self.id, FileNumber(record.last_file)))
    }
}

fn meta_number(volume: VolumeId) -> FileNumber {
    FileNumber(volume.0.into())
}

pub(crate) struct Volumes {
    roster: Arc<Roster>,
    checkpointer: Arc<Checkpointer>,
    metadata: Arc<Metadata>,
    pages: Arc<IndexPages>,
    meta_index: Index,
    all: RwLock<BTreeMap<VolumeId, Arc<Volume>>>,
    open_files: OpenFiles,
    counts: Mutex<PoolCounts>,
    /// As of the last flush or change of volumes.
    census: Mutex<Census>,
    /// The blocks for which room is kept, in volumes that can still write them.
    preallocated_blocks: AtomicU64,
}

impl Volumes {
    /// Reads the volumes' records from a meta index of `meta_index_pages`.
    pub(crate) fn open(
        roster: Arc<Roster>,
        checkpointer: Arc<Checkpointer>,
        metadata: Arc<Metadata>,
        pages: Arc<IndexPages>,
        (pool, meta_index_pages): (PoolId, u32),
    ) -> Result<Self> {
        let size = IndexSize { length: meta_index_pages, used: meta_index_pages };
        let volumes = Self {
            meta_index: Index::new(&pages, SYSTEM_VOLUME, size),
            roster,
            checkpointer,
            metadata,
            pages,
            all: RwLock::default(),
            open_files: OpenFiles::default(),
            counts: Mutex::default(),
            census: Mutex::default(),
            preallocated_blocks: 0.into(),
        };
        for number in volumes.meta_index.numbers(FileNumber::FIRST, VOLUMES_MAX + SCRATCH_IDS.len())? {
            volumes.load(pool, number)?;
        }
        volumes.take_census();
        Ok(volumes)
    }

    fn load(&self, pool: PoolId, number: FileNumber) -> Result<()> {
        let id = u32::try_from(number.0)
            .map(VolumeId)
            .ok()
            .filter(|&id| id <= VolumeId::MAX || is_scratch(id))
            .ok_or(MALFORMED)?;
        let (record, facts) =
            VolumeRecord::decode(&self.meta_index.get_bytes(number, Part::Record)?.ok_or(MALFORMED)?)?;
        let mut record = record.renumbered(self.meta_index.tier_ranks());
        let is_saved = facts.is_some();
        record.facts = facts.unwrap_or_else(|| {
            let (members, index) = (self.roster.members(), FileId::new(id, FileNumber(0)));
            let stored =
                members.replicas().find_map(|(member, _)| ReplicaFiles::of(member)?.pages(index).ok());
            Facts::of_format_1(
                pool,
                id,
                stored.and_then(|pages| pages.try_into().ok()).unwrap_or(record.index_pages),
            )
        });
        self.install(id, record, self.load_counts(number), is_saved);
        Ok(())
    }

    /// Puts a volume in use whose record was lost. It has yet to be counted.
    pub(crate) fn adopt(&self, id: VolumeId, record: VolumeRecord) {
        self.install(id, record, VolumeCounts::default(), false);
    }

    /// Puts a volume in use, in place of any other with that id.
    fn install(&self, id: VolumeId, record: VolumeRecord, counts: VolumeCounts, is_saved: bool) {
        self.count_preallocated(0, if record.snapshot { 0 } else { record.totals.reserved_blocks });
        let size = IndexSize { length: record.index_pages, used: record.facts.index_pages_used };
        let volume = Volume {
            id,
            index: Index::new(&self.pages, id, size),
            saved: Mutex::new(is_saved.then(|| record.clone())),
            record: Mutex::new(record),
            counts: Mutex::new(counts),
            readers: RwLock::default(),
            origins: OnceLock::new(),
            promised_bytes: 0.into(),
            deleted: false.into(),
        };
        self.count_volume(&volume, 1);
        self.all.write().insert(id, Arc::new(volume));
    }

    pub(crate) fn meta_index(&self) -> &Index {
        &self.meta_index
    }

    pub(crate) fn get(&self, id: VolumeId) -> Result<Arc<Volume>> {
        self.all.read().get(&id).cloned().ok_or(Error::NoVolume(id))
    }

    /// The first volume from `id` on.
    pub(crate) fn first_from(&self, id: VolumeId) -> Option<Arc<Volume>> {
        let all = self.all.read();
        all.range(id..).next().filter(|(id, _)| !is_scratch(**id)).map(|(_, volume)| volume.clone())
    }

    /// In order of id, without the scratch volumes.
    pub(crate) fn all(&self) -> Vec<Arc<Volume>> {
        self.all.read().range(..=VolumeId::MAX).map(|(_, volume)| volume.clone()).collect()
    }

    fn all_with_scratch(&self) -> Vec<Arc<Volume>> {
        self.all.read().values().cloned().collect()
    }

    /// Changes what the sweep owes a volume.
    pub(crate) fn amend_sweep(&self, volume: &Volume, change: impl FnOnce(&mut SweepState)) {
        self.amend_facts(volume, |facts| change(&mut facts.sweep));
    }

    pub(crate) fn amend_facts(&self, volume: &Volume, change: impl FnOnce(&mut Facts)) {
        let mut record = volume.record.lock();
        let before = record.facts.clone();
        change(&mut record.facts);
        if record.facts != before {
            self.checkpointer.touch();
        }
    }

    /// Each volume with its family, in order of id.
    pub(crate) fn families(&self) -> Vec<(VolumeId, VolumeId)> {
        self.all.read().values().map(|volume| (volume.id, volume.with(|record| record.family))).collect()
    }

    /// The other volumes that may share the file with `number` with `volume`, in order.
    pub(crate) fn relatives(&self, volume: &Volume, number: FileNumber) -> Vec<Arc<Volume>> {
        let family = volume.with(|record| record.family);
        let is_related = |record: &VolumeRecord| record.family == family && record.last_file >= number.0;
        let mut all = self.all();
        all.retain(|other| other.id != volume.id && other.with(is_related));
        all
    }

    /// The one `OpenFile` for `id`, whether or not the file exists.
    pub(crate) fn file(&self, id: FileId) -> Result<Arc<OpenFile>> {
        self.open_files.get(id, || self.get(id.volume))
    }

    /// The same, where a file in a volume that does not exist is a file that does not exist.
    pub(crate) fn named_file(&self, id: FileId) -> Result<Arc<OpenFile>> {
        self.file(id)
            .map_err(|error| if matches!(error, Error::NoVolume(_)) { Error::NoFile(id) } else { error })
    }

    pub(crate) fn census(&self) -> Census {
        *self.census.lock()
    }

    fn take_census(&self) {
        let census = Census::of(self.all_with_scratch().iter().map(|volume| volume.with(Clone::clone)));
        *self.census.lock() = census;
    }

    /// Index pages that have changed since the last cut.
    pub(crate) fn dirty_pages(&self) -> u64 {
        self.pages.dirty_pages()
    }

    pub(crate) fn preallocated_blocks(&self) -> u64 {
        self.preallocated_blocks.load(SeqCst)
    }

    fn count_preallocated(&self, old_blocks: u64, new_blocks: u64) {
        if old_blocks != new_blocks {
            let replace = |blocks: u64| Some(blocks.saturating_sub(old_blocks).saturating_add(new_blocks));
            let _ = self.preallocated_blocks.fetch_update(SeqCst, SeqCst, replace);
        }
    }

    /// Hands every changed index page to the metadata store, and returns the meta index's length.
    pub(crate) fn flush(&self, guard: &Exclusive<'_>) -> Result<u32> {
        self.forget_former_placements();
        for volume in self.all_with_scratch() {
            self.save_counts(guard, &volume)?;
            let size = volume.index.flush(guard);
            let record = {
                let mut record = volume.record.lock();
                (record.index_pages, record.facts.index_pages_used) = (size.length, size.used);
                record.clone()
            };
            if volume.saved.lock().replace(record.clone()).as_ref() != Some(&record) {
                let record = record.renumbered(self.meta_index.tier_ids());
                self.meta_index.put(
                    guard,
                    meta_number(volume.id),
                    Part::Record,
                    &(&record, &record.facts),
                )?;
            }
        }
        self.take_census();
        Ok(self.meta_index.flush(guard).length)
    }

    /// Stores a file's new record, or with `None` removes all that the index has of it.
    pub(crate) fn save(
        &self,
        guard: &Changing<'_>,
        file: &OpenFile,
        state: &mut FileState,
        record: Option<Record>,
    ) -> Result<()> {
        if record == state.record {
            return Ok(());
        }
        self.checkpointer.touch();
        self.checkpointer.or_halt(match &record {
            Some(record) => file.index().put_record(guard, file.id.number, record),
            None => {
                self.forget_origins(guard, file).and_then(|()| file.index().remove_all(guard, file.id.number))
            }
        })?;
        let changes = placements::changes(state.record.as_ref(), record.as_ref());
        self.count_changes(&file.volume, file.id.number, &changes);
        let share = |record: &Option<Record>| {
            let totals =
                record.as_ref().map_or_else(Totals::default, |record| record.totals(self.roster.slowest()));
            let directory = record.as_ref().filter(|record| record.file_type == FileType::Metadata);
            (totals, directory.map_or(0, |record| record.data_blocks))
        };
        let ((old, old_pages), (new, new_pages)) = (share(&state.record), share(&record));
        let mut volume = file.volume.record.lock();
        volume.totals.replace(&old, &new);
        volume.facts.directory_pages =
            volume.facts.directory_pages.saturating_sub(old_pages).saturating_add(new_pages);
        volume.last_file = volume.last_file.max(file.id.number.0);
        volume.facts.changed_in = self.checkpointer.numbers().open;
        if !volume.snapshot {
            self.count_preallocated(old.reserved_blocks, new.reserved_blocks);
        }
        state.record = record;
        Ok(())
    }
}
