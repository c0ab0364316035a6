//! The features agreed with the kernel, and the duties that they leave to this side.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use fuser::{Errno, Generation, InitFlags, KernelConfig, ReplyEntry, Request};
use loris_interface::Error;
use parking_lot::Mutex;

use super::Options;
use super::convert::{self, TIMEOUT};
use super::crew::Crew;
use super::deferred::Deferred;
use super::lanes::Lanes;
use super::transfer::Transfer;
use crate::record::SETGID;
use crate::{
    Attributes, Changes, Inode, Kind, Naming, NamingError, Result, WRITE_BYTES_MAX, WriteOptions, acl,
};

/// Not here: `ATOMIC_O_TRUNC`, which needs opens, and `AUTO_INVAL_DATA`, which costs a `getattr`
/// for each read.
const WANTED: InitFlags = InitFlags::FUSE_WRITEBACK_CACHE
    .union(InitFlags::FUSE_ASYNC_DIO)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_EXPORT_SUPPORT)
    .union(InitFlags::FUSE_POSIX_ACL)
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_NO_OPEN_SUPPORT)
    .union(InitFlags::FUSE_NO_OPENDIR_SUPPORT);

/// The kernel is to send all its read-ahead and write-back at once: see `lanes`.
const BACKGROUND_REQUESTS_MAX: u16 = u16::MAX;
/// How long after a removal a request that finds no room waits for some.
const FREEING_TIME: Duration = Duration::from_millis(100);

pub(super) struct Adapter {
    pub(super) naming: Arc<Naming>,
    pub(super) deferred: Arc<Deferred>,
    pub(super) crew: Arc<Crew>,
    pub(super) lanes: Lanes<Transfer<'static>>,
    /// The data of the writes in `lanes`.
    pub(super) waiting_bytes: AtomicUsize,
    pub(super) options: Options,
    pub(super) agreed: InitFlags,
    /// Until when the space of a file that was just removed may still be on its way back.
    freeing_until: Mutex<Duration>,
}

/// Runs one request. A panic halts the pool, since what is in memory can no longer be trusted.
pub(super) fn serve<T>(naming: &Naming, request: impl FnOnce() -> Result<T>) -> Result<T, Errno> {
    let Ok(result) = catch_unwind(AssertUnwindSafe(request)) else {
        naming.files.halt("a request panicked");
        return Err(Errno::EIO);
    };
    result.map_err(|error| {
        let errno = Errno::from_i32(error.errno());
        if errno.code() == Errno::EIO.code() {
            tracing::error!(%error, "a request failed");
        }
        errno
    })
}

impl Adapter {
    pub(super) fn new(
        naming: Arc<Naming>,
        deferred: Arc<Deferred>,
        crew: Arc<Crew>,
        options: Options,
    ) -> Self {
        let lanes = Lanes::new(options.threads * 3 / 4);
        Self {
            naming,
            deferred,
            crew,
            lanes,
            waiting_bytes: AtomicUsize::new(0),
            options,
            agreed: InitFlags::empty(),
            freeing_until: Mutex::default(),
        }
    }

    pub(super) fn negotiate(&mut self, config: &mut KernelConfig) {
        let offered = WANTED & config.capabilities();
        self.agreed = config.add_capabilities(offered).map_or(InitFlags::empty(), |()| offered);
        // Each of these is refused only for being out of range, and then the default serves.
        let _ = config.set_max_write(WRITE_BYTES_MAX as u32);
        let _ = config.set_max_background(BACKGROUND_REQUESTS_MAX);
        let _ = config.set_congestion_threshold(BACKGROUND_REQUESTS_MAX);
    }

    pub(super) fn serve<T>(&self, request: impl FnOnce(&Naming) -> Result<T>) -> Result<T, Errno> {
        serve(&self.naming, || request(&self.naming))
    }

    /// Call before answering a request that may have taken a file's last name.
    pub(super) fn note_removal(&self) {
        *self.freeing_until.lock() = self.naming.clock.now() + FREEING_TIME;
    }

    /// A removed file is freed when the kernel forgets it, which nobody waits for. The program
    /// that removed it expects the space at once, so a refusal right afterwards is not final.
    pub(super) fn patiently<T>(&self, request: impl Fn(&Naming) -> Result<T>) -> Result<T> {
        let (clock, mut pause, mut deadline) = (&self.naming.clock, Duration::from_millis(1), None);
        loop {
            match request(&self.naming) {
                Err(NamingError::Storage(Error::NoSpace | Error::Quota(_)))
                    if clock.now() < *deadline.get_or_insert_with(|| *self.freeing_until.lock()) => {}
                result => return result,
            }
            clock.sleep(pause);
            pause *= 3;
        }
    }

    /// Answers with a file, which the kernel holds until it forgets it. It has the directory locked
    /// meanwhile, or holds the file already, so no removal comes between finding and holding.
    pub(super) fn enter(&self, reply: ReplyEntry, find: impl Fn(&Naming) -> Result<Attributes>) {
        match self.serve(|_| self.patiently(find)) {
            Ok(found) => {
                self.naming.holds.add(found.inode);
                reply_entry(reply, &found);
            }
            Err(errno) => reply.error(errno),
        }
    }

