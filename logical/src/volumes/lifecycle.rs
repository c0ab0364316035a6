//! Making, cloning, freezing and deleting volumes, on every device at once.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use loris_interface::{Error, Module, Result, VolumeId};

use super::{VOLUMES_MAX, Volume, VolumeCounts, VolumeRecord, Volumes, is_scratch, meta_number};
use crate::checkpoint::{Changing, Exclusive, Numbers};
use crate::metadata::{SYSTEM_VOLUME, is_replica_volume};

const ANCESTORS_MAX: usize = 16;

impl Volumes {
    /// Refuses an id that a new volume cannot have.
    pub(crate) fn check_new(&self, id: VolumeId) -> Result<()> {
        if !(VolumeId::FIRST..=VolumeId::MAX).contains(&id) {
            Err(Error::Invalid("volume ids run from 1 to 2^24 - 1"))
        } else if self.get(id).is_ok() {
            Err(Error::VolumeExists(id))
        } else if self.all().len() >= VOLUMES_MAX {
            Err(Error::TooLarge { what: "the number of volumes", limit: VOLUMES_MAX as u64 })
        } else {
            Ok(())
        }
    }

    pub(super) fn on_every_device(&self, call: impl Fn(&dyn Module) -> Result<()>) -> Result<()> {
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
        self.checkpointer
            .or_halt(self.settle(guard).and_then(|()| self.make_on_devices(guard, source, id)))?;
        let mut record = source.map_or(VolumeRecord { family: id, ..VolumeRecord::default() }, |source| {
            source.with(Clone::clone)
        });
        (record.origin, record.snapshot) = (source.map(|source| source.id), false);
        (record.facts.global_id, record.facts.created_s) = (self.checkpointer.random(), Some(now_s));
        // Its own snapshots are yet to be made, and share what it has now.
        (record.facts.sweep.is_ahead, record.facts.sweep.is_followed) = (false, false);
        self.note_descent(&mut record, source);
        let counts =
            source.map_or_else(VolumeCounts::of_empty_volume, |source| source.counts.lock().for_clone());
        self.install(id, record, counts, false);
        self.take_census();
        Ok(())
    }

    /// Hands the devices all that is in memory. A clone shares what they have, so they must have everything.
    pub(super) fn settle(&self, guard: &Exclusive<'_>) -> Result<()> {
        self.flush(guard)?;
        self.metadata.settle(guard, None, &|| self.families()).map(drop)
    }

    pub(super) fn make_on_devices(
        &self,
        guard: &Exclusive<'_>,
        source: Option<&Volume>,
        id: VolumeId,
    ) -> Result<()> {
        let origin = source.map(|source| source.id);
        self.metadata.add_volume(guard, origin, id)?;
        self.on_every_device(|module| match origin {
            Some(origin) => module.clone_volume(origin, id),
            None => module.create_volume(id),
        })?;
        self.roster.members().iter().for_each(|member| member.note_new_volume(id));
        Ok(())
    }

    /// Notes in `record` that its volume is made now, from `source`.
    pub(super) fn note_descent(&self, record: &mut VolumeRecord, source: Option<&Volume>) {
        let Numbers { open, committed } = self.checkpointer.numbers();
        let members = self.roster.members();
        // A device in service may still turn out to have forgotten its last checkpoint.
        let known_to_all = members.iter().filter_map(|member| member.history().1).map(|trust| trust.through);
        let known_to_all = known_to_all.fold(committed.saturating_sub(1), u64::min);
        let mut ancestors = source.map_or_else(Default::default, |source| {
            let (created_in, mut ancestors) =
                source.with(|record| (record.created_in, record.facts.ancestors.clone()));
            ancestors.insert(0, (source.id, created_in));
            ancestors
        });
        ancestors.retain(|&mut (id, _)| !is_scratch(id));
        let oldest = ancestors.iter().position(|&(_, created_in)| created_in <= known_to_all);
        ancestors.truncate(oldest.map_or(ancestors.len(), |oldest| oldest + 1));
        // The oldest is the likeliest to be needed.
        ancestors.drain(..ancestors.len().saturating_sub(ANCESTORS_MAX)).for_each(drop);
        (record.created_in, record.facts.changed_in, record.facts.ancestors) = (open, open, ancestors);
    }

    /// This takes no room.
    pub(crate) fn remove(&self, guard: &Exclusive<'_>, volume: &Arc<Volume>) -> Result<()> {
        let id = volume.id;
        volume.deleted.store(true, SeqCst);
        self.all.write().remove(&id);
        self.count_volume(volume, -1);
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
    /// It has what the pool had in checkpoint number `through`. A volume that has been made since
    /// starts there as a clone of its ancestor.
    pub(crate) fn match_on(&self, _: &Exclusive<'_>, module: &dyn Module, through: u64) -> Result<()> {
        let (mut wanted, present) = (self.all_with_scratch(), module.volumes()?);
        let mut intact: BTreeSet<_> = present.iter().copied().collect();
        // A snapshot that has been put together anew was an ancestor only before that.
        wanted.sort_by_key(|volume| (volume.with(|record| record.created_in), intact.contains(&volume.id)));
        for volume in wanted {
            let ancestor = volume.as_of(through).filter(|ancestor| intact.contains(ancestor));
            if ancestor != Some(volume.id) && intact.remove(&volume.id) {
                module.delete_volume(volume.id)?;
            }
            match ancestor {
                Some(ancestor) if ancestor == volume.id => {}
                Some(ancestor) => module.clone_volume(ancestor, volume.id)?,
                None => module.create_volume(volume.id)?,
            }
        }
        let is_stray = |volume: &&VolumeId| {
            **volume != SYSTEM_VOLUME && !is_replica_volume(**volume) && self.get(**volume).is_err()
        };
        present.iter().filter(is_stray).try_for_each(|&volume| module.delete_volume(volume))
    }
}

impl Volume {
    /// The volume that held what this one started from, as of checkpoint number `through`: itself,
    /// if it had been made by then.
    pub(crate) fn as_of(&self, through: u64) -> Option<VolumeId> {
        self.with(|record| {
            let mut line =
                [(self.id, record.created_in)].into_iter().chain(record.facts.ancestors.iter().copied());
            line.find(|&(_, created_in)| created_in <= through).map(|(id, _)| id)
        })
    }
}
