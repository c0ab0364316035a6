//! Volumes: their records in the meta index, and their making, cloning and deleting.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use loris_interface::{Error, FileId, FileNumber, Module, Result, VolumeId};
use parking_lot::Mutex;

use crate::Pool;
use crate::index::record::{Record, Totals, VolumeRecord};
use crate::index::{Index, MALFORMED, Part};
use crate::open_files::{FileState, OpenFile};

/// Every volume's record is kept in memory.
const VOLUMES_MAX: usize = 10_000;

pub(crate) struct Volume {
    pub(crate) id: VolumeId,
    pub(crate) index: Index,
    pub(crate) record: Mutex<VolumeRecord>,
    /// The record as the meta index has it.
    saved: Mutex<Option<VolumeRecord>>,
    /// Promised to writes that the cache still holds.
    pub(crate) promised_bytes: AtomicU64,
    deleted: AtomicBool,
}

impl Volume {
    pub(crate) fn check_alive(&self) -> Result<()> {
        if self.deleted.load(SeqCst) { Err(Error::NoVolume(self.id)) } else { Ok(()) }
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        self.check_alive()?;
        if self.record.lock().snapshot { Err(Error::Snapshot(self.id)) } else { Ok(()) }
    }
}

fn meta_number(volume: VolumeId) -> FileNumber {
    FileNumber(volume.0.into())
}

impl Pool {
    pub(crate) fn volume(&self, id: VolumeId) -> Result<Arc<Volume>> {
        self.volumes.read().get(&id).cloned().ok_or(Error::NoVolume(id))
    }

    pub(crate) fn all_volumes(&self) -> Vec<Arc<Volume>> {
        self.volumes.read().values().cloned().collect()
    }

    /// The other volumes that may share blocks with `volume`, in order.
    pub(crate) fn relatives(&self, volume: &Volume) -> Vec<Arc<Volume>> {
        let family = volume.record.lock().family;
        let volumes = self.volumes.read();
        volumes
            .values()
            .filter(|other| other.id != volume.id && other.record.lock().family == family)
            .cloned()
            .collect()
    }

    fn install_volume(&self, id: VolumeId, record: VolumeRecord, saved: Option<VolumeRecord>) {
        self.outstanding.preallocated(0, if record.snapshot { 0 } else { record.totals.reserved_blocks });
        let index = Index::new(&self.shelf, id, record.index_pages);
        let (record, saved) = (Mutex::new(record), Mutex::new(saved));
        let volume = Volume { id, index, record, saved, promised_bytes: 0.into(), deleted: false.into() };
        self.volumes.write().insert(id, Arc::new(volume));
    }

    pub(crate) fn load_volumes(&self) -> Result<()> {
        for number in self.meta_index.numbers(FileNumber::FIRST, VOLUMES_MAX)? {
            let id = u32::try_from(number.0).map(VolumeId).map_err(|_| MALFORMED)?;
            let record: VolumeRecord = self.meta_index.get(number, Part::Record)?.ok_or(MALFORMED)?;
            self.install_volume(id, record.clone(), Some(record));
        }
        Ok(())
    }

    /// Hands every changed index page to the metadata store, and returns the meta index's length.
    /// The caller holds the gate alone.
    pub(crate) fn flush_indexes(&self) -> Result<u32> {
        for volume in self.all_volumes() {
            let index_pages = volume.index.flush()?;
            let record = {
                let mut record = volume.record.lock();
                record.index_pages = index_pages;
                record.clone()
            };
            if volume.saved.lock().replace(record.clone()).as_ref() != Some(&record) {
                self.meta_index.put(meta_number(volume.id), Part::Record, &record)?;
            }
        }
        self.save_catalog()?;
        self.meta_index.flush()
    }

