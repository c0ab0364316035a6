//! Scratch volumes: clones that no user sees, in which a snapshot is put together anew.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use loris_interface::{FileId, Result, VolumeId};

use super::{Facts, OpenFile, Volume, VolumeRecord, Volumes};
use crate::checkpoint::Exclusive;
use crate::index::placements::{Placement, Safety};
use crate::members::{Leaving, Member};

/// Above the ids of all other volumes.
pub(crate) const SCRATCH_IDS: [VolumeId; 3] =
    [VolumeId(VolumeId::MAX.0 + 1), VolumeId(VolumeId::MAX.0 + 2), VolumeId(VolumeId::MAX.0 + 3)];
/// The one in which a snapshot is put together. The others never change.
pub(crate) const DRAFT_ID: VolumeId = SCRATCH_IDS[0];
/// How long a replacement waits for the reads that are under way.
const READERS_WAIT: Duration = Duration::from_millis(200);

pub(crate) fn is_scratch(volume: VolumeId) -> bool {
    SCRATCH_IDS.contains(&volume)
}

impl Volumes {
    /// Runs `read` on a file, without the gate. Its volume is not replaced meanwhile.
    pub(crate) fn reading<T>(&self, id: FileId, read: impl FnOnce(&OpenFile) -> Result<T>) -> Result<T> {
        loop {
            let file = self.named_file(id)?;
            let readers = file.volume.with(|record| record.snapshot).then(|| file.volume.readers.read());
            if readers.is_none() || file.volume.check_alive().is_ok() || self.get(id.volume).is_err() {
                return read(&file);
            }
        }
    }

    /// Whether the devices allow the snapshots of `volume` to be put together anew. One that may
    /// come back would miss it, and one that has failed could no longer be read for them.
    pub(crate) fn can_replace_snapshots(&self, volume: &Volume) -> bool {
        let members = self.roster.members();
        let is_needed = |member: &Member| {
            let is_lost_without = |placement: &Placement| {
                placement.names(member.id) && placement.safety(&members, 0) == Safety::Lost
            };
            member.module.is_some() && self.with_counts(|counts| counts.now.blocks(is_lost_without) > 0)
        };
        let mut absent = members.iter().filter(|member| member.online().is_none());
        volume.placements().is_some()
            && absent.all(|member| member.leaving() == Some(Leaving::Abandoned) && !is_needed(member))
    }

    /// Makes a scratch volume as a clone of `source`. The ledger has been asked.
    pub(crate) fn add_scratch(
        &self,
        guard: &Exclusive<'_>,
        source: &Volume,
        id: VolumeId,
    ) -> Result<Arc<Volume>> {
        source.check_alive()?;
        self.add(guard, Some(source), id, 0)?;
        let scratch = self.get(id)?;
        self.freeze(guard, &scratch);
        Ok(scratch)
    }

    /// Makes `snapshot` a clone of `scratch`, which has the same files, and returns it as it is then.
    /// `None`, with nothing changed, if it is being read. `admit` takes the gate and asks the ledger.
    pub(crate) fn replace<'a>(
        &self,
        snapshot: &Volume,
        scratch: &Volume,
        admit: impl FnOnce() -> Result<Exclusive<'a>>,
    ) -> Result<Option<Arc<Volume>>> {
        let Some(_readers) = snapshot.readers.try_write_for(READERS_WAIT) else { return Ok(None) };
        let (guard, id) = (&admit()?, snapshot.id);
        snapshot.check_alive()?;
        // A device that missed this would have the snapshot in its old form, which is of no use.
        let (members, placements) = (self.roster.members(), scratch.placements().unwrap_or_default());
        for member in members.iter() {
            let is_needed = placements.iter().any(|(placement, _)| placement.depends_on(member.id, &members));
            member.note_reliance(u8::from(!is_needed));
        }
        let swap = || {
            self.settle(guard)?;
            self.metadata.remove_volume(guard, id)?;
            self.on_every_device(|module| module.delete_volume(id))?;
            self.make_on_devices(guard, Some(scratch), id)
        };
        self.checkpointer.or_halt(swap())?;
        let (old, new) = (snapshot.with(Clone::clone), scratch.with(Clone::clone));
        let Facts { index_pages_used, directory_pages, .. } = new.facts;
        let facts = Facts { index_pages_used, directory_pages, ..old.facts.clone() };
        let mut record = VolumeRecord { index_pages: new.index_pages, totals: new.totals, facts, ..old };
        self.note_descent(&mut record, Some(scratch));
        snapshot.deleted.store(true, SeqCst);
        self.count_volume(snapshot, -1);
        let counts = scratch.counts.lock().for_clone();
        self.install(id, record, counts, false);
        self.open_files.forget_volume(id);
        self.take_census();
        self.get(id).map(Some)
    }
}