    /// Undoes `count` of the answers that [`Self::enter`] gave.
    pub(super) fn let_go(&self, inode: Inode, count: u64) {
        self.deferred.forget(inode);
        let _ = self.serve(|naming| {
            naming.release(inode, count);
            Ok(())
        });
    }

    pub(super) fn refresh(&self, inode: Inode, for_write: bool) -> Result<Attributes, Errno> {
        self.serve(|naming| {
            self.deferred.check_refusal(naming, inode, for_write)?;
            naming.attributes(inode)
        })
    }

    pub(super) fn write_options(&self, clear_privileges: bool) -> WriteOptions {
        WriteOptions { keep_times: self.agreed.contains(InitFlags::FUSE_WRITEBACK_CACHE), clear_privileges }
    }

    /// Whether this is a `chown(-1, -1)` that would take the set-id bits off someone else's file,
    /// which the kernel leaves to this side to refuse.
    ///
    /// It differs from the empty change before a write by its ctime, and from the kernel's own
    /// flush of the times in that the flush always has an mtime. Only regular files are written.
    pub(super) fn is_foreign_chown(&self, request: &Request, inode: Inode, changes: Changes) -> Result<bool> {
        if (Changes { ctime: None, ..changes }) != Changes::default() || request.uid() == Some(0) {
            return Ok(false);
        }
        let record = self.naming.record(inode)?;
        let mut plain = record;
        plain.clear_setid();
        let is_chown = changes.ctime.is_some() || record.kind != Kind::File;
        Ok(is_chown && plain != record && request.uid() != Some(record.uid))
    }

    pub(super) fn set_attributes(&self, inode: Inode, mut changes: Changes) -> Result<Attributes> {
        // Before a write or fallocate that must clear setuid, and for chown(-1, -1), the kernel
        // sends a change of nothing.
        let is_empty = Changes { ctime: None, ..changes } == Changes::default();
        changes.clear_privileges |= is_empty && self.agreed.contains(InitFlags::FUSE_HANDLE_KILLPRIV_V2);
        if changes.size.is_some() && changes.mtime.is_none() && self.write_options(false).keep_times {
            changes.mtime = Some(self.naming.attributes(inode)?.mtime);
        }
        self.naming.set_attributes(inode, &changes)
    }

    /// Whether to claim, to a query for the size alone, that a file has capabilities.
    ///
    /// The kernel makes that query before the first write to a file, and if there are any, removes
    /// them first. In a snapshot that fails, and so the write does, although no open was seen.
    /// Programs never see the claim: for them the kernel always goes on to fetch the value.
    pub(super) fn feigns_capabilities(&self, inode: Inode, name: &[u8], size: u32) -> bool {
        let is_frozen =
            |error| matches!(error, NamingError::Storage(Error::Snapshot(_) | Error::ReadOnly { .. }));
        size == 0
            && name == crate::metadata::CAPABILITIES
            && self.naming.check_writable(inode).is_err_and(is_frozen)
            && self.naming.record(inode).is_ok_and(|record| record.kind == Kind::File)
    }

    /// The mode bits that a file loses with a new ACL: setgid, if the caller is not in its group.
    pub(super) fn bits_lost_to_acl(&self, request: &Request, inode: Inode, name: &[u8]) -> Result<u16> {
        if name != acl::ACCESS || request.uid() == Some(0) {
            return Ok(0);
        }
        let record = self.naming.record(inode)?;
        let keeps = record.mode & SETGID == 0
            || request.gid() == Some(record.gid)
            || is_in_group(request.pid(), record.gid);
        Ok(if keeps { 0 } else { SETGID })
    }
}

pub(super) fn reply_entry(reply: ReplyEntry, found: &Attributes) {
    reply.entry(&TIMEOUT, &convert::attr(found), Generation(found.generation.into()));
}

/// A request carries only the primary group.
fn is_in_group(pid: u32, gid: u32) -> bool {
    let status = std::fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let groups = status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or_default();
    groups.split_whitespace().any(|group| group.parse() == Ok(gid))
}

#[cfg(test)]
mod tests {
    use loris_interface::ManualClock;
    use loris_interface::conformance::MemoryFiles;

    use super::*;
    use crate::Caller;

    #[test]
    fn a_panic_is_an_io_error_that_stops_changes_and_leaves_no_lock_held() {
        let (files, clock) = (Arc::new(MemoryFiles::new()), Arc::new(ManualClock::default()));
        let naming = Naming::format(files, clock, &Caller::ROOT).unwrap();
        let failed = serve::<()>(&naming, || {
            let _lock = naming.locks.exclusive(Inode::ROOT);
            panic!("planted")
        });
        assert_eq!(failed.unwrap_err().code(), Errno::EIO.code());
        let refused = serve(&naming, || naming.mkdir(Inode::ROOT, b"d", 0, &Caller::ROOT));
        assert_eq!(refused.unwrap_err().code(), Errno::EROFS.code());
    }
}
