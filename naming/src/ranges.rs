//! Holes, reserved space and shared blocks.

use std::ops::Range;

use loris_interface::{BLOCK_BYTES, Error, Intent};

use crate::data::span;
use crate::record::Record;
use crate::{Inode, Naming, NamingError, Result, WRITE_BYTES_MAX, WriteOptions};

/// How much one transaction clones. Where blocks cannot be shared they are copied, and no
/// checkpoint can be cut meanwhile.
const CLONE_BYTES_MAX: u64 = 16 << 20;

/// What [`Naming::fallocate`] does to a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Allocation {
    /// Keeps room for its holes.
    Reserve {
        /// Do not grow the file to the end of the range.
        keep_size: bool,
    },
    /// Makes it a hole. The size stays.
    Punch,
    /// Makes it zeros, and keeps room for it.
    Zero {
        /// Do not grow the file to the end of the range.
        keep_size: bool,
    },
}

impl Naming {
    /// Reserves, punches or zeroes `length` bytes from `offset`.
    pub fn fallocate(&self, inode: Inode, offset: u64, length: u64, how: Allocation) -> Result<()> {
        if length == 0 {
            return Err(NamingError::Invalid("the range is empty"));
        }
        let (file, range) = (inode.file(), span(offset, length)?);
        let _lock = self.locks.exclusive(inode);
        let mut record = self.record(inode)?.regular()?;
        let size = self.files.stat(file)?.size;
        let (reserves, punches, keep_size) = match how {
            Allocation::Reserve { keep_size } => (true, false, keep_size),
            Allocation::Punch => (false, true, true),
            Allocation::Zero { keep_size } => (true, true, keep_size),
        };
        // Room comes first and apart, so that the lack of it leaves the contents as they were.
        // Outside a transaction, the layer below can also take a checkpoint to find some.
        self.check_not_read_only()?;
        let reserve = || Ok::<_, NamingError>(self.files.preallocate(file, range.clone())?);
        if reserves {
            reserve()?;
        }
        let mut transaction = self.begin(if punches { Intent::Remap(file) } else { Intent::Update(file) })?;
        if punches {
            transaction.apply(|files| files.punch(file, range.clone()))?;
        }
        if !keep_size && range.end > size {
            transaction.apply(|files| files.truncate(file, range.end))?;
        }
        self.note_change(&mut transaction, inode, &mut record)?;
        drop(transaction);
        // Punching gave the room back. The contents have changed, so the call can no longer be refused.
        match (reserves && punches).then(reserve) {
            None | Some(Err(NamingError::Storage(Error::NoSpace | Error::Quota(_)))) => Ok(()),
            Some(outcome) => outcome,
        }
    }

    /// `SEEK_DATA`: the first byte from `offset` on that is not in a hole.
    pub fn seek_data(&self, inode: Inode, offset: u64) -> Result<u64> {
        let data = self.files.next_data(inode.file(), self.rest(inode, offset)?)?;
        Ok(data.ok_or(NamingError::PastEnd)?.start)
    }

    /// `SEEK_HOLE`: the first byte from `offset` on that is in a hole, or else the size.
    pub fn seek_hole(&self, inode: Inode, offset: u64) -> Result<u64> {
        let data = self.files.next_data(inode.file(), self.rest(inode, offset)?)?;
        Ok(data.filter(|data| data.start == offset).map_or(offset, |data| data.end))
    }

    fn rest(&self, inode: Inode, offset: u64) -> Result<Range<u64>> {
        self.record(inode)?.regular()?;
        let rest = offset..self.files.stat(inode.file())?.size;
        if rest.is_empty() { Err(NamingError::PastEnd) } else { Ok(rest) }
    }

    /// `copy_file_range`: copies up to `length` bytes and returns the count, which is short at the
    /// end of the source or if an error follows. Whole blocks are shared, not copied, if the files
    /// differ and the offsets lie equally far into a block. The files may be in different volumes.
    pub fn copy_range(&self, source: (Inode, u64), target: (Inode, u64), length: u64) -> Result<u64> {
        self.copy_range_while(source, target, length, || true)
    }

    /// [`Self::copy_range`], which after each part asks whether it `goes_on`.
    pub(crate) fn copy_range_while(
        &self,
        (source, from): (Inode, u64),
        (target, to): (Inode, u64),
        length: u64,
        goes_on: impl Fn() -> bool,
    ) -> Result<u64> {
        let locks = self.locks.all([source, target]);
        let source_record = self.record(source)?.regular()?;
        let mut record = self.record(target)?.regular()?;
        let length = length.min(self.files.stat(source.file())?.size.saturating_sub(from));
        span(to, length)?;
        if source == target && from.abs_diff(to) < length {
            return Err(NamingError::Invalid("the ranges overlap"));
        }
        let mut done = 0;
        while done < length && (done == 0 || goes_on()) {
            let rest = from + done..from + length;
            match self.copy_part((source, rest), (target, to + done), &mut record) {
                Ok(count) => done += count,
                Err(error) if done == 0 => return Err(error),
                Err(_) => break,
            }
        }
        drop(locks);
        self.note_access(source, &source_record);
        Ok(done)
    }

    /// Clones or copies a first part of `rest`, and returns its length.
    fn copy_part(
        &self,
        (source, rest): (Inode, Range<u64>),
        (target, to): (Inode, u64),
        record: &mut Record,
    ) -> Result<u64> {
        let mut length = rest.end - rest.start;
        let in_step = source != target && rest.start % BLOCK_BYTES == to % BLOCK_BYTES;
        if in_step && to.is_multiple_of(BLOCK_BYTES) {
            let ends_both = rest.end == self.files.stat(source.file())?.size
                && to + length >= self.files.stat(target.file())?.size;
            let shared = if ends_both { length } else { length - length % BLOCK_BYTES };
            if shared > 0 {
                // A hole costs nothing to clone, however long.
                let data = self.files.next_data(source.file(), rest.start..rest.start + 1)?;
                let hole_bytes = match data {
                    Some(_) => 0,
                    None => (self.files.next_data(source.file(), rest.clone())?)
                        .map_or(length, |data| data.start - rest.start),
                };
                let shared = shared.min(hole_bytes.saturating_add(CLONE_BYTES_MAX));
                let range = rest.start..rest.start + shared;
                let mut transaction = self.begin(Intent::Remap(target.file()))?;
                transaction.apply(|files| files.clone_range(source.file(), range, target.file(), to))?;
                self.note_change(&mut transaction, target, record)?;
                return Ok(shared);
            }
        } else if in_step {
            length = length.min(BLOCK_BYTES - to % BLOCK_BYTES);
        }
        let mut buffer = vec![0; length.min(WRITE_BYTES_MAX as u64) as usize];
        self.files.read(source.file(), rest.start, &mut buffer)?;
        self.write_locked(target, record, to, &buffer, WriteOptions::default())?;
        Ok(buffer.len() as u64)
    }
}
