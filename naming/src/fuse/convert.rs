//! Between FUSE's types and ours.

use loris_interface::{BLOCK_BYTES, FileNumber, Space, Timestamp};
use rustix::fs::{FallocateFlags, FileType, RenameFlags, StatxFlags, XattrFlags};

use super::abi::{Attr, AttrOut, EntryOut, InHeader, SetattrIn, StatfsOut, StatxOut, StatxTime, valid};
use crate::{
    Allocation, Attributes, Caller, Changes, Kind, NAME_BYTES_MAX, NamingError, RenameMode, Result, XattrMode,
};

/// Every change goes through the kernel or is announced to it, so what it caches never goes stale.
pub(super) const FOREVER_S: u64 = 365 * 24 * 60 * 60;
const SECTOR_BYTES: u64 = 512;

/// The bits of `st_mode` that give the type.
pub(super) fn type_bits(kind: Kind) -> u32 {
    let file_type = match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::Fifo,
        Kind::Socket => FileType::Socket,
        Kind::CharacterDevice => FileType::CharacterDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    };
    file_type.as_raw_mode()
}

pub(super) fn kind(mode: u32) -> Result<Kind> {
    let made = [Kind::File, Kind::Fifo, Kind::Socket, Kind::CharacterDevice, Kind::BlockDevice];
    let found = made.into_iter().find(|&kind| type_bits(kind) == FileType::from_raw_mode(mode).as_raw_mode());
    found.ok_or(NamingError::Invalid("mknod makes no file of that type"))
}

pub(super) fn caller(header: &InHeader, umask: u32) -> Caller {
    Caller { uid: header.uid, gid: header.gid, umask: umask as u16 }
}

pub(super) fn changes(asked: &SetattrIn, now: Timestamp) -> Changes {
    let has = |field| asked.valid & field != 0;
    let time =
        |is_now, seconds, nanoseconds| if has(is_now) { now } else { Timestamp { seconds, nanoseconds } };
    Changes {
        mode: has(valid::MODE).then_some(asked.mode as u16),
        uid: has(valid::UID).then_some(asked.uid),
        gid: has(valid::GID).then_some(asked.gid),
        size: has(valid::SIZE).then_some(asked.size),
        atime: has(valid::ATIME).then(|| time(valid::ATIME_NOW, asked.atime, asked.atime_ns)),
        mtime: has(valid::MTIME).then(|| time(valid::MTIME_NOW, asked.mtime, asked.mtime_ns)),
        clear_privileges: has(valid::KILL_SUIDGID),
        ..Changes::default()
    }
}

/// A file's attributes, and how long the kernel may use them without asking again.
pub(super) struct Described {
    pub(super) attributes: Attributes,
    pub(super) valid_s: u64,
}

impl Described {
    fn attr(&self) -> Attr {
        let Attributes { inode, size, atime, mtime, ctime, links, uid, gid, device, .. } = self.attributes;
        Attr {
            inode: inode.0,
            size,
            sectors: self.attributes.allocated_bytes.div_ceil(SECTOR_BYTES),
            atime: atime.seconds,
            mtime: mtime.seconds,
            ctime: ctime.seconds,
            atime_ns: atime.nanoseconds,
            mtime_ns: mtime.nanoseconds,
            ctime_ns: ctime.nanoseconds,
            mode: type_bits(self.attributes.kind) | u32::from(self.attributes.mode),
            links,
            uid,
            gid,
            device,
            block_bytes: BLOCK_BYTES as u32,
            flags: 0,
        }
    }

    pub(super) fn attr_out(&self) -> AttrOut {
        AttrOut { valid_s: self.valid_s, attr: self.attr(), ..AttrOut::default() }
    }

    pub(super) fn entry_out(&self) -> EntryOut {
        EntryOut {
            inode: self.attributes.inode.0,
            generation: self.attributes.generation.into(),
            name_valid_s: FOREVER_S,
            attr_valid_s: self.valid_s,
            valid_ns: [0; 2],
            attr: self.attr(),
        }
    }

    pub(super) fn statx_out(&self) -> StatxOut {
        let Attr { inode, size, sectors, mode, links, uid, gid, device, block_bytes, .. } = self.attr();
        let time = |Timestamp { seconds, nanoseconds }| StatxTime { seconds, nanoseconds, unused: 0 };
        StatxOut {
            valid_s: self.valid_s,
            mask: (StatxFlags::BASIC_STATS | StatxFlags::BTIME).bits(),
            block_bytes,
            links,
            uid,
            gid,
            mode: mode as u16,
            inode,
            size,
            sectors,
            atime: time(self.attributes.atime),
            birth: time(self.attributes.birth),
            ctime: time(self.attributes.ctime),
            mtime: time(self.attributes.mtime),
            device_major: rustix::fs::major(device.into()),
            device_minor: rustix::fs::minor(device.into()),
            ..StatxOut::default()
        }
    }
}

pub(super) fn statfs(space: Space) -> StatfsOut {
    let free_blocks = space.available_bytes / BLOCK_BYTES;
    // There is no table of inodes to run out of. Any free block could take another file.
    let free_files = free_blocks.min(FileNumber::MAX.0);
    StatfsOut {
        blocks: space.total_bytes / BLOCK_BYTES,
        free_blocks,
        available_blocks: free_blocks,
        files: space.files.saturating_add(free_files),
        free_files,
        block_bytes: BLOCK_BYTES as u32,
        name_bytes_max: NAME_BYTES_MAX as u32,
        fragment_bytes: BLOCK_BYTES as u32,
        unused: [0; 7],
    }
}

pub(super) fn rename_mode(flags: u32) -> Result<RenameMode> {
    match RenameFlags::from_bits_retain(flags) {
        RenameFlags::NOREPLACE => Ok(RenameMode::NoReplace),
        RenameFlags::EXCHANGE => Ok(RenameMode::Exchange),
        _ if flags == 0 => Ok(RenameMode::Replace),
        _ => Err(NamingError::Invalid("rename takes NOREPLACE or EXCHANGE")),
    }
}

pub(super) fn xattr_mode(flags: u32) -> Result<XattrMode> {
    match XattrFlags::from_bits_retain(flags) {
        XattrFlags::CREATE => Ok(XattrMode::Create),
        XattrFlags::REPLACE => Ok(XattrMode::Replace),
        _ if flags == 0 => Ok(XattrMode::Set),
        _ => Err(NamingError::Invalid("setxattr takes CREATE or REPLACE")),
    }
}

pub(super) fn allocation(mode: u32) -> Result<Allocation> {
    let flags = FallocateFlags::from_bits_retain(mode);
    let keep_size = flags.contains(FallocateFlags::KEEP_SIZE);
    match flags.difference(FallocateFlags::KEEP_SIZE) {
        FallocateFlags::PUNCH_HOLE if keep_size => Ok(Allocation::Punch),
        FallocateFlags::ZERO_RANGE => Ok(Allocation::Zero { keep_size }),
        rest if rest.is_empty() => Ok(Allocation::Reserve { keep_size }),
        _ => Err(NamingError::Unsupported("fallocate reserves, punches and zeroes")),
    }
}
