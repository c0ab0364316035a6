//! Each FUSE request, as a call on the naming layer.

use loris_interface::BLOCK_BYTES;
use rustix::fs::OFlags;
use rustix::io::Errno;
use smallvec::SmallVec;
use zerocopy::{Immutable, IntoBytes};

use super::abi::{self, feature, opcode::*, valid};
use super::abi::{CopyIn, CountOut, EntryOut, FallocateIn, ForgetOne, LseekIn, MkdirIn, MknodIn, OpenOut};
use super::abi::{Rename2In, SetattrIn, TmpfileIn, XattrIn};
use super::adapter::{Adapter, guarded};
use super::channel::{Refusal, Request, RequestId};
use super::page_cache::{self, Invalidation, Stat};
use super::process::Process;
use super::scheduler::Work;
use super::{Synchronous, convert, listing, set_id, transfer};
use crate::{Allocation, Atime, Attributes, Changes, Inode, NamingError, Result};

const SEEK_DATA: u32 = 3;
const SEEK_HOLE: u32 = 4;
/// The most that one reply can report as copied.
const COPY_BYTES_MAX: u64 = 1 << 31;

/// What came of a request that was not refused.
pub(super) enum Answer {
    /// A reply that says only "success".
    Done,
    Reply(SmallVec<[u8; 144]>),
    /// It takes no reply, or has been handed to code that sends its own.
    Nothing,
}

impl Answer {
    pub(super) fn with(body: &(impl IntoBytes + Immutable + ?Sized)) -> Self {
        Self::Reply(body.as_bytes().into())
    }

    fn count(bytes: usize) -> Self {
        Self::with(&CountOut { bytes: bytes as u32, padding: 0 })
    }
}

pub(super) fn work(request: &Request<'_>) -> Work {
    match request.header.opcode {
        WRITE if (request.header.length as usize) < transfer::LONG_BYTES => Work::Brief,
        READ | WRITE | FSYNC | FSYNCDIR | SYNCFS | FALLOCATE | COPY_FILE_RANGE => Work::Long,
        _ => Work::Brief,
    }
}

impl Adapter {
    pub(super) fn serve(&self, mut request: Request<'_>) {
        tracing::trace!(opcode = request.header.opcode, inode = %request.inode(), "a FUSE request");
        self.respond(request.id(), || self.dispatch(&mut request));
    }

    /// Sends the reply that `answer` comes to.
    pub(super) fn respond(&self, request: RequestId, answer: impl FnOnce() -> Result<Answer, Refusal>) {
        match guarded(&self.naming, answer) {
            Ok(Answer::Done) => self.channel.reply(request, Ok(&[])),
            Ok(Answer::Reply(body)) => self.channel.reply(request, Ok(&body)),
            Ok(Answer::Nothing) => {}
            Err(refusal) => self.channel.reply(request, Err(refusal)),
        }
    }

    fn dispatch(&self, request: &mut Request<'_>) -> Result<Answer, Refusal> {
        let (naming, id, inode) = (&*self.naming, request.id(), request.inode());
        Ok(match request.header.opcode {
            LOOKUP => self.look_up(inode, request.take_name()?)?,
            MKNOD | MKDIR | SYMLINK | LINK => self.add_name(request)?,
            UNLINK | RMDIR | RENAME | RENAME2 => self.remove_name(request)?,
            TMPFILE => self.make_nameless(request)?,
            GETATTR => self.stat(id, inode, Stat::Plain)?,
            STATX => self.stat(id, inode, Stat::Extended)?,
            SETATTR => self.set_attributes(request)?,
            GETXATTR | LISTXATTR => self.read_xattrs(request)?,
            SETXATTR | REMOVEXATTR => self.change_xattr(request)?,
            OPEN => self.open(inode, OFlags::from_bits_retain(request.take()?))?,
            OPENDIR if !self.has(feature::NO_OPENDIR_SUPPORT) => {
                let cached = naming.options.atime != Atime::Always;
                opened(if cached { abi::OPEN_KEEP_CACHE | abi::OPEN_CACHE_DIR } else { 0 })
            }
            RELEASE | RELEASEDIR => Answer::Done,
            READ | WRITE => self.transfer(request)?,
            READDIR | READDIRPLUS => Answer::Reply(listing::list(self, request)?.into()),
            READLINK => {
                naming.holds.mark(inode, page_cache::FIRST_PAGE);
                Answer::Reply(naming.read_link(inode)?.into())
            }
            FALLOCATE => self.allocate(inode, request.take()?)?,
            COPY_FILE_RANGE => self.copy(id, inode, request.take()?)?,
            LSEEK => match request.take()? {
                LseekIn { whence: SEEK_DATA, offset, .. } => {
                    self.invalidate(inode, Invalidation::SeekData(id, offset))
                }
                LseekIn { whence: SEEK_HOLE, offset, .. } => {
                    self.invalidate(inode, Invalidation::SeekHole(id, offset))
                }
                _ => return Err(Refusal(Errno::INVAL)),
            },
            FSYNC | FSYNCDIR => naming.fsync(inode).map(|()| Answer::Done)?,
            SYNCFS => self.invalidate(inode, Invalidation::Sync(id)),
            STATFS => Answer::with(&convert::statfs(naming.statfs(inode)?)),
            FORGET => {
                self.forget([(inode, request.take()?)]);
                Answer::Nothing
            }
            BATCH_FORGET => {
                let [count, _]: [u32; 2] = request.take()?;
                let holds = (0..count).map_while(|_| request.take::<ForgetOne>().ok());
                self.forget(holds.map(|hold| (Inode(hold.inode), hold.count)));
                Answer::Nothing
            }
            INTERRUPT => {
                self.note_interrupt(RequestId(request.take()?));
                Answer::Nothing
            }
            // `isatty` on any file ends here.
            IOCTL => return Err(Refusal(Errno::NOTTY)),
            // This means "do it yourself from now on". So the kernel stops sending `FLUSH` and
            // `OPENDIR`, and makes files by `MKNOD` instead of `CREATE`.
            _ => return Err(Refusal(Errno::NOSYS)),
        })
    }

