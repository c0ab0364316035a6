//! Each FUSE request, as a call on the naming layer.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo,
    InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenAccMode, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxAttr, StatxMask,
    TimeOrNow, WriteFlags,
};
use loris_interface::{BLOCK_BYTES, FileNumber};

use super::adapter::{Adapter, reply_entry};
use super::convert::{self, TIMEOUT};
use super::crew::Work;
use super::deferred::Errand;
use super::listing;
use super::transfer::Transfer;
use crate::{Changes, Inode, Kind, NAME_BYTES_MAX, NamingError};

const SEEK_DATA: i32 = 3;
const SEEK_HOLE: i32 = 4;
/// The most that one reply can report as copied.
const COPY_BYTES_MAX: u64 = 1 << 31;

/// The value of a result, or else replies with its error and returns.
macro_rules! or_reply {
    ($reply:ident, $result:expr) => {
        match $result {
            Ok(value) => value,
            Err(errno) => return $reply.error(errno),
        }
    };
}

fn reply_empty(reply: ReplyEmpty, result: Result<(), Errno>) {
    or_reply!(reply, result);
    reply.ok();
}

fn reply_xattr(reply: ReplyXattr, room: u32, value: &[u8]) {
    match room {
        0 => reply.size(value.len() as u32),
        _ if value.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(value),
    }
}

