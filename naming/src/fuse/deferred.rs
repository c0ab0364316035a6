//! Makes up for the kernel accepting writes without asking.
//!
//! It sends dirty pages later, and at the latest during `close` or `fsync`, which then report any
//! error. That leaves four gaps:
//!
//! - A program that writes until the pool is full would never stop. So after a refused write-back
//!   the file's attributes are invalidated, and the refresh that the next `write` asks for fails.
//! - `fsync` tells each descriptor, but `close` tells only the first to close, who may be a mere
//!   reader. So the failure is logged, and if opens are reported, each writer's `close` fails.
//! - Pages that a snapshot refused would go on being read. They are dropped.
//! - `SEEK_HOLE` and `SEEK_DATA` would take dirty pages for holes, and `cp` would skip them. The
//!   kernel is made to send those that could change the answer.
//!
//! Dropping pages waits for requests, so it is an errand for a thread that serves none.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use fuser::{FileHandle, INodeNo, Notifier, ReplyLseek};
use loris_interface::{Error, Intent};
use parking_lot::{Condvar, Mutex};

use super::adapter::serve;
use crate::{Inode, Naming, NamingError, Result};

/// A range that reaches the end of any file.
const END: u64 = i64::MAX as u64;

pub(super) enum Errand {
    DropPages(Inode),
    SeekData(Inode, u64, ReplyLseek),
    SeekHole(Inode, u64, ReplyLseek),
    Stop,
}

struct Failure {
    /// How many there were before it, on any file.
    serial: u64,
    error: NamingError,
    /// What found no room, until there is room for it.
    refused: Option<Range<u64>>,
}

#[derive(Default)]
pub(super) struct Deferred {
    kernel: OnceLock<Notifier>,
    /// The last failed write-back of each file, until the kernel forgets the file.
    failures: Mutex<BTreeMap<Inode, Failure>>,
    failure_count: AtomicU64,
    /// At most one for each file, and one for each caller who waits.
    errands: Mutex<VecDeque<Errand>>,
    errand_added: Condvar,
}

impl Deferred {
    pub(super) fn connect(&self, kernel: Notifier) {
        self.kernel.get_or_init(|| kernel);
    }

    /// Waits for nothing, so a request may call it.
    pub(super) fn invalidate_attributes(&self, inode: Inode) {
        self.invalidate(inode, -1, 0);
    }

    /// Has the kernel send the dirty pages of `range`, and forget all its pages there.
    fn invalidate_pages(&self, inode: Inode, range: Range<u64>) {
        if range.start < range.end.min(END) {
            let length = if range.end >= END { 0 } else { range.end - range.start };
            self.invalidate(inode, range.start as i64, length as i64);
        }
    }

    fn invalidate(&self, inode: Inode, offset: i64, length: i64) {
        if let Some(Err(error)) = self.kernel.get().map(|to| to.inval_inode(INodeNo(inode.0), offset, length))
        {
            tracing::debug!(%inode, %error, "the kernel took no invalidation");
        }
    }

    pub(super) fn write_back_failed(
        &self,
        naming: &Naming,
        inode: Inode,
        range: Range<u64>,
        error: &NamingError,
    ) {
        let lasts =
            matches!(error, NamingError::Storage(Error::NoSpace | Error::Quota(_) | Error::ReadOnly { .. }));
        let serial = self.failure_count.fetch_add(1, Ordering::Relaxed);
        let failure = Failure { serial, error: error.clone(), refused: lasts.then_some(range) };
        if self.failures.lock().insert(inode, failure).is_none() {
            let path = naming.path_of(inode).ok().flatten().unwrap_or_default();
            tracing::warn!(%inode, ?path, %error, "data that the kernel had accepted was not stored");
        }
        if lasts {
            self.invalidate_attributes(inode);
        } else if matches!(error, NamingError::Storage(Error::Snapshot(_))) {
            self.add(Errand::DropPages(inode));
        }
    }

    /// Call when the kernel asks for a file's attributes. It names an open file only on the way
    /// into a `write`: for reads it relies on the size that it has.
    pub(super) fn check_refusal(&self, naming: &Naming, inode: Inode, for_write: bool) -> Result<()> {
        let refused = self.failures.lock().get(&inode).and_then(|failure| failure.refused.clone());
        let Some(range) = refused else { return Ok(()) };
        if !for_write {
            // The kernel then uses the answer to this request without keeping it.
            self.invalidate_attributes(inode);
            return Ok(());
        }
        let _lock = naming.locks.exclusive(inode);
        drop(naming.begin(Intent::Write(inode.file(), range))?);
        self.failures.lock().entry(inode).and_modify(|failure| failure.refused = None);
        Ok(())
    }

    /// A handle says from which failure on its closes fail.
    pub(super) fn open(&self, writes: bool) -> FileHandle {
        FileHandle(if writes { self.failure_count.load(Ordering::Relaxed) } else { u64::MAX })
    }

    pub(super) fn close(&self, inode: Inode, handle: FileHandle) -> Result<()> {
        let failures = self.failures.lock();
        let since = failures.get(&inode).filter(|failure| failure.serial >= handle.0);
        since.map_or(Ok(()), |failure| Err(failure.error.clone()))
    }

    pub(super) fn forget(&self, inode: Inode) {
        self.failures.lock().remove(&inode);
    }

    pub(super) fn add(&self, errand: Errand) {
        let mut errands = self.errands.lock();
        let repeats = |queued: &Errand| match (queued, &errand) {
            (Errand::DropPages(queued), Errand::DropPages(inode)) => queued == inode,
            _ => false,
        };
        if !errands.iter().any(repeats) {
            errands.push_back(errand);
            self.errand_added.notify_one();
        }
    }

    pub(super) fn stop(&self) {
        self.add(Errand::Stop);
    }

    pub(super) fn run_errands(&self, naming: &Naming) {
        loop {
            let mut errands = self.errands.lock();
            self.errand_added.wait_while(&mut errands, |errands| errands.is_empty());
            let errand = errands.pop_front();
            drop(errands);
            let (found, reply) = match errand {
                None | Some(Errand::Stop) => return,
                Some(Errand::DropPages(inode)) => {
                    self.invalidate_pages(inode, 0..END);
                    continue;
                }
                Some(Errand::SeekData(inode, offset, reply)) => {
                    (serve(naming, || self.seek_data(naming, inode, offset)), reply)
                }
                Some(Errand::SeekHole(inode, offset, reply)) => {
                    (serve(naming, || self.seek_hole(naming, inode, offset)), reply)
                }
            };
            match found {
                Ok(offset) => reply.offset(offset as i64),
                Err(errno) => reply.error(errno),
            }
        }
    }

    fn seek_data(&self, naming: &Naming, inode: Inode, offset: u64) -> Result<u64> {
        self.invalidate_pages(inode, offset..naming.seek_data(inode, offset).unwrap_or(END));
        naming.seek_data(inode, offset)
    }

    fn seek_hole(&self, naming: &Naming, inode: Inode, offset: u64) -> Result<u64> {
        let seek = || naming.seek_hole(inode, offset);
        let hole = seek().unwrap_or(offset);
        let is_inside = hole < naming.attributes(inode)?.size;
        if is_inside {
            self.invalidate_pages(inode, hole..hole + 1);
        }
        if !is_inside || seek()? != hole {
            self.invalidate_pages(inode, hole..END);
        }
        seek()
    }
}
