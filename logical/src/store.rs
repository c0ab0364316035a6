//! The pool as the cache sees it.

use std::ops::Range;

use loris_interface::{Error, FileId, FileNumber, Result, Space, Store, Urgency, VolumeId};

use crate::Pool;

impl Store for Pool {
    fn next_file(&self, volume: VolumeId) -> Result<FileId> {
        let volume = self.volume(volume)?;
        let mut record = volume.record.lock();
        if record.last_file >= FileNumber::MAX.0 {
            return Err(Error::TooLarge {
                what: "the number of files ever made in a volume",
                limit: FileNumber::MAX.0,
            });
        }
        record.last_file += 1;
        Ok(FileId::new(volume.id, FileNumber(record.last_file)))
    }

    fn next_volume(&self) -> Result<VolumeId> {
        let next = VolumeId(self.catalog().last_volume.0.saturating_add(1));
        if next > VolumeId::MAX {
            return Err(Error::TooLarge {
                what: "the number of volumes ever made",
                limit: VolumeId::MAX.0.into(),
            });
        }
        self.note_volume_id(next);
        Ok(next)
    }

    fn freeze_volume(&self, volume: VolumeId) -> Result<()> {
        let _gate = self.enter()?;
        self.make_snapshot(&*self.volume(volume)?);
        Ok(())
    }

    fn check_writable(&self, volume: VolumeId) -> Result<()> {
        self.check_running()?;
        self.volume(volume)?.check_writable()
    }

    fn admit_change(&self, volume: VolumeId) -> Result<()> {
        self.check_running()?;
        let volume = self.volume(volume)?;
        volume.check_writable()?;
        self.admit_rewrite(&volume)
    }

    fn space(&self, volume: VolumeId) -> Result<Space> {
        self.volume_space(volume)
    }

    fn reserve(&self, file: FileId, range: Range<u64>) -> Result<()> {
        self.promise(file, range)
    }

    fn unreserve(&self, volume: VolumeId, bytes: u64) {
        if let Ok(volume) = self.volume(volume) {
            self.outstanding.unpromise(&volume, bytes);
        }
    }

    fn admit_metadata(&self, volume: VolumeId, bytes: u64) -> Result<()> {
        self.check_running()?;
        let volume = self.volume(volume)?;
        volume.check_writable()?;
        Self::check_quota(&volume, 0)?;
        self.admit_metadata_bytes(bytes)
    }

    fn reclaim(&self) -> Result<bool> {
        self.reclaim_space()
    }

    fn preallocate(&self, file: FileId, range: Range<u64>) -> Result<()> {
        self.change(file, |file, state| self.keep_room(file, state, range))
    }

    fn urgency(&self) -> Urgency {
        self.checkpoint_urgency()
    }

    fn cut(&self) -> Result<()> {
        self.cut_checkpoint(false)
    }

    fn commit(&self) -> Result<()> {
        self.commit_checkpoint()
    }

    fn log_covers(&self, file: FileId) -> bool {
        self.log_is_enough_for(file).unwrap_or(false)
    }

    fn log_append(&self, record: &[u8]) -> Result<()> {
        self.append_to_log(record)
    }

    fn log_replay(&self, visit: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.replay_log(visit)
    }

    fn halt(&self, reason: &str) {
        // The caller reports its own trouble, and may have none: a read-only mount ends up here too.
        self.halted.get_or_init(|| reason.into());
    }
}
