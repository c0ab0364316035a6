//! Between FUSE's types and ours.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{FileAttr, FileType, INodeNo, Owner, RenameFlags};
use loris_interface::{BLOCK_BYTES, Timestamp};
use rustix::fs::{FallocateFlags, XattrFlags};

use crate::{Allocation, Attributes, Caller, Kind, NamingError, RenameMode, Result, XattrMode};

/// Every change goes through the kernel or is announced to it, so what it caches never goes stale.
pub(super) const TIMEOUT: Duration = Duration::from_secs(365 * 24 * 60 * 60);
const SECTOR_BYTES: u64 = 512;

pub(super) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharacterDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

pub(super) fn kind(mode: u32) -> Result<Kind> {
    use rustix::fs::FileType as Raw;
    match Raw::from_raw_mode(mode) {
        Raw::RegularFile => Ok(Kind::File),
        Raw::Fifo => Ok(Kind::Fifo),
        Raw::Socket => Ok(Kind::Socket),
        Raw::CharacterDevice => Ok(Kind::CharacterDevice),
        Raw::BlockDevice => Ok(Kind::BlockDevice),
        _ => Err(NamingError::Invalid("mknod makes no file of that type")),
    }
}

pub(super) fn caller(owner: Owner, umask: u32) -> Caller {
    Caller { uid: owner.uid, gid: owner.gid, umask: umask as u16 }
}

pub(super) fn system_time(time: Timestamp) -> SystemTime {
    let whole = Duration::from_secs(time.seconds.unsigned_abs());
    let second = if time.seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
    let fraction = Duration::from_nanos(time.nanoseconds.into());
    second.and_then(|second| second.checked_add(fraction)).unwrap_or(UNIX_EPOCH)
}

pub(super) fn timestamp(time: SystemTime) -> Timestamp {
    let nanoseconds = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    let second = Duration::from_secs(1).as_nanos() as i128;
    Timestamp {
        seconds: nanoseconds.div_euclid(second) as i64,
        nanoseconds: nanoseconds.rem_euclid(second) as u32,
    }
}

/// Attributes that say only the number and the type.
pub(super) fn bare(inode: u64, kind: Kind) -> FileAttr {
    FileAttr {
        ino: INodeNo(inode),
        size: 0,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind: file_type(kind),
        perm: 0,
        nlink: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: BLOCK_BYTES as u32,
        flags: 0,
    }
}

pub(super) fn attr(attributes: &Attributes) -> FileAttr {
    FileAttr {
        size: attributes.size,
        blocks: attributes.allocated_bytes.div_ceil(SECTOR_BYTES),
        atime: system_time(attributes.atime),
        mtime: system_time(attributes.mtime),
        ctime: system_time(attributes.ctime),
        crtime: system_time(attributes.birth),
        perm: attributes.mode,
        nlink: attributes.links,
        uid: attributes.uid,
        gid: attributes.gid,
        rdev: attributes.device,
        ..bare(attributes.inode.0, attributes.kind)
    }
}

pub(super) fn rename_mode(flags: RenameFlags) -> Result<RenameMode> {
    match flags {
        RenameFlags::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        RenameFlags::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        _ if flags.is_empty() => Ok(RenameMode::Replace),
        _ => Err(NamingError::Invalid("rename takes NOREPLACE or EXCHANGE")),
    }
}

pub(super) fn xattr_mode(flags: i32) -> Result<XattrMode> {
    match XattrFlags::from_bits_retain(flags as u32) {
        XattrFlags::CREATE => Ok(XattrMode::Create),
        XattrFlags::REPLACE => Ok(XattrMode::Replace),
        _ if flags == 0 => Ok(XattrMode::Set),
        _ => Err(NamingError::Invalid("setxattr takes CREATE or REPLACE")),
    }
}

pub(super) fn allocation(mode: i32) -> Result<Allocation> {
    let flags = FallocateFlags::from_bits_retain(mode as u32);
    let keep_size = flags.contains(FallocateFlags::KEEP_SIZE);
    match flags.difference(FallocateFlags::KEEP_SIZE) {
        FallocateFlags::PUNCH_HOLE if keep_size => Ok(Allocation::Punch),
        FallocateFlags::ZERO_RANGE => Ok(Allocation::Zero { keep_size }),
        rest if rest.is_empty() => Ok(Allocation::Reserve { keep_size }),
        _ => Err(NamingError::Unsupported("fallocate reserves, punches and zeroes")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_before_1970_and_at_the_limits_come_back_unchanged() {
        for seconds in [i64::MIN, -1, 0, 1 << 33, i64::MAX] {
            for nanoseconds in [0, 1, 999_999_999] {
                let time = Timestamp { seconds, nanoseconds };
                assert_eq!(timestamp(system_time(time)), time);
            }
        }
    }
}
