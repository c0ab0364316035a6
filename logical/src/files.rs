//! The file interface of a pool.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use loris_interface::{
    ATTRIBUTE_KEY_BYTES_MAX, ATTRIBUTE_VALUE_BYTES_MAX, Error, FILE_BYTES_MAX, FileId, FileStat, FileType,
    Files, Hint, NewFile, Result, VolumeId,
};

use crate::Pool;
use crate::index::ranges::{ALL_BLOCKS, blocks_of, bytes_of};
use crate::index::record::{METADATA_SLOT, Record, physical};
use crate::open_files::{FileState, OpenFile};
use crate::placement::Stored;

/// Where `length` bytes from `offset` end, if a file can be that long.
pub(crate) fn end_of(offset: u64, length: u64) -> Result<u64> {
    let end = offset.checked_add(length).filter(|&end| end <= FILE_BYTES_MAX);
    end.ok_or(Error::TooLarge { what: "the size of a file", limit: FILE_BYTES_MAX })
}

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
    /// Runs a user's change to one file, with the gate and the file's lock.
    pub(crate) fn change<T>(
        &self,
        file: FileId,
        work: impl FnOnce(&OpenFile, &mut FileState) -> Result<T>,
    ) -> Result<T> {
        let _gate = self.enter()?;
        let file = self.existing_volume_file(file)?;
        file.volume.check_writable()?;
        work(&file, &mut file.state.write())
    }

    fn look<T>(&self, file: FileId, work: impl FnOnce(&OpenFile, &Record) -> Result<T>) -> Result<T> {
        let file = self.existing_volume_file(file)?;
        work(&file, file.state.read().record()?)
    }

    /// A file in a volume that does not exist is a file that does not exist.
    pub(crate) fn existing_volume_file(&self, id: FileId) -> Result<std::sync::Arc<OpenFile>> {
        self.file(id)
            .map_err(|error| if matches!(error, Error::NoVolume(_)) { Error::NoFile(id) } else { error })
    }

    fn put_attribute(&self, file: &OpenFile, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.touch();
        self.or_halt(file.index().set_attribute(file.id.number, key, value))
    }
}

impl Files for Pool {
    fn create(&self, file: FileId, new: &NewFile) -> Result<()> {
        self.volume(file.volume)?;
        self.change(file, |file, state| {
            if state.record.is_some() {
                return Err(Error::FileExists(file.id));
            }
            self.flags.edits.fetch_add(1, Relaxed);
            *file.inherited.lock() = None;
            self.save(file, state, Some(Record::new(new.file_type)))?;
            let hint = new.hint.as_ref().map(|hint| hint.encode(file.id.volume));
            hint.map_or(Ok(()), |hint| self.put_attribute(file, Hint::KEY, Some(&hint)))
        })
    }

    fn delete(&self, file: FileId) -> Result<()> {
        self.change(file, |file, state| {
            let record = state.record()?.clone();
            self.flags.edits.fetch_add(1, Relaxed);
            self.notice_deletion(file, &record);
            state.changes.note(ALL_BLOCKS);
            self.save(file, state, None)?;
            let io = self.io();
            for copy in &record.copies {
                io.free(Stored { physical: physical(file.id, copy.slot), layout: &copy.layout }, None);
            }
            if record.file_type == FileType::Metadata && record.stamp != 0 {
                self.or_halt(self.shelf.metadata.delete(&io.members, physical(file.id, METADATA_SLOT)))?;
            }
            Ok(())
        })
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
        self.read_bytes(&*self.existing_volume_file(file)?, offset, buffer)
    }

    fn write(&self, file: FileId, offset: u64, data: &[u8]) -> Result<()> {
        let delay = self.change(file, |file, state| self.write_bytes(file, state, offset, data))?;
        if !delay.is_zero() {
            self.options.clock.sleep(delay);
        }
        Ok(())
    }

    fn truncate(&self, file: FileId, size: u64) -> Result<()> {
        self.change(file, |file, state| self.resize(file, state, end_of(size, 0)?))
    }

    fn punch(&self, file: FileId, range: Range<u64>) -> Result<()> {
        self.change(file, |file, state| self.zero(file, state, range))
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
        self.change(file, |file, state| {
            let record = state.record()?;
            check_attribute(key, value.unwrap_or_default())?;
            if record.file_type == FileType::Metadata {
                self.flags.edits.fetch_add(1, Relaxed);
            }
            if key == Hint::KEY {
                self.resettle(file, record, || self.put_attribute(file, key, value))
            } else {
                self.put_attribute(file, key, value)
            }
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
        self.clone_bytes(source, range, target, target_offset)
    }

    fn sync(&self, file: FileId) -> Result<()> {
        self.stat(file)?;
        let _one_at_a_time = self.syncing.lock();
        self.cut_checkpoint(false)?;
        self.commit_checkpoint()
    }

    fn create_volume(&self, volume: VolumeId) -> Result<()> {
        self.add_volume(None, volume)
    }

    fn clone_volume(&self, source: VolumeId, target: VolumeId) -> Result<()> {
        self.add_volume(Some(source), target)
    }

    fn delete_volume(&self, volume: VolumeId) -> Result<()> {
        self.remove_volume(volume)
    }
}