    /// Makes a change of `inode` durable if the mount is synchronous from `level` on.
    fn sync_if(&self, level: Synchronous, inode: Inode) -> Result<()> {
        if self.options.synchronous >= level { self.naming.fsync(inode) } else { Ok(()) }
    }

    /// Answers with a file, which the kernel holds until it forgets it. It has the directory locked
    /// meanwhile, or holds the file already, so no removal comes between finding and holding.
    fn enter(&self, found: Attributes) -> Answer {
        self.naming.holds.add(found.inode);
        Answer::with(&self.describe(found).entry_out())
    }

    fn look_up(&self, parent: Inode, name: &[u8]) -> Result<Answer> {
        // This is how the kernel turns an NFS handle back into a file, of any type.
        if name == b"." {
            return Ok(Answer::with(&self.describe(self.naming.hold(parent)?).entry_out()));
        }
        match self.naming.lookup(parent, name) {
            // Inode 0 has the kernel remember that the name is free.
            Err(NamingError::NotFound) => {
                Ok(Answer::with(&EntryOut { name_valid_s: convert::FOREVER_S, ..EntryOut::default() }))
            }
            // These are out of date at once, so `stat` and `open` ask again, and fail.
            Err(error) if error.is_loss() && name != b".." => {
                let attributes = self.naming.stand_in(parent, name)?;
                self.naming.holds.add(attributes.inode);
                Ok(Answer::with(&convert::Described { attributes, valid_s: 0 }.entry_out()))
            }
            found => Ok(self.enter(found?)),
        }
    }

    fn add_name(&self, request: &mut Request<'_>) -> Result<Answer, Refusal> {
        let (naming, parent, header) = (&*self.naming, request.inode(), request.header);
        let made = match header.opcode {
            MKNOD => {
                let (MknodIn { mode, device, umask, .. }, name) = (request.take()?, request.take_name()?);
                let (kind, caller) = (convert::kind(mode)?, convert::caller(&header, umask));
                self.patiently(|| naming.mknod(parent, name, kind, mode as u16, device, &caller))
            }
            MKDIR => {
                let (MkdirIn { mode, umask }, name) = (request.take()?, request.take_name()?);
                self.patiently(|| naming.mkdir(parent, name, mode as u16, &convert::caller(&header, umask)))
            }
            SYMLINK => {
                let (name, target) = (request.take_name()?, request.take_name()?);
                self.patiently(|| naming.symlink(parent, name, target, &convert::caller(&header, 0)))
            }
            _ => {
                let (file, name) = (Inode(request.take()?), request.take_name()?);
                self.patiently(|| naming.link(file, parent, name))
            }
        }?;
        self.sync_if(Synchronous::Directories, parent)?;
        Ok(self.enter(made))
    }

    fn remove_name(&self, request: &mut Request<'_>) -> Result<Answer, Refusal> {
        let (naming, parent) = (&*self.naming, request.inode());
        match request.header.opcode {
            UNLINK => naming.unlink(parent, request.take_name()?)?,
            RMDIR => naming.rmdir(parent, request.take_name()?)?,
            opcode => {
                let Rename2In { new_parent, flags, .. } = match opcode {
                    RENAME => Rename2In { new_parent: request.take()?, ..Rename2In::default() },
                    _ => request.take()?,
                };
                let (name, new_name) = (request.take_name()?, request.take_name()?);
                naming.rename(parent, name, Inode(new_parent), new_name, convert::rename_mode(flags)?)?;
            }
        }
        self.sync_if(Synchronous::Directories, parent)?;
        self.note_removal();
        Ok(Answer::Done)
    }

    fn make_nameless(&self, request: &mut Request<'_>) -> Result<Answer, Refusal> {
        let TmpfileIn { mode, umask, .. } = request.take()?;
        let caller = convert::caller(&request.header, umask);
        let made = self.patiently(|| self.naming.tmpfile(request.inode(), mode as u16, &caller))?;
        let open = OpenOut { flags: abi::OPEN_KEEP_CACHE, ..OpenOut::default() };
        Ok(Answer::Reply([self.describe(made).entry_out().as_bytes(), open.as_bytes()].concat().into()))
    }

