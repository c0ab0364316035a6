//! The cache as [`Files`] and [`Transactions`], with the calls that go straight to the store.

use std::ops::Range;

use loris_interface::{
    Error, FILE_BYTES_MAX, FileId, FileStat, Files, Intent, NewFile, Result, Space, Transactions, VolumeId,
};

use crate::Cache;
use crate::blocks::{EVERYTHING, around, overlap};
use crate::log::Change;
use crate::memory::Slot;

/// What a new file adds to the indexes, roughly.
const NEW_FILE_BYTES: u64 = 512;

impl Cache {
    /// Runs a change of `slot`'s file in the store, with write-back kept out.
    fn change(&self, intent: Intent, file: FileId, change: impl FnOnce(&Slot) -> Result<()>) -> Result<()> {
        self.within(intent, || {
            let slot = self.table.slot(file);
            let _changing = slot.changing.lock();
            change(&slot)
        })
    }

    /// Forgets a file that the store has deleted or replaced.
    fn reset(&self, slot: &Slot, stat: Option<FileStat>) {
        let mut state = self.table.lock(slot);
        state.reset(stat);
        state.attributes.clear();
        self.release(&mut state, EVERYTHING);
    }

    /// Runs a change of volumes, which must see all that was written and which no record can express.
    fn change_volumes(&self, change: impl FnOnce() -> Result<()>) -> Result<()> {
        self.within(Intent::Exclusive, || {
            self.write_back_all()?;
            change()?;
            let mut journal = self.journal.lock();
            journal.touch(&*self.clock);
            journal.give_up();
            Ok(())
        })
    }
}

impl Files for Cache {
    fn create(&self, file: FileId, new: &NewFile) -> Result<()> {
        self.change(Intent::Add(file.volume, NEW_FILE_BYTES), file, |slot| {
            self.store.create(file, new)?;
            self.reset(slot, Some(FileStat { file_type: new.file_type, size: 0, allocated_bytes: 0 }));
            self.note(file, Change::Created(new));
            Ok(())
        })
    }

    fn delete(&self, file: FileId) -> Result<()> {
        self.change(Intent::Remove(file.volume), file, |slot| {
            self.store.delete(file)?;
            self.reset(slot, None);
            self.note(file, Change::Deleted);
            Ok(())
        })?;
        if let Some(slot) = self.table.find(file) {
            self.table.forget(slot);
        }
        Ok(())
    }

    fn stat(&self, file: FileId) -> Result<FileStat> {
        self.stat_file(file)
    }

    fn read(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.read_file(file, offset, buffer)
    }

    fn write(&self, file: FileId, offset: u64, data: &[u8]) -> Result<()> {
        self.write_file(file, offset, data)
    }

    fn truncate(&self, file: FileId, size: u64) -> Result<()> {
        self.change(Intent::Update(file), file, |slot| {
            let (state, file_type) = self.load(slot)?;
            let (old_size, stored_size) = (state.size, state.stored_size);
            drop(state);
            if (stored_size..old_size).contains(&size) {
                // The store must see the file shrink, to give up what is preallocated beyond.
                self.store.truncate(file, old_size)?;
                self.table.lock(slot).stored_size = old_size;
            }
            self.store.truncate(file, size)?;
            let mut state = self.table.lock(slot);
            let gone = size..FILE_BYTES_MAX;
            state.punch(gone.clone());
            (state.size, state.stored_size) = (size, size);
            self.release(&mut state, around(&gone));
            drop(state);
            self.note(file, Change::Resized { size, shrunk: size <= old_size, file_type });
            Ok(())
        })
    }

    fn punch(&self, file: FileId, range: Range<u64>) -> Result<()> {
        self.change(Intent::Remap(file), file, |slot| {
            let file_type = self.load(slot)?.1;
            self.store.punch(file, range.clone())?;
            let range = overlap(&range, &EVERYTHING);
            if !range.is_empty() {
                let mut state = self.table.lock(slot);
                state.punch(range.clone());
                self.release(&mut state, around(&range));
                drop(state);
                self.note(file, Change::Punched(range, file_type));
            }
            Ok(())
        })
    }

    fn next_data(&self, file: FileId, range: Range<u64>) -> Result<Option<Range<u64>>> {
        self.find_data(file, range)
    }

    fn attribute(&self, file: FileId, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.read_attribute(file, key)
    }

    fn set_attribute(&self, file: FileId, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.write_attribute(file, key, value)
    }

    fn attribute_keys(&self, file: FileId, prefix: &[u8]) -> Result<Vec<Vec<u8>>> {
        self.store.attribute_keys(file, prefix)
    }

    fn clone_range(&self, source: FileId, range: Range<u64>, target: FileId, offset: u64) -> Result<()> {
        self.within(Intent::Remap(target), || {
            self.write_back(source)?;
            self.write_back(target)?;
            self.change(Intent::Remap(target), target, |slot| {
                let outcome = self.store.clone_range(source, range, target, offset);
                // Any other failure may have come part of the way.
                if !matches!(outcome, Err(Error::Invalid(_) | Error::NoFile(_) | Error::TooLarge { .. })) {
                    let stat = self.store.stat(target).ok();
                    self.reset(slot, stat);
                    self.note(target, Change::Inexpressible);
                }
                outcome
            })
        })
    }

    fn sync(&self, file: FileId) -> Result<()> {
        self.sync_file(file)
    }

    fn create_volume(&self, volume: VolumeId) -> Result<()> {
        self.change_volumes(|| self.store.create_volume(volume))
    }

    fn clone_volume(&self, source: VolumeId, target: VolumeId) -> Result<()> {
        self.change_volumes(|| self.store.clone_volume(source, target))
    }

    fn delete_volume(&self, volume: VolumeId) -> Result<()> {
        self.change_volumes(|| self.store.delete_volume(volume))?;
        for slot in self.table.slots().into_iter().filter(|slot| slot.file.volume == volume) {
            self.reset(&slot, None);
            self.table.forget(slot);
        }
        Ok(())
    }
}

impl Transactions for Cache {
    fn begin(&self, intent: Intent) -> Result<()> {
        self.begin_transaction(intent)
    }

    fn end(&self) {
        self.end_transaction();
    }

    fn depend_on_data(&self, file: FileId) {
        self.note(file, Change::DependedOn);
    }

    fn sync_all(&self) -> Result<()> {
        self.checkpoint()
    }

    fn next_file(&self, volume: VolumeId) -> Result<FileId> {
        self.store.next_file(volume)
    }

    fn next_volume(&self) -> Result<VolumeId> {
        self.store.next_volume()
    }

    fn freeze_volume(&self, volume: VolumeId) -> Result<()> {
        self.change_volumes(|| self.store.freeze_volume(volume))
    }

    fn check_writable(&self, volume: VolumeId) -> Result<()> {
        self.check_running()?;
        self.store.check_writable(volume)
    }

    fn space(&self, volume: VolumeId) -> Result<Space> {
        self.store.space(volume)
    }

    fn preallocate(&self, file: FileId, range: Range<u64>) -> Result<()> {
        let attempt = || {
            self.change(Intent::Remap(file), file, |slot| {
                self.store.preallocate(file, range.clone())?;
                self.table.lock(slot).store_changed();
                self.note(file, Change::Preallocated(overlap(&range, &EVERYTHING)));
                Ok(())
            })
        };
        if self.in_transaction() { attempt() } else { self.with_room(attempt) }
    }

    fn halt(&self, reason: &str) {
        self.stop(reason);
    }
}