// To `flush`, `create`, `open` and `opendir`, ENOSYS means "do it yourself from now on". The kernel
// still writes back at close and reports errors there, and makes files by `mknod`, with no release.
impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.negotiate(config);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.crew.turn(Work::Brief);
        // `.` is how the kernel turns an NFS handle back into a file, of any type.
        if name == "." {
            let found = or_reply!(reply, self.serve(|naming| naming.hold(Inode(parent.0))));
            return reply_entry(reply, &found);
        }
        match self.serve(|naming| naming.lookup(Inode(parent.0), name.as_bytes())) {
            // Inode 0 has the kernel remember that the name is free.
            Err(errno) if errno.code() == NamingError::NotFound.errno() => {
                reply.entry(&TIMEOUT, &convert::bare(0, Kind::File), Generation(0));
            }
            Err(errno) => reply.error(errno),
            Ok(found) => self.enter(reply, |_| Ok(found)),
        }
    }

    fn forget(&self, _: &Request, inode: INodeNo, count: u64) {
        let _turn = self.crew.turn(Work::Batch);
        self.let_go(Inode(inode.0), count);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.crew.turn(Work::Brief);
        let attributes = or_reply!(reply, self.refresh(Inode(inode.0), handle.is_some()));
        reply.attr(&TIMEOUT, &convert::attr(&attributes));
    }

    fn statx(
        &self,
        _: &Request,
        inode: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let _turn = self.crew.turn(Work::Brief);
        let attr = convert::attr(&or_reply!(reply, self.refresh(Inode(inode.0), false)));
        reply.statx(&TIMEOUT, &StatxAttr { btime: Some(attr.crtime), ..attr.into() });
    }

    fn setattr(
        &self,
        request: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        clear_privileges: bool,
        reply: ReplyAttr,
    ) {
        let _turn = self.crew.turn(Work::Brief);
        let ctime = ctime.map(convert::timestamp);
        let time = |time| match time {
            TimeOrNow::SpecificTime(time) => convert::timestamp(time),
            TimeOrNow::Now => ctime.unwrap_or_else(|| self.naming.clock.wall()),
        };
        let (mode, atime, mtime) = (mode.map(|mode| mode as u16), atime.map(time), mtime.map(time));
        let changes = Changes { mode, uid, gid, size, atime, mtime, ctime, clear_privileges };
        if or_reply!(reply, self.serve(|_| self.is_foreign_chown(request, Inode(inode.0), changes))) {
            return reply.error(fuser::Errno::EPERM);
        }
        let attributes = or_reply!(reply, self.serve(|_| self.set_attributes(Inode(inode.0), changes)));
        reply.attr(&TIMEOUT, &convert::attr(&attributes));
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        let _turn = self.crew.turn(Work::Brief);
        let target = or_reply!(reply, self.serve(|naming| naming.read_link(Inode(inode.0))));
        reply.data(&target);
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.crew.turn(Work::Brief);
        let caller = convert::caller(owner, umask);
        self.enter(reply, |naming| {
            naming.mknod(Inode(parent.0), name.as_bytes(), convert::kind(mode)?, mode as u16, device, &caller)
        });
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.crew.turn(Work::Brief);
        let caller = convert::caller(owner, umask);
        self.enter(reply, |naming| naming.mkdir(Inode(parent.0), name.as_bytes(), mode as u16, &caller));
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.crew.turn(Work::Brief);
        let (target, caller) = (target.as_os_str().as_bytes(), convert::caller(owner, 0));
        self.enter(reply, |naming| naming.symlink(Inode(parent.0), name.as_bytes(), target, &caller));
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.crew.turn(Work::Brief);
        self.enter(reply, |naming| naming.link(Inode(inode.0), Inode(parent.0), name.as_bytes()));
    }

    fn create(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.crew.turn(Work::Brief);
        reply.error(Errno::ENOSYS);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.crew.turn(Work::Brief);
        let caller = convert::caller(owner, umask);
        let made =
            or_reply!(reply, self.serve(|naming| naming.tmpfile(Inode(parent.0), mode as u16, &caller)));
        let attr = convert::attr(&made);
        reply.created(
            &TIMEOUT,
            &attr,
            Generation(made.generation.into()),
            self.deferred.open(true),
            FopenFlags::FOPEN_KEEP_CACHE,
        );
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.crew.turn(Work::Brief);
        let result = self.serve(|naming| naming.unlink(Inode(parent.0), name.as_bytes()));
        self.note_removal();
        reply_empty(reply, result);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.crew.turn(Work::Brief);
        reply_empty(reply, self.serve(|naming| naming.rmdir(Inode(parent.0), name.as_bytes())));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _turn = self.crew.turn(Work::Brief);
        let result = self.serve(|naming| {
            let mode = convert::rename_mode(flags)?;
            naming.rename(Inode(parent.0), name.as_bytes(), Inode(new_parent.0), new_name.as_bytes(), mode)
        });
        self.note_removal();
        reply_empty(reply, result);
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.crew.turn(Work::Brief);
        if self.agreed.contains(InitFlags::FUSE_NO_OPEN_SUPPORT) && !self.options.check_opens {
            return reply.error(Errno::ENOSYS);
        }
        let writes = flags.acc_mode() != OpenAccMode::O_RDONLY;
        if writes {
            or_reply!(reply, self.serve(|naming| naming.check_writable(Inode(inode.0))));
        }
        reply.opened(self.deferred.open(writes), FopenFlags::FOPEN_KEEP_CACHE);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let _turn = self.crew.turn(Work::Brief);
        if self.agreed.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT) {
            return reply.error(Errno::ENOSYS);
        }
        reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR);
    }

    fn flush(&self, _: &Request, inode: INodeNo, handle: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let _turn = self.crew.turn(Work::Brief);
        if !self.options.check_opens {
            return reply.error(Errno::ENOSYS);
        }
        reply_empty(reply, self.serve(|_| self.deferred.close(Inode(inode.0), handle)));
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.transfer(Inode(inode.0), Transfer::Read { offset, bytes: size as usize, reply });
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.transfer(Inode(inode.0), Transfer::Write { offset, data: data.into(), flags, reply });
    }

    fn fsync(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.crew.turn(Work::Long);
        reply_empty(reply, self.serve(|naming| naming.fsync(Inode(inode.0))));
    }

    fn fsyncdir(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        data_only: bool,
        reply: ReplyEmpty,
    ) {
        self.fsync(request, inode, handle, data_only, reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        let _turn = self.crew.turn(Work::Long);
        reply_empty(reply, self.serve(|naming| naming.sync_all()));
    }

    fn readdir(&self, _: &Request, inode: INodeNo, _: FileHandle, cookie: u64, mut reply: ReplyDirectory) {
        let _turn = self.crew.turn(Work::Brief);
        or_reply!(reply, self.serve(|naming| listing::fill(naming, Inode(inode.0), cookie, &mut reply)));
        reply.ok();
    }

    fn readdirplus(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        cookie: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _turn = self.crew.turn(Work::Brief);
        or_reply!(reply, self.serve(|naming| listing::fill_plus(naming, Inode(inode.0), cookie, &mut reply)));
        reply.ok();
    }

    fn statfs(&self, _: &Request, inode: INodeNo, reply: ReplyStatfs) {
        let _turn = self.crew.turn(Work::Brief);
        let space = or_reply!(reply, self.serve(|naming| naming.statfs(Inode(inode.0))));
        let (total, free) = (space.total_bytes / BLOCK_BYTES, space.available_bytes / BLOCK_BYTES);
        // There is no table of inodes to run out of. Any free block could take another file.
        let (free_files, block_bytes) = (free.min(FileNumber::MAX.0), BLOCK_BYTES as u32);
        let files = space.files.saturating_add(free_files);
        reply.statfs(total, free, free, files, free_files, block_bytes, NAME_BYTES_MAX as u32, block_bytes);
    }

    fn setxattr(
        &self,
        request: &Request,
        inode: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.crew.turn(Work::Brief);
        let (inode, name) = (Inode(inode.0), name.as_bytes());
        let result = self.serve(|naming| {
            let lost = self.bits_lost_to_acl(request, inode, name)?;
            naming.change_xattr(inode, name, Some(value), convert::xattr_mode(flags)?, lost)
        });
        reply_empty(reply, result);
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let _turn = self.crew.turn(Work::Brief);
        let (inode, name) = (Inode(inode.0), name.as_bytes());
        let value = self.serve(|naming| match naming.xattr(inode, name) {
            Err(NamingError::NoXattr) if self.feigns_capabilities(inode, name, size) => Ok(vec![0]),
            found => found,
        });
        let value = or_reply!(reply, value);
        reply_xattr(reply, size, &value);
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, size: u32, reply: ReplyXattr) {
        let _turn = self.crew.turn(Work::Brief);
        let names = or_reply!(reply, self.serve(|naming| naming.list_xattrs(Inode(inode.0))));
        let shown =
            names.into_iter().filter(|name| request.uid() == Some(0) || !name.starts_with(b"trusted."));
        reply_xattr(reply, size, &shown.flat_map(|name| name.into_iter().chain([0])).collect::<Vec<_>>());
    }

    fn removexattr(&self, _: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.crew.turn(Work::Brief);
        let result = self.serve(|naming| {
            naming.check_writable(Inode(inode.0))?;
            naming.remove_xattr(Inode(inode.0), name.as_bytes())
        });
        reply_empty(reply, result);
    }

    fn fallocate(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.crew.turn(Work::Long);
        let result = self.serve(|_| {
            self.patiently(|naming| {
                naming.fallocate_with(
                    Inode(inode.0),
                    offset,
                    length,
                    convert::allocation(mode)?,
                    self.write_options(false),
                )
            })
        });
        reply_empty(reply, result);
    }

    fn lseek(&self, _: &Request, inode: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let _turn = self.crew.turn(Work::Brief);
        match (whence, u64::try_from(offset)) {
            (SEEK_DATA, Ok(offset)) => self.deferred.add(Errand::SeekData(Inode(inode.0), offset, reply)),
            (SEEK_HOLE, Ok(offset)) => self.deferred.add(Errand::SeekHole(Inode(inode.0), offset, reply)),
            (SEEK_DATA | SEEK_HOLE, Err(_)) => reply.error(Errno::ENXIO),
            _ => reply.error(Errno::EINVAL),
        }
    }

    fn copy_file_range(
        &self,
        _: &Request,
        source: INodeNo,
        _: FileHandle,
        from: u64,
        target: INodeNo,
        _: FileHandle,
        to: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _turn = self.crew.turn(Work::Long);
        let (source, target) = ((Inode(source.0), from), (Inode(target.0), to));
        let copied = self.serve(|naming| {
            naming.copy_range_with(source, target, length.min(COPY_BYTES_MAX), self.write_options(false))
        });
        let copied = or_reply!(reply, copied);
        reply.written(copied as u32);
    }

    // `isatty` on any file ends here.
    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let _turn = self.crew.turn(Work::Brief);
        reply.error(Errno::ENOTTY);
    }
}
