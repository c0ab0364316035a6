//! Reading and writing the contents of regular files.

use std::ops::Range;

use loris_interface::{FILE_BYTES_MAX, Intent};

use crate::record::Record;
use crate::transaction::Transaction;
use crate::{Changes, Inode, Naming, NamingError, Result};

/// The longest write that a crash keeps whole or not at all. A longer one is made in such parts.
pub(crate) const WRITE_BYTES_MAX: usize = 1 << 20;

/// What a change of contents does besides. By default, what it does for the superuser.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct WriteOptions {
    /// Leave `mtime` and `ctime` alone, for a caller that keeps them and sets them later.
    pub keep_times: bool,
    /// First take away setuid, setgid and file capabilities, as for an unprivileged writer.
    pub clear_privileges: bool,
    /// As for [`Changes`].
    pub(crate) outside_group: bool,
}

/// The range of `length` bytes from `offset`, if a file can be that large.
pub(crate) fn span(offset: u64, length: u64) -> Result<Range<u64>> {
    let end = offset.checked_add(length).filter(|&end| end <= FILE_BYTES_MAX);
    Ok(offset..end.ok_or(NamingError::FileTooLarge)?)
}

impl Naming {
    /// Fills `buffer` from `offset` and returns the count, which is short only at the end.
    pub fn read(&self, inode: Inode, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let (count, record) = self.read_unrecorded(inode, offset, buffer)?;
        if !buffer.is_empty() {
            self.note_access(inode, &record);
        }
        Ok(count)
    }

    /// [`Self::read`] without a new access time. It also returns the file's record.
    pub(crate) fn read_unrecorded(
        &self,
        inode: Inode,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<(usize, Record)> {
        let record = self.record(inode)?.regular()?;
        let room = FILE_BYTES_MAX.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let count = if room == 0 { 0 } else { self.files.read(inode.file(), offset, &mut buffer[..room])? };
        Ok((count, record))
    }

    /// Writes all of `data`. After an error, a first part of it may have been written.
    pub fn write(&self, inode: Inode, offset: u64, data: &[u8]) -> Result<()> {
        self.write_with(inode, offset, data, WriteOptions::default())
    }

    /// [`Self::write`], with options.
    pub fn write_with(&self, inode: Inode, offset: u64, data: &[u8], options: WriteOptions) -> Result<()> {
        let _lock = self.locks.exclusive(inode);
        let mut record = self.record_for_writing(inode, options)?;
        self.write_locked(inode, &mut record, offset, data, options)
    }

    /// Writes `data` at the end of the file, and returns where that was.
    pub fn append(&self, inode: Inode, data: &[u8]) -> Result<u64> {
        let _lock = self.locks.exclusive(inode);
        let mut record = self.record(inode)?.regular()?;
        let offset = self.files.stat(inode.file())?.size;
        self.write_locked(inode, &mut record, offset, data, WriteOptions::default())?;
        Ok(offset)
    }

    /// Sets the size of a regular file.
    pub fn truncate(&self, inode: Inode, size: u64) -> Result<()> {
        self.set_attributes(inode, &Changes { size: Some(size), ..Changes::default() }).map(drop)
    }

    /// Privileges go in a transaction of their own, since a write that fails may have begun.
    fn record_for_writing(&self, inode: Inode, options: WriteOptions) -> Result<Record> {
        let (record, outside_group) = (self.record(inode)?.regular()?, options.outside_group);
        if !options.clear_privileges
            || (record.without_set_id(outside_group) == record && !self.has_capabilities(inode, &record)?)
        {
            return Ok(record);
        }
        let ctime = options.keep_times.then_some(record.ctime);
        self.change(
            inode,
            record,
            &Changes { clear_privileges: true, outside_group, ctime, ..Changes::default() },
        )
    }

    pub(crate) fn write_locked(
        &self,
        inode: Inode,
        record: &mut Record,
        offset: u64,
        data: &[u8],
        options: WriteOptions,
    ) -> Result<()> {
        let starts = span(offset, data.len() as u64)?.step_by(WRITE_BYTES_MAX);
        for (start, part) in starts.zip(data.chunks(WRITE_BYTES_MAX)) {
            let mut transaction =
                self.begin(Intent::Write(inode.file(), start..start + part.len() as u64))?;
            transaction.apply(|files| files.write(inode.file(), start, part))?;
            if !options.keep_times {
                self.note_change(&mut transaction, inode, record)?;
            }
        }
        Ok(())
    }

    /// Sets the times of a file whose contents have changed. The clock is coarse, so within a stream
    /// of small writes most have nothing to store.
    pub(crate) fn note_change(
        &self,
        transaction: &mut Transaction<'_>,
        inode: Inode,
        record: &mut Record,
    ) -> Result<()> {
        let old = *record;
        record.modified(self.clock.wall());
        if *record == old { Ok(()) } else { transaction.store(inode, record) }
    }
}
