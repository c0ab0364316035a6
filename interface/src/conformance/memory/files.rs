//! The reference as [`Files`].

use std::ops::Range;
use std::sync::Arc;

use super::{File, MemoryFiles, Volume, injected};
use crate::{
    ATTRIBUTE_KEY_BYTES_MAX, ATTRIBUTE_VALUE_BYTES_MAX, BLOCK_BYTES, Error, FILE_BYTES_MAX, FileId, FileStat,
    Files, Hint, NewFile, Result, VolumeId,
};

fn check_limit(what: &'static str, value: u64, limit: u64) -> Result<()> {
    if value > limit { Err(Error::TooLarge { what, limit }) } else { Ok(()) }
}

impl Files for MemoryFiles {
    fn create(&self, id: FileId, new: &NewFile) -> Result<()> {
        let mut state = self.state.lock();
        let volume = state.volume_mut(id.volume)?;
        if volume.files.contains_key(&id.number) {
            return Err(Error::FileExists(id));
        }
        let mut file = File::new(new.file_type);
        file.attributes.extend(new.hint.as_ref().map(|hint| (Hint::KEY.to_vec(), hint.encode(id.volume))));
        volume.files.insert(id.number, Arc::new(file));
        volume.last_number = volume.last_number.max(id.number.0);
        Ok(())
    }

    fn delete(&self, file: FileId) -> Result<()> {
        let mut state = self.state.lock();
        let volume = state.volume_mut(file.volume)?;
        volume.used_bytes -= volume.files.remove(&file.number).ok_or(Error::NoFile(file))?.allocated_bytes();
        Ok(())
    }

    fn stat(&self, file: FileId) -> Result<FileStat> {
        let state = self.state.lock();
        let file = state.file(file)?;
        Ok(FileStat { file_type: file.file_type, size: file.size, allocated_bytes: file.allocated_bytes() })
    }

    fn read(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let mut state = self.state.lock();
        let file = state.file(file)?.clone();
        let count = file.size.saturating_sub(offset).min(buffer.len() as u64);
        state.traffic.reads += 1;
        state.traffic.read_bytes += count;
        drop(state);
        self.reach("read");
        file.check_sound(&(offset..offset + count), false)?;
        file.read(offset, &mut buffer[..count as usize]);
        Ok(count as usize)
    }

    fn write(&self, file: FileId, offset: u64, data: &[u8]) -> Result<()> {
        self.reach("write");
        let mut state = self.state.lock();
        let range = offset..offset.saturating_add(data.len() as u64);
        check_limit("the file's size", range.end, FILE_BYTES_MAX)?;
        if state.faults.writes {
            return Err(injected("write"));
        }
        state.file(file)?.check_sound(&range, true)?;
        if state.file(file)?.missing_bytes(&range) > state.free_bytes() {
            return Err(Error::NoSpace);
        }
        state.traffic.writes += 1;
        state.traffic.written_bytes += data.len() as u64;
        state.change(file, |file| file.write(offset, data))
    }

    fn truncate(&self, file: FileId, size: u64) -> Result<()> {
        check_limit("the file's size", size, FILE_BYTES_MAX)?;
        self.state.lock().change(file, |file| file.truncate(size))
    }

    fn punch(&self, file: FileId, range: Range<u64>) -> Result<()> {
        self.state.lock().change(file, |file| file.punch(range))
    }

    fn next_data(&self, file: FileId, range: Range<u64>) -> Result<Option<Range<u64>>> {
        self.reach("next_data");
        Ok(self.state.lock().file(file)?.next_data(range))
    }

    fn attribute(&self, file: FileId, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.state.lock().file(file)?.attributes.get(key).cloned())
    }

    fn set_attribute(&self, file: FileId, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        if key.is_empty() {
            return Err(Error::Invalid("an attribute key is empty"));
        }
        check_limit("an attribute key", key.len() as u64, ATTRIBUTE_KEY_BYTES_MAX as u64)?;
        let length = value.map_or(0, <[u8]>::len);
        check_limit("an attribute value", length as u64, ATTRIBUTE_VALUE_BYTES_MAX as u64)?;
        self.state.lock().change(file, |file| {
            match value {
                Some(value) => file.attributes.insert(key.to_vec(), value.to_vec()),
                None => file.attributes.remove(key),
            };
        })
    }

    fn attribute_keys(&self, file: FileId, prefix: &[u8]) -> Result<Vec<Vec<u8>>> {
        Ok(self
            .state
            .lock()
            .file(file)?
            .attributes
            .keys()
            .filter(|key| key.starts_with(prefix))
            .cloned()
            .collect())
    }

    fn clone_range(&self, source: FileId, range: Range<u64>, target: FileId, offset: u64) -> Result<()> {
        let mut state = self.state.lock();
        let (from, to) = (state.file(source)?.clone(), state.file(target)?);
        let end = offset.saturating_add(range.end.saturating_sub(range.start));
        let aligned = |position: u64| position.is_multiple_of(BLOCK_BYTES);
        let ends_well = aligned(range.end) || (range.end == from.size && end >= to.size);
        let fits = aligned(range.start) && aligned(offset) && ends_well && range.end <= from.size;
        if source == target || from.file_type != to.file_type || !fits {
            return Err(Error::Invalid("the files or the range cannot be cloned"));
        }
        check_limit("the file's size", end, FILE_BYTES_MAX)?;
        if range.is_empty() {
            return Ok(());
        }
        state.change(target, |file| file.share(&from, range, offset))
    }

    fn sync(&self, file: FileId) -> Result<()> {
        self.state.lock().file(file)?;
        self.checkpoint()
    }

    fn create_volume(&self, volume: VolumeId) -> Result<()> {
        self.state.lock().add_volume(volume, Volume::default())
    }

    fn clone_volume(&self, source: VolumeId, target: VolumeId) -> Result<()> {
        let mut state = self.state.lock();
        let copy = Volume { frozen: false, ..state.volume(source)?.clone() };
        state.add_volume(target, copy)
    }

    fn delete_volume(&self, volume: VolumeId) -> Result<()> {
        let mut state = self.state.lock();
        state.check_running()?;
        state.live.volumes.remove(&volume).ok_or(Error::NoVolume(volume))?;
        state.changed = true;
        Ok(())
    }
}
