//! The POSIX attributes of a file, as one Loris attribute.

use loris_interface::{FileStat, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{Attributes, Caller, Inode, Kind, NamingError, Result};

pub(crate) const SETUID: u16 = 0o4000;
pub(crate) const SETGID: u16 = 0o2000;
pub(crate) const MODE_BITS: u16 = 0o7777;
const GROUP_EXECUTE: u16 = 0o010;
pub(crate) const NANOSECONDS_PER_S: u32 = 1_000_000_000;

/// The order of the fields is the disk format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) kind: Kind,
    pub(crate) mode: u16,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) links: u32,
    pub(crate) device: u32,
    /// The names in a directory.
    pub(crate) entries: u64,
    /// The length of the list of its extended attributes. Most files have none, and need no search.
    pub(crate) xattr_list_bytes: u32,
    /// The name in its hint is not one of its names, so the next link replaces the hint.
    pub(crate) hint_outdated: bool,
    pub(crate) atime: Timestamp,
    pub(crate) mtime: Timestamp,
    pub(crate) ctime: Timestamp,
    pub(crate) birth: Timestamp,
}

impl Record {
    pub(crate) const KEY: &'static [u8] = b"p";
    /// No record is longer, with every number at its largest.
    pub(crate) const BYTES_MAX: usize = 100;

    pub(crate) fn new(kind: Kind, mode: u16, owner: &Caller, now: Timestamp) -> Self {
        Self {
            kind,
            mode: mode & MODE_BITS,
            uid: owner.uid,
            gid: owner.gid,
            links: if kind == Kind::Directory { 2 } else { 1 },
            device: 0,
            entries: 0,
            xattr_list_bytes: 0,
            hint_outdated: false,
            atime: now,
            mtime: now,
            ctime: now,
            birth: now,
        }
    }

    pub(crate) fn decode(value: &[u8]) -> Result<Self> {
        let sound = |record: &Self| {
            let times = [record.atime, record.mtime, record.ctime, record.birth];
            record.mode <= MODE_BITS && times.iter().all(|time| time.nanoseconds < NANOSECONDS_PER_S)
        };
        match postcard::take_from_bytes(value) {
            Ok((record, [])) if sound(&record) => Ok(record),
            _ => Err(NamingError::malformed("an inode record")),
        }
    }

    pub(crate) fn encode<'a>(&self, buffer: &'a mut [u8; Self::BYTES_MAX]) -> &'a [u8] {
        postcard::to_slice(self, buffer).expect("the buffer holds the largest record")
    }

    pub(crate) fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }

    /// Refuses what is not a regular file.
    pub(crate) fn regular(self) -> Result<Self> {
        match self.kind {
            Kind::File => Ok(self),
            Kind::Directory => Err(NamingError::IsDirectory),
            _ => Err(NamingError::Invalid("not a regular file")),
        }
    }

    pub(crate) fn modified(&mut self, now: Timestamp) {
        (self.mtime, self.ctime) = (now, now);
    }

    /// What is left after a change by someone who may not keep the set-id bits. Setgid on a file that
    /// its group cannot execute grants nothing, and stays unless they are `outside_group`.
    pub(crate) fn without_set_id(self, outside_group: bool) -> Self {
        let lost = match self.mode & GROUP_EXECUTE {
            _ if self.is_directory() => 0,
            0 if !outside_group => SETUID,
            _ => SETUID | SETGID,
        };
        Self { mode: self.mode & !lost, ..self }
    }

    pub(crate) fn attributes(&self, inode: Inode, stat: FileStat) -> Attributes {
        // A number is given out twice only across a crash, and so at two different times. Nothing
        // has to be written at mount to count them. The kernel wants zero for the root.
        let born = (self.birth.seconds as u32).wrapping_mul(NANOSECONDS_PER_S);
        let generation = if inode == Inode::ROOT { 0 } else { born.wrapping_add(self.birth.nanoseconds) };
        Attributes {
            inode,
            generation,
            kind: self.kind,
            mode: self.mode,
            uid: self.uid,
            gid: self.gid,
            links: self.links,
            device: self.device,
            size: stat.size,
            allocated_bytes: stat.allocated_bytes,
            atime: self.atime,
            mtime: self.mtime,
            ctime: self.ctime,
            birth: self.birth,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_record_fits_and_a_cut_one_is_refused() {
        let time = Timestamp { seconds: i64::MIN, nanoseconds: NANOSECONDS_PER_S - 1 };
        let mut record = Record::new(Kind::BlockDevice, MODE_BITS, &Caller::new(u32::MAX, u32::MAX), time);
        (record.links, record.device, record.xattr_list_bytes) = (u32::MAX, u32::MAX, u32::MAX);
        record.entries = u64::MAX;
        let mut buffer = [0; Record::BYTES_MAX];
        let value = record.encode(&mut buffer);
        assert_eq!(Record::decode(value).unwrap(), record);
        assert!((0..value.len()).all(|length| Record::decode(&value[..length]).is_err()));
    }

    #[test]
    fn the_bytes_are_as_documented() {
        let time = Timestamp { seconds: 1, nanoseconds: 3 };
        let record = Record::new(Kind::Directory, 0o755, &Caller::new(5, 6), time);
        let expected = [1, 0xed, 3, 5, 6, 2, 0, 0, 0, 0, 2, 3, 2, 3, 2, 3, 2, 3];
        assert_eq!(record.encode(&mut [0; Record::BYTES_MAX]), expected);
    }
}
