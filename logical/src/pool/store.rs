//! The pool as the cache sees it.

use std::ops::Range;
use std::sync::Arc;

use loris_interface::{Error, FileId, FileType, Intent, Result, Space, Store, Urgency, VolumeId};

use super::Pool;
use crate::base::Base;
use crate::index::ranges::blocks_of;
use crate::ledger::{Depth, Reservation};
use crate::saver::Log;
use crate::volumes::Volume;

impl Pool {
    fn writable_volume(&self, volume: VolumeId) -> Result<Arc<Volume>> {
        self.base.checkpointer.check_running()?;
        let volume = self.base.volumes.get(volume)?;
        volume.check_writable().map(|()| volume)
    }

    fn reserve_metadata(&self, volume: VolumeId, depth: Depth, bytes: u64) -> Result<Reservation<'_>> {
        let volume = self.writable_volume(volume)?;
        if depth == Depth::Growth {
            self.base.ledger.check_quota(&volume, 0)?;
        }
        self.base.ledger.reserve(depth, bytes)
    }

    fn log_is_enough_for(&self, file: FileId) -> Result<bool> {
        let Base { checkpointer, catalog, volumes, inheritance, .. } = &self.base;
        let copies = checkpointer.log_members().len();
        if copies > catalog.tolerance().into() {
            return Ok(true);
        }
        let file = volumes.file(file)?;
        let is_data = file.state.read().record()?.file_type == FileType::Data;
        Ok(is_data && copies > inheritance.of(&file)?.redundancy.tolerance().into())
    }
}

impl Store for Pool {
    fn next_file(&self, volume: VolumeId) -> Result<FileId> {
        self.base.volumes.get(volume)?.next_file()
    }

    fn next_volume(&self) -> Result<VolumeId> {
        let next = VolumeId(self.base.catalog.get().last_volume.0.saturating_add(1));
        if next > VolumeId::MAX {
            return Err(Error::TooLarge {
                what: "the number of volumes ever made",
                limit: VolumeId::MAX.0.into(),
            });
        }
        self.base.catalog.note_volume_id(next);
        Ok(next)
    }

    fn freeze_volume(&self, volume: VolumeId) -> Result<()> {
        let Base { checkpointer, volumes, inheritance, .. } = &self.base;
        volumes.freeze(&checkpointer.enter()?, &*volumes.get(volume)?);
        inheritance.invalidate();
        Ok(())
    }

    fn check_writable(&self, volume: VolumeId) -> Result<()> {
        self.writable_volume(volume).map(drop)
    }

    fn admit_change(&self, volume: VolumeId) -> Result<()> {
        self.reserve_metadata(volume, Depth::Rewrite, 0).map(drop)
    }

    fn admit(&self, intent: &Intent, unwritten_bytes: u64) -> Result<u64> {
        let Base { checkpointer, volumes, ledger, .. } = &self.base;
        ledger.note_unwritten(unwritten_bytes);
        let (volume, depth, bytes) = match *intent {
            Intent::Add(volume, bytes) => (volume, Depth::Growth, bytes),
            Intent::Remap(file) => (file.volume, Depth::Remap, 0),
            // What a write adds is reserved with its data.
            Intent::Update(file) | Intent::Write(file, _) => (file.volume, Depth::Rewrite, 0),
            Intent::Remove(volume) => (volume, Depth::Removal, 0),
            Intent::AddVolume { source, writable } => {
                checkpointer.check_running()?;
                let source = source.map(|source| volumes.get(source)).transpose()?;
                return ledger.admit_volume(source.as_deref(), writable).map(|()| 0);
            }
            _ => return Ok(0),
        };
        self.reserve_metadata(volume, depth, bytes).map(Reservation::keep)
    }

    fn discharge(&self, admitted: u64, unwritten_bytes: u64) {
        self.base.ledger.note_unwritten(unwritten_bytes);
        self.base.ledger.unreserve_pages(admitted);
    }

    fn space(&self, volume: VolumeId) -> Result<Space> {
        Ok(self.base.ledger.space(&*self.base.volumes.get(volume)?, self.base.catalog.redundancy()))
    }

    fn reserve(&self, file: FileId, range: Range<u64>) -> Result<()> {
        let Base { checkpointer, volumes, inheritance, ledger, .. } = &self.base;
        checkpointer.check_running()?;
        let file = volumes.file(file)?;
        file.volume.check_writable()?;
        // A write-back that met a lost page could only halt the pool.
        file.index().check_ranges(file.id.number, &blocks_of(&range))?;
        ledger.promise(&file, blocks_of(&range), inheritance.of(&file)?.redundancy)
    }

    fn unreserve(&self, volume: VolumeId, bytes: u64) {
        if let Ok(volume) = self.base.volumes.get(volume) {
            self.base.ledger.unpromise(&volume, bytes);
        }
    }

    fn admit_metadata(&self, volume: VolumeId, bytes: u64) -> Result<()> {
        self.reserve_metadata(volume, Depth::Growth, bytes).map(drop)
    }

    fn reclaim(&self) -> Result<bool> {
        self.reclaimer.reclaim()
    }

    fn preallocate(&self, file: FileId, range: Range<u64>) -> Result<()> {
        self.edit(file, |edit| edit.preallocate(range))
    }

    fn urgency(&self) -> Urgency {
        self.saver.urgency()
    }

    fn cut(&self) -> Result<()> {
        self.saver.cut(Log::Emptied)
    }

    fn commit(&self) -> Result<()> {
        self.saver.commit()
    }

    fn log_covers(&self, file: FileId) -> bool {
        self.log_is_enough_for(file).unwrap_or(false)
    }

    fn admit_replay(&self, data_bytes: u64) -> bool {
        self.base.ledger.admit_replay(&self.base.checkpointer.log_members(), data_bytes)
    }

    fn log_append(&self, record: &[u8]) -> Result<()> {
        self.base.checkpointer.note_logging();
        self.base.checkpointer.append_to_log(record)
    }

    fn log_replay(&self, visit: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let Base { checkpointer, ledger, warnings, .. } = &self.base;
        match ledger.replay(|| checkpointer.replay_log(visit))? {
            Some(damage) if self.degraded => {
                warnings.add(format!(
                    "the intent log breaks off, and what was synced after that point is lost: {damage}"
                ));
                checkpointer.touch();
                Ok(())
            }
            damage => damage.map_or(Ok(()), Err),
        }
    }

    fn halt(&self, reason: &str) {
        // The caller reports its own trouble, and may have none: a read-only mount ends up here too.
        self.base.checkpointer.stop_quietly(reason);
    }
}
