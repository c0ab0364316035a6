//! Makes up for the kernel accepting writes without asking.
//!
//! It sends dirty pages later, and at the latest during `close` or `fsync`, which then report any
//! error. That leaves three gaps:
//!
//! - A program that writes until the pool is full would never stop. So after a refused write-back
//!   the file's attributes are invalidated, and the refresh that the next `write` asks for fails.
//! - Pages that a snapshot refused would go on being read. They are dropped.
//! - `SEEK_HOLE` and `SEEK_DATA` would take dirty pages for holes, and `cp` would skip them. The
//!   kernel is made to send those that could change the answer.
//!
//! Dropping pages waits for requests, so it is an errand for a thread that serves none.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::OnceLock;

use fuser::{INodeNo, Notifier, ReplyLseek};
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

#[derive(Default)]
pub(super) struct Deferred {
    kernel: OnceLock<Notifier>,
    /// The last write-back of each file that found no room, until the kernel next asks about it.
    refused: Mutex<BTreeMap<Inode, Range<u64>>>,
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

    pub(super) fn write_back_failed(&self, inode: Inode, range: Range<u64>, error: &NamingError) {
        match error {
            NamingError::Storage(Error::NoSpace | Error::Quota(_) | Error::ReadOnly { .. }) => {
                self.refused.lock().insert(inode, range);
                self.invalidate_attributes(inode);
            }
            NamingError::Storage(Error::Snapshot(_)) => self.add(Errand::DropPages(inode)),
            _ => {}
        }
    }

    /// Call when the kernel asks for a file's attributes. It names an open file only on the way
    /// into a `write`: for reads it relies on the size that it has.
    pub(super) fn check_refusal(&self, naming: &Naming, inode: Inode, for_write: bool) -> Result<()> {
        let refused = self.refused.lock().remove(&inode);
        let Some(range) = refused.filter(|_| for_write) else { return Ok(()) };
        let _lock = naming.locks.exclusive(inode);
        naming.begin(Intent::Write(inode.file(), range)).map(drop)
    }

    pub(super) fn forget(&self, inode: Inode) {
        self.refused.lock().remove(&inode);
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
