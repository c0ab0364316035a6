//! The file interface of a pool.

use std::ops::Range;

use loris_interface::{
    ATTRIBUTE_KEY_BYTES_MAX, ATTRIBUTE_VALUE_BYTES_MAX, Error, FileId, FileStat, Files, Hint, NewFile,
    Result, VolumeId,
};

use super::Pool;
use crate::base::Base;
use crate::checkpoint::Changing;
use crate::data::Edit;
use crate::index::ranges::{blocks_of, bytes_of};
use crate::index::record::Record;
use crate::saver::Log;
use crate::volumes::{FileState, OpenFile};

fn check_attribute(key: &[u8], value: &[u8]) -> Result<()> {
    if key.is_empty() {
        Err(Error::Invalid("an attribute's key is empty"))
    } else if key.len() > ATTRIBUTE_KEY_BYTES_MAX {
        Err(Error::TooLarge { what: "an attribute's key", limit: ATTRIBUTE_KEY_BYTES_MAX as u64 })
    } else if value.len() > ATTRIBUTE_VALUE_BYTES_MAX {
        Err(Error::TooLarge { what: "an attribute's value", limit: ATTRIBUTE_VALUE_BYTES_MAX as u64 })
    } else {
        Ok(())
    }
}

impl Pool {
    /// Runs a user's change to one file, under the file's lock.
    fn change<T>(
        &self,
        file: FileId,
        work: impl FnOnce(&Changing<'_>, &OpenFile, &mut FileState) -> Result<T>,
    ) -> Result<T> {
        let guard = self.base.checkpointer.enter()?;
        let file = self.base.volumes.named_file(file)?;
        file.volume.check_writable()?;
        work(&guard, &file, &mut file.state.write())
    }

    /// The same for a change of its contents.
    pub(super) fn edit<T>(&self, file: FileId, work: impl FnOnce(&mut Edit<'_>) -> Result<T>) -> Result<T> {
        self.change(file, |guard, file, state| self.data.edit(guard, file, state, work))
    }

    fn look<T>(&self, file: FileId, work: impl FnOnce(&OpenFile, &Record) -> Result<T>) -> Result<T> {
        self.base.volumes.reading(file, |file| work(file, file.state.read().record()?))
    }

    fn put_attribute(
        &self,
        guard: &Changing<'_>,
        file: &OpenFile,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result<()> {
        let change = file.index().prepare_attribute(file.id.number, key, value)?;
        self.base.checkpointer.touch();
        self.base.checkpointer.or_halt(change.apply(guard))
    }

    /// Makes `target`, empty or as a clone.
    fn add_volume(&self, source: Option<VolumeId>, target: VolumeId) -> Result<()> {
        let Base { clock, checkpointer, catalog, volumes, ledger, .. } = &self.base;
        let guard = checkpointer.exclude()?;
        let source = source.map(|source| volumes.get(source)).transpose()?;
        volumes.check_new(target)?;
        ledger.admit_volume(source.as_deref(), false)?;
        volumes.add(&guard, source.as_deref(), target, clock.wall().seconds)?;
        catalog.note_volume_id(target);
        Ok(())
    }
}

impl Files for Pool {
    fn create(&self, file: FileId, new: &NewFile) -> Result<()> {
        self.base.volumes.get(file.volume)?;
        self.change(file, |guard, file, state| {
            if state.record.is_some() {
                return Err(Error::FileExists(file.id));
            }
            *file.inherited.lock() = None;
            self.base.volumes.save(guard, file, state, Some(Record::new(new.file_type)))?;
            let hint = new.hint.as_ref().map(|hint| hint.encode(file.id.volume));
            hint.map_or(Ok(()), |hint| self.put_attribute(guard, file, Hint::KEY, Some(&hint)))
        })
    }

    fn delete(&self, file: FileId) -> Result<()> {
        self.change(file, |guard, file, state| self.data.delete(guard, file, state))
    }

    fn stat(&self, file: FileId) -> Result<FileStat> {
        self.look(file, |_, record| {
            Ok(FileStat {
                file_type: record.file_type,
                size: record.size,
                allocated_bytes: record.allocated_bytes(),
            })
        })
    }

    fn read(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.base.volumes.reading(file, |file| self.data.read_bytes(file, offset, buffer))
    }

    fn write(&self, file: FileId, offset: u64, data: &[u8]) -> Result<()> {
        let delay = self.edit(file, |edit| edit.write(offset, data))?;
        if !delay.is_zero() {
            self.base.clock.sleep(delay);
        }
        Ok(())
    }

    fn truncate(&self, file: FileId, size: u64) -> Result<()> {
        self.edit(file, |edit| edit.resize(size))
    }

    fn punch(&self, file: FileId, range: Range<u64>) -> Result<()> {
        self.edit(file, |edit| edit.punch(range))
    }

    fn next_data(&self, file: FileId, range: Range<u64>) -> Result<Option<Range<u64>>> {
        self.look(file, |file, record| {
            let range = range.start..range.end.min(record.size);
            let mut run: Option<Range<u64>> = None;
            for span in file.index().walk(file.id.number, blocks_of(&range)) {
                let span = span?;
                let bytes = bytes_of(&span.blocks);
                match (&mut run, span.holding.is_data()) {
                    (Some(run), true) => run.end = bytes.end,
                    (Some(_), false) => break,
                    (None, true) => run = Some(bytes),
                    (None, false) => {}
                }
            }
            Ok(run
                .map(|run| run.start.max(range.start)..run.end.min(range.end))
                .filter(|run| !run.is_empty()))
        })
    }

    fn attribute(&self, file: FileId, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.look(file, |file, _| file.index().attribute(file.id.number, key))
    }

    fn set_attribute(&self, file: FileId, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.change(file, |guard, file, state| {
            state.record()?;
            check_attribute(key, value.unwrap_or_default())?;
            let put = || self.put_attribute(guard, file, key, value);
            if key != Hint::KEY {
                return put();
            }
            if self.base.inheritance.of(file).is_ok() {
                return self.configurator.resettle(guard, file, state, put);
            }
            // The directory that it leaves is lost, and with it what the file inherited.
            put()?;
            self.base.inheritance.invalidate();
            self.base.sweep_queue.enqueue(file.id);
            Ok(())
        })
    }

    fn attribute_keys(&self, file: FileId, prefix: &[u8]) -> Result<Vec<Vec<u8>>> {
        self.look(file, |file, _| file.index().attribute_keys(file.id.number, prefix))
    }

    fn clone_range(
        &self,
        source: FileId,
        range: Range<u64>,
        target: FileId,
        target_offset: u64,
    ) -> Result<()> {
        self.data.clone_bytes(source, range, target, target_offset)
    }

    fn sync(&self, file: FileId) -> Result<()> {
        self.stat(file)?;
        let _one_at_a_time = self.syncing.lock();
        self.saver.cut(Log::Emptied)?;
        self.saver.commit()
    }

    fn create_volume(&self, volume: VolumeId) -> Result<()> {
        self.add_volume(None, volume)
    }

    fn clone_volume(&self, source: VolumeId, target: VolumeId) -> Result<()> {
        self.add_volume(Some(source), target)
    }

    fn delete_volume(&self, volume: VolumeId) -> Result<()> {
        let Base { clock, checkpointer, catalog, volumes, inheritance, ledger, .. } = &self.base;
        let guard = checkpointer.exclude()?;
        let volume = volumes.get(volume)?;
        volumes.remove(&guard, &volume)?;
        ledger.unpromise(&volume, u64::MAX);
        catalog.amend(|catalog| catalog.damaged.retain(|file| file.volume != volume.id));
        inheritance.invalidate();
        self.policies.stash().clear();
        clock.ring();
        Ok(())
    }
}
