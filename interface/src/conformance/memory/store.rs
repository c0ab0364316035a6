//! The reference as a [`Store`] and as [`Transactions`].

use std::ops::Range;

use super::{MemoryFiles, injected};
use crate::{
    BLOCK_BYTES, Error, FileId, FileNumber, Intent, LOG_RECORD_BYTES_MAX, Result, Space, Store, Transactions,
    Urgency, VolumeId,
};

impl MemoryFiles {
    /// `cut` and `commit` as one step, so that many threads may sync at once.
    pub(super) fn checkpoint(&self) -> Result<()> {
        let mut state = self.state.lock();
        state.check_running()?;
        let inside = state.transactions.contains(&std::thread::current().id());
        assert!(!inside, "a sync within a transaction");
        state.cut();
        state.commit()
    }
}

impl super::State {
    fn cut(&mut self) {
        assert!(self.cut.replace(self.live.clone()).is_none(), "two checkpoints at once");
        self.changed = false;
    }

    fn commit(&mut self) -> Result<()> {
        let cut = self.cut.take().expect("a commit follows a cut");
        self.check_running()?;
        if self.faults.commits {
            return Err(injected("flush"));
        }
        self.committed = cut;
        self.log.clear();
        self.traffic.commits += 1;
        Ok(())
    }
}

impl Store for MemoryFiles {
    fn next_file(&self, id: VolumeId) -> Result<FileId> {
        let mut state = self.state.lock();
        let volume = state.volume_mut(id)?;
        volume.last_number += 1;
        Ok(FileId::new(id, FileNumber(volume.last_number)))
    }

    fn next_volume(&self) -> Result<VolumeId> {
        let mut state = self.state.lock();
        state.live.last_volume += 1;
        Ok(VolumeId(state.live.last_volume))
    }

    fn freeze_volume(&self, volume: VolumeId) -> Result<()> {
        self.state.lock().volume_mut(volume)?.frozen = true;
        Ok(())
    }

    fn check_writable(&self, volume: VolumeId) -> Result<()> {
        self.state.lock().check_writable(volume)
    }

    fn space(&self, volume: VolumeId) -> Result<Space> {
        let state = self.state.lock();
        Ok(Space {
            total_bytes: state.capacity_bytes,
            available_bytes: state.free_bytes().saturating_sub(state.reserved_bytes),
            files: state.volume(volume)?.files.len() as u64,
        })
    }

    fn reserve(&self, file: FileId, range: Range<u64>) -> Result<()> {
        assert!((range.start | range.end).is_multiple_of(BLOCK_BYTES), "a reservation is of whole blocks");
        let mut state = self.state.lock();
        state.check_writable(file.volume)?;
        let missing_bytes = state.file(file)?.missing_bytes(&range);
        if missing_bytes > 0 {
            state.admit(file.volume, missing_bytes)?;
        }
        state.reserved_bytes += range.end - range.start;
        Ok(())
    }

    fn unreserve(&self, _: VolumeId, bytes: u64) {
        let mut state = self.state.lock();
        state.reserved_bytes = state.reserved_bytes.checked_sub(bytes).expect("no more than was reserved");
    }

    fn admit_metadata(&self, volume: VolumeId, bytes: u64) -> Result<()> {
        self.state.lock().admit(volume, bytes)
    }

    fn reclaim(&self) -> Result<bool> {
        Ok(false)
    }

    fn preallocate(&self, file: FileId, range: Range<u64>) -> Result<()> {
        let mut state = self.state.lock();
        state.admit(file.volume, state.file(file)?.missing_bytes(&range))?;
        state.change(file, |file| file.preallocate(range))
    }

    fn urgency(&self) -> Urgency {
        if self.state.lock().changed { Urgency::Changed } else { Urgency::Clean }
    }

    fn cut(&self) -> Result<()> {
        let mut state = self.state.lock();
        state.check_running()?;
        state.cut();
        Ok(())
    }

    fn commit(&self) -> Result<()> {
        self.reach("commit");
        self.state.lock().commit()
    }

    fn log_covers(&self, _: FileId) -> bool {
        !self.state.lock().faults.log_covers_nothing
    }

    fn log_append(&self, record: &[u8]) -> Result<()> {
        self.reach("log_append");
        let mut state = self.state.lock();
        assert!(state.cut.is_none(), "a log record between cut and commit");
        assert!(record.len() <= LOG_RECORD_BYTES_MAX, "a log record over the limit");
        state.check_running()?;
        if state.faults.log_appends {
            return Err(injected("write"));
        }
        state.log.push(record.to_vec());
        state.traffic.log_appends += 1;
        state.traffic.logged_bytes += record.len() as u64;
        Ok(())
    }

    fn log_replay(&self, visit: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let log = self.state.lock().log.clone();
        log.iter().try_for_each(|record| visit(record))
    }

    fn halt(&self, reason: &str) {
        self.state.lock().halted.get_or_insert_with(|| reason.into());
    }
}

/// Transactions are checked but not isolated: a sync keeps what other threads have half done.
impl Transactions for MemoryFiles {
    fn begin(&self, intent: Intent) -> Result<()> {
        let mut state = self.state.lock();
        let thread = std::thread::current().id();
        assert!(!state.transactions.contains(&thread), "a transaction within a transaction");
        match intent {
            Intent::Write(file, range) if range.end > crate::FILE_BYTES_MAX => {
                state.file(file)?;
                Err(Error::TooLarge { what: "the file's size", limit: crate::FILE_BYTES_MAX })
            }
            Intent::Write(file, range) => state.admit(file.volume, state.file(file)?.missing_bytes(&range)),
            Intent::Add(volume, bytes) => state.admit(volume, bytes.saturating_add(BLOCK_BYTES)),
            Intent::Update(FileId { volume, .. })
            | Intent::Remap(FileId { volume, .. })
            | Intent::Remove(volume) => state.check_writable(volume),
            Intent::Exclusive | Intent::AddVolume { .. } => state.check_running(),
        }?;
        state.transactions.push(thread);
        Ok(())
    }

    fn end(&self) {
        let transactions = &mut self.state.lock().transactions;
        let own = transactions.iter().position(|thread| *thread == std::thread::current().id());
        transactions.swap_remove(own.expect("an open transaction"));
    }

    fn depend_on_data(&self, _: FileId) {}

    fn sync_all(&self) -> Result<()> {
        self.checkpoint()
    }

    fn next_file(&self, volume: VolumeId) -> Result<FileId> {
        Store::next_file(self, volume)
    }

    fn next_volume(&self) -> Result<VolumeId> {
        Store::next_volume(self)
    }

    fn freeze_volume(&self, volume: VolumeId) -> Result<()> {
        Store::freeze_volume(self, volume)
    }

    fn check_writable(&self, volume: VolumeId) -> Result<()> {
        Store::check_writable(self, volume)
    }

    fn space(&self, volume: VolumeId) -> Result<Space> {
        Store::space(self, volume)
    }

    fn preallocate(&self, file: FileId, range: Range<u64>) -> Result<()> {
        Store::preallocate(self, file, range)
    }

    fn halt(&self, reason: &str) {
        Store::halt(self, reason);
    }
}