    /// Stores a file's new record, or with `None` removes all that the index has of it.
    pub(crate) fn save(&self, file: &OpenFile, state: &mut FileState, record: Option<Record>) -> Result<()> {
        if record == state.record {
            return Ok(());
        }
        self.touch();
        self.or_halt(match &record {
            Some(record) => file.index().put(file.id.number, Part::Record, record),
            None => file.index().remove_all(file.id.number),
        })?;
        let totals = |record: &Option<Record>| {
            record.as_ref().map_or_else(Totals::default, |record| record.totals(self.slowest()))
        };
        let (old, new) = (totals(&state.record), totals(&record));
        let mut volume = file.volume.record.lock();
        volume.totals.replace(&old, &new);
        volume.last_file = volume.last_file.max(file.id.number.0);
        self.outstanding.preallocated(old.reserved_blocks, new.reserved_blocks);
        state.record = record;
        Ok(())
    }

    fn on_every_device(&self, call: impl Fn(&dyn Module) -> Result<()>) -> Result<()> {
        self.touch();
        self.or_halt(
            self.members().online().try_for_each(|(member, module)| member.must_follow(call(module))),
        )
    }

    /// Makes `target`, empty or as a clone.
    pub(crate) fn add_volume(&self, source: Option<VolumeId>, target: VolumeId) -> Result<()> {
        let _gate = self.gate.write();
        self.check_running()?;
        let source = source.map(|source| self.volume(source)).transpose()?;
        if !(VolumeId::FIRST..=VolumeId::MAX).contains(&target) {
            return Err(Error::Invalid("volume ids run from 1 to 2^24 - 1"));
        } else if self.volume(target).is_ok() {
            return Err(Error::VolumeExists(target));
        } else if self.volumes.read().len() >= VOLUMES_MAX {
            return Err(Error::TooLarge { what: "the number of volumes", limit: VOLUMES_MAX as u64 });
        }
        self.admit_metadata_bytes(64 << 10)?;
        let record = match source {
            None => {
                self.on_every_device(|module| module.create_volume(target))?;
                VolumeRecord { family: target, ..VolumeRecord::default() }
            }
            Some(source) => {
                self.or_halt(self.flush_indexes().and_then(|_| self.catch_up()))?;
                self.on_every_device(|module| module.clone_volume(source.id, target))?;
                VolumeRecord { origin: Some(source.id), snapshot: false, ..source.record.lock().clone() }
            }
        };
        let created_in = self.flags.open_number.load(SeqCst);
        self.install_volume(target, VolumeRecord { created_in, ..record }, None);
        self.note_volume_id(target);
        Ok(())
    }

    pub(crate) fn remove_volume(&self, id: VolumeId) -> Result<()> {
        let _gate = self.gate.write();
        self.check_running()?;
        let volume = self.volume(id)?;
        // So that the backlog names nothing in it.
        self.or_halt(self.catch_up())?;
        self.make_snapshot(&volume);
        volume.deleted.store(true, SeqCst);
        self.volumes.write().remove(&id);
        self.open_files.forget_volume(id);
        self.outstanding.unpromise(&volume, u64::MAX);
        self.forget_volume(id);
        self.or_halt(self.meta_index.remove_all(meta_number(id)))?;
        self.on_every_device(|module| module.delete_volume(id))?;
        self.options.clock.ring();
        Ok(())
    }

    /// The caller holds the gate.
    pub(crate) fn make_snapshot(&self, volume: &Volume) {
        let mut record = volume.record.lock();
        if !std::mem::replace(&mut record.snapshot, true) {
            // Nothing will be written there, so no room is kept for it.
            self.outstanding.preallocated(record.totals.reserved_blocks, 0);
            self.tiering.invalidate();
            self.touch();
        }
    }

    /// Limits the allocated bytes of a volume's files, or lifts the limit.
    pub fn set_quota(&self, volume: VolumeId, quota_bytes: Option<u64>) -> Result<()> {
        let _gate = self.enter()?;
        self.volume(volume)?.record.lock().quota_bytes = quota_bytes;
        self.touch();
        Ok(())
    }

    /// Up to `limit` files of `volume`, from `start` on, in order.
    pub fn files(&self, volume: VolumeId, start: FileNumber, limit: usize) -> Result<Vec<FileId>> {
        let numbers = self.volume(volume)?.index.numbers(start, limit)?;
        Ok(numbers.into_iter().map(|number| FileId::new(volume, number)).collect())
    }
}
