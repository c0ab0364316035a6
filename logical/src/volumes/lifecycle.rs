//! Making, cloning, freezing and deleting volumes, on every device at once.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use loris_interface::{Error, Module, Result, VolumeId};

use super::{Facts, VOLUMES_MAX, Volume, VolumeRecord, Volumes, meta_number};
use crate::checkpoint::{Changing, Exclusive};
use crate::metadata::{SYSTEM_VOLUME, is_replica_volume};

impl Volumes {
    /// Refuses an id that a new volume cannot have.
    pub(crate) fn check_new(&self, id: VolumeId) -> Result<()> {
        if !(VolumeId::FIRST..=VolumeId::MAX).contains(&id) {
            Err(Error::Invalid("volume ids run from 1 to 2^24 - 1"))
        } else if self.get(id).is_ok() {
            Err(Error::VolumeExists(id))
        } else if self.all.read().len() >= VOLUMES_MAX {
            Err(Error::TooLarge { what: "the number of volumes", limit: VOLUMES_MAX as u64 })
        } else {
            Ok(())
        }
    }

    fn on_every_device(&self, call: impl Fn(&dyn Module) -> Result<()>) -> Result<()> {
        self.checkpointer.touch();
        self.roster.members().online().try_for_each(|(member, module)| member.must_follow(call(module)))
    }

    /// Makes `id`, empty or as a clone of `source`. The id has been checked, and the ledger asked.
    pub(crate) fn add(
        &self,
        guard: &Exclusive<'_>,
        source: Option<&Volume>,
        id: VolumeId,
        now_s: i64,
    ) -> Result<()> {
        let origin = source.map(|source| source.id);
        let make = || {
            // A clone shares what the devices have, so they must have everything.
            self.flush(guard)?;
            self.metadata.settle(guard, None, &|| self.families())?;
            self.metadata.add_volume(guard, origin, id)?;
            self.on_every_device(|module| match origin {
                Some(origin) => module.clone_volume(origin, id),
                None => module.create_volume(id),
            })
        };
        self.checkpointer.or_halt(make())?;
        let record = source.map_or(VolumeRecord { family: id, ..VolumeRecord::default() }, |source| {
            source.with(Clone::clone)
        });
        let facts = Facts { global_id: self.checkpointer.random(), created_s: Some(now_s), ..record.facts };
        let created_in = self.checkpointer.numbers().open;
        self.install(id, VolumeRecord { origin, snapshot: false, created_in, facts, ..record }, None);
        self.take_census();
        Ok(())
    }

    /// This takes no room.
    pub(crate) fn remove(&self, guard: &Exclusive<'_>, volume: &Arc<Volume>) -> Result<()> {
        let id = volume.id;
        volume.deleted.store(true, SeqCst);
        self.all.write().remove(&id);
        self.freeze(guard, volume);
        self.take_census();
        self.open_files.forget_volume(id);
        volume.index.abandon(guard);
        let remove = || {
            self.meta_index.remove_all(guard, meta_number(id))?;
            self.metadata.remove_volume(guard, id)?;
            self.on_every_device(|module| module.delete_volume(id))
        };
        self.checkpointer.or_halt(remove())
    }

    /// Makes `volume` a read-only snapshot.
    pub(crate) fn freeze(&self, _: &Changing<'_>, volume: &Volume) {
        let mut record = volume.record.lock();
        if !std::mem::replace(&mut record.snapshot, true) {
            // Nothing will be written there, so no room is kept for it.
            self.count_preallocated(record.totals.reserved_blocks, 0);
            drop(record);
            self.take_census();
            self.checkpointer.touch();
        }
    }

    pub(crate) fn set_quota(&self, _: &Changing<'_>, volume: &Volume, quota_bytes: Option<u64>) {
        volume.record.lock().quota_bytes = quota_bytes;
        self.checkpointer.touch();
    }

    /// Gives a module that is about to enter service the pool's volumes for file data, and no others.
    pub(crate) fn match_on(&self, _: &Exclusive<'_>, module: &dyn Module) -> Result<()> {
        let wanted: Vec<_> = self.all.read().keys().copied().collect();
        let present = module.volumes()?;
        let is_stray = |volume: &&VolumeId| {
            **volume != SYSTEM_VOLUME && !is_replica_volume(**volume) && wanted.binary_search(volume).is_err()
        };
        present.iter().filter(is_stray).try_for_each(|&volume| module.delete_volume(volume))?;
        let mut lacking = wanted.iter().filter(|volume| present.binary_search(volume).is_err());
        lacking.try_for_each(|&volume| module.create_volume(volume))
    }
}