    fn set_attributes(&self, request: &mut Request<'_>) -> Result<Answer, Refusal> {
        let (naming, inode) = (&*self.naming, request.inode());
        let asked: SetattrIn = request.take()?;
        let changes = convert::changes(&asked, naming.clock.wall());
        let changes = set_id::complete(naming, inode, Process::of(&request.header), changes)?;
        // While it changes the size, the kernel sends no pages.
        let dates_file = asked.valid & (valid::MTIME | valid::MTIME_NOW | valid::SIZE) == valid::MTIME;
        if dates_file && naming.holds.marks(inode) & page_cache::PAGES != 0 {
            return Ok(self.invalidate(inode, Invalidation::SetTime(request.id(), changes.into())));
        }
        Ok(self.change_attributes(inode, &changes)?)
    }

    pub(super) fn change_attributes(&self, inode: Inode, changes: &Changes) -> Result<Answer> {
        let attributes = self.naming.set_attributes(inode, changes)?;
        self.sync_if(Synchronous::Everything, inode)?;
        Ok(Answer::with(&self.describe(attributes).attr_out()))
    }

    fn read_xattrs(&self, request: &mut Request<'_>) -> Result<Answer, Refusal> {
        let room = request.take::<XattrIn>()?.bytes as usize;
        let value = if request.header.opcode == GETXATTR {
            self.naming.xattr(request.inode(), request.take_name()?)?
        } else {
            let names = self.naming.list_xattrs(request.inode())?.into_iter();
            let shown = names.filter(|name| request.header.uid == 0 || !name.starts_with(b"trusted."));
            shown.flat_map(|name| name.into_iter().chain([0])).collect()
        };
        match room {
            0 => Ok(Answer::count(value.len())),
            _ if value.len() > room => Err(Refusal(Errno::RANGE)),
            _ => Ok(Answer::Reply(value.into())),
        }
    }

    fn change_xattr(&self, request: &mut Request<'_>) -> Result<Answer, Refusal> {
        let (naming, inode) = (&*self.naming, request.inode());
        if request.header.opcode == SETXATTR {
            let (XattrIn { bytes, flags }, name) = (request.take()?, request.take_name()?);
            let (value, mode) = (request.take_bytes(bytes)?, convert::xattr_mode(flags)?);
            let lost = set_id::lost_to_xattr(naming, inode, Process::of(&request.header), name)?;
            self.patiently(|| naming.change_xattr(inode, name, Some(value), mode, lost))?;
        } else {
            naming.check_writable(inode)?;
            naming.remove_xattr(inode, request.take_name()?)?;
        }
        self.sync_if(Synchronous::Everything, inode)?;
        Ok(Answer::Done)
    }

    fn open(&self, inode: Inode, flags: OFlags) -> Result<Answer, Refusal> {
        if self.has(feature::NO_OPEN_SUPPORT) && !self.options.check_opens {
            return Err(Refusal(Errno::NOSYS));
        }
        let writes = flags & OFlags::ACCMODE != OFlags::RDONLY;
        if writes {
            self.naming.check_writable(inode)?;
        }
        // For `strictatime` a reader bypasses the kernel's cache, or at least starts with an empty one.
        Ok(opened(match self.naming.options.atime {
            Atime::Always if !writes && self.has(feature::DIRECT_IO_ALLOW_MMAP) => {
                abi::OPEN_DIRECT_IO | abi::OPEN_KEEP_CACHE
            }
            Atime::Always => 0,
            _ => abi::OPEN_KEEP_CACHE,
        }))
    }

    fn allocate(
        &self,
        inode: Inode,
        FallocateIn { offset, length, mode, .. }: FallocateIn,
    ) -> Result<Answer> {
        let how = convert::allocation(mode)?;
        if how == Allocation::Punch && !offset.wrapping_add(length).is_multiple_of(BLOCK_BYTES) {
            // The kernel keeps the last page, which may be a hole now.
            self.naming.holds.mark(inode, page_cache::HOLE_PAGES);
        }
        self.patiently(|| self.naming.fallocate(inode, offset, length, how))?;
        self.sync_if(Synchronous::Everything, inode)?;
        Ok(Answer::Done)
    }

    /// A signal for the caller ends the copy with a short count.
    fn copy(&self, request: RequestId, source: Inode, asked: CopyIn) -> Result<Answer> {
        let (source, target) = ((source, asked.from), (Inode(asked.target), asked.to));
        let (length, goes_on) = (asked.length.min(COPY_BYTES_MAX), || !self.is_interrupted(request));
        let copied = self.patiently(|| self.naming.copy_range_while(source, target, length, goes_on))?;
        // The kernel does not count this as a read, which changes the access time.
        self.forget_attributes(source.0);
        self.sync_if(Synchronous::Everything, target.0)?;
        Ok(Answer::count(copied as usize))
    }
}

fn opened(flags: u32) -> Answer {
    Answer::with(&OpenOut { flags, ..OpenOut::default() })
}
