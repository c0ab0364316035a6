//! Makes up for what happens in the kernel's page cache without a request.
//!
//! | Unseen                  | Would go wrong              | So                                          |
//! |-------------------------|-----------------------------|---------------------------------------------|
//! | a store into a mapping  | `st_blocks` is 0            | a `stat` first fetches the file's pages     |
//! |                         | data is taken for a hole    | a seek first fetches the pages of the holes |
//! |                         | `sync` leaves it out        | a sync first fetches those of mapped files  |
//! |                         | it undoes a later `utimes`  | `utimes` first fetches the file's pages     |
//! | a refused write's bytes | they spoil a mapping's page | the page is dropped, and `msync` fails      |
//! | a read of cached pages  | the access time stays       | when that is due, the first page is dropped |
//!
//! The first and the last work through the attributes, which then expire at once. So the kernel asks
//! for them on the way into `stat` or `open`, and the pages go before they are sent.
//!
//! What the kernel may have of a file is marked on its hold, and is forgotten with it.

use std::ops::Range;

use loris_interface::BLOCK_BYTES;
use rustix::fs::OFlags;

use super::adapter::Adapter;
use super::channel::{Refusal, RequestId};
use super::convert::{Described, FOREVER_S};
use super::lanes::Lane;
use super::mappings;
use super::requests::Answer;
use crate::access_time::DAY_S;
use crate::holds::mark;
use crate::record::Record;
use crate::{Attributes, Changes, Inode, Result};

/// The kernel may have pages of this regular file, and so a mapping may have changed them.
pub(super) const PAGES: u64 = mark(0);
/// Some of them may be holes here.
pub(super) const HOLE_PAGES: u64 = mark(1);
/// It may have the first page of this file, directory or symbolic link.
pub(super) const FIRST_PAGE: u64 = mark(2);
/// The log has said that stores into this file were refused.
const REPORTED: u64 = mark(3);

/// Which reply a request for attributes takes.
#[derive(Clone, Copy)]
pub(super) enum Stat {
    Plain,
    Extended,
}

/// A write that was refused, until its pages have been dropped. The kernel copied its bytes into them
/// before it asked, and reads them afresh afterwards. Either destroys what a mapping had stored there,
/// so to write such a page back would be to report as safe what is gone.
pub(super) struct RefusedWrite {
    inode: Inode,
    pages: Range<u64>,
    refusal: Refusal,
}

/// Work that has the kernel drop pages, and so may wait for the requests on them.
pub(super) enum Invalidation {
    /// The pages of a [`RefusedWrite`].
    Refused(Range<u64>),
    /// A new modification time, which earlier stores must not replace when they arrive.
    SetTime(RequestId, Box<Changes>),
    /// Attributes that the cached pages make doubtful.
    Stat(RequestId, Stat),
    SeekData(RequestId, u64),
    SeekHole(RequestId, u64),
    Sync(RequestId),
}

impl Adapter {
    /// What the kernel is told of a file.
    pub(super) fn describe(&self, mut attributes: Attributes) -> Described {
        let marks = self.naming.holds.marks(attributes.inode);
        if may_hide_data(&attributes, marks) {
            attributes.allocated_bytes = BLOCK_BYTES;
            return Described { attributes, valid_s: 0 };
        }
        let valid_s = match self.naming.seconds_until_access_is_due(&attributes) {
            None => FOREVER_S,
            // The next read comes here anyway, and the one after it is due a day later.
            Some(0) if marks & FIRST_PAGE == 0 => DAY_S,
            Some(seconds) => seconds,
        };
        Described { attributes, valid_s }
    }

    pub(super) fn stat(&self, request: RequestId, inode: Inode, stat: Stat) -> Result<Answer> {
        let described = self.describe(self.naming.attributes(inode)?);
        if described.valid_s == 0 {
            return Ok(self.invalidate(inode, Invalidation::Stat(request, stat)));
        }
        Ok(stat.answer(&described))
    }

    /// Call before answering a read of a file or directory, with the `marks` of what it gives the kernel.
    pub(super) fn note_read(
        &self,
        inode: Inode,
        record: &Record,
        marks: u64,
        open_flags: OFlags,
    ) -> Result<()> {
        let new_marks = marks & !self.naming.holds.mark(inode, marks);
        let is_recorded = !open_flags.contains(OFlags::NOATIME);
        if is_recorded {
            self.naming.note_access(inode, record);
        }
        // In these two cases the kernel's attributes no longer agree with `describe`.
        if (new_marks & FIRST_PAGE != 0 && !is_recorded)
            || (new_marks & HOLE_PAGES != 0 && self.naming.files.stat(inode.file())?.allocated_bytes == 0)
        {
            self.forget_attributes(inode);
        }
        Ok(())
    }

    /// Has the kernel ask for the attributes again. This waits for nothing.
    pub(super) fn forget_attributes(&self, inode: Inode) {
        if let Err(error) = self.channel.invalidate_attributes(inode) {
            tracing::debug!(%inode, %error, "the kernel took no invalidation");
        }
    }

    /// Call before refusing a write, and carry out the result afterwards.
    pub(super) fn note_refusal(&self, inode: Inode, range: Range<u64>, refusal: Refusal) -> Invalidation {
        let page_bytes = rustix::param::page_size() as u64;
        let pages =
            range.start / page_bytes * page_bytes..range.end.div_ceil(page_bytes).saturating_mul(page_bytes);
        self.refused_writes.lock().push(RefusedWrite { inode, pages: pages.clone(), refusal });
        Invalidation::Refused(pages)
    }

    /// Runs `store` for pages that a mapping has changed, unless a refused write has spoilt them. The
    /// program hears of a failure from `msync`, `fsync` or `close`, but many never ask.
    pub(super) fn store_mapped_pages(
        &self,
        inode: Inode,
        range: Range<u64>,
        store: impl FnOnce() -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let overlaps = |write: &&RefusedWrite| {
            write.inode == inode && write.pages.start < range.end && range.start < write.pages.end
        };
        let spoilt = self.refused_writes.lock().iter().find(overlaps).map(|write| write.refusal);
        spoilt.map_or_else(store, Err).inspect_err(|Refusal(error)| {
            *self.refused_stores.lock().entry(inode.volume()).or_default() += 1;
            if self.naming.holds.mark(inode, REPORTED) & REPORTED == 0 {
                let path = self.naming.path_of(inode).ok().flatten().unwrap_or_default();
                tracing::warn!(%inode, ?path, %error, "data that was stored through a mapping is lost");
            }
        })
    }

    /// The files that a mapping may have changed.
    pub(super) fn files_with_pages(&self) -> Vec<Inode> {
        self.naming.holds.marked(PAGES)
    }

    /// Does `work` or leaves it to another thread, and does what was left to this one.
    pub(super) fn invalidate(&self, inode: Inode, work: Invalidation) -> Answer {
        // A sync may wait for a disk, which requests for the root's attributes should not.
        let lane = Lane { inode, writes: matches!(work, Invalidation::Sync(_)), width: 1 };
        let mut next = self.invalidations.queue(lane, work, 0);
        while let Some((lane, work)) = next {
            self.carry_out_invalidation(lane.inode, work);
            next = self.invalidations.leave(lane);
        }
        Answer::Nothing
    }

    fn carry_out_invalidation(&self, inode: Inode, work: Invalidation) {
        match work {
            Invalidation::Refused(pages) => {
                self.channel.drop_pages(inode, pages.clone());
                let mut writes = self.refused_writes.lock();
                if let Some(own) =
                    writes.iter().position(|write| write.inode == inode && write.pages == pages)
                {
                    writes.swap_remove(own);
                }
            }
            Invalidation::SetTime(request, changes) => self.respond(request, || {
                self.naming.holds.unmark(inode, PAGES | HOLE_PAGES | FIRST_PAGE);
                self.channel.drop_pages(inode, 0..u64::MAX);
                Ok(self.change_attributes(inode, &changes)?)
            }),
            Invalidation::Stat(request, stat) => self.respond(request, || {
                let holds = &self.naming.holds;
                let all = may_hide_data(&self.naming.attributes(inode)?, holds.marks(inode));
                holds.unmark(inode, if all { FIRST_PAGE | HOLE_PAGES } else { FIRST_PAGE });
                self.channel.drop_pages(inode, 0..if all { u64::MAX } else { 1 });
                Ok(stat.answer(&self.describe(self.naming.attributes(inode)?)))
            }),
            Invalidation::SeekData(request, offset) => {
                self.respond(request, || Ok(Answer::with(&self.seek_data(inode, offset)?)))
            }
            Invalidation::SeekHole(request, offset) => {
                self.respond(request, || Ok(Answer::with(&self.seek_hole(inode, offset)?)))
            }
            Invalidation::Sync(request) => self.respond(request, || {
                mappings::write_back(&self.channel, self.options.device_number, self.files_with_pages());
                self.naming.sync_all()?;
                Ok(Answer::Done)
            }),
        }
    }

    /// Has the kernel send what mappings have stored in the holes of `range`.
    fn fetch_hole_pages(&self, inode: Inode, range: Range<u64>) {
        if self.naming.holds.marks(inode) & HOLE_PAGES != 0 {
            self.channel.drop_pages(inode, range);
        }
    }

    fn seek_data(&self, inode: Inode, offset: u64) -> Result<u64> {
        self.fetch_hole_pages(inode, offset..self.naming.seek_data(inode, offset).unwrap_or(u64::MAX));
        self.naming.seek_data(inode, offset)
    }

    fn seek_hole(&self, inode: Inode, offset: u64) -> Result<u64> {
        let seek = || self.naming.seek_hole(inode, offset);
        let hole = seek()?;
        if hole < self.naming.attributes(inode)?.size {
            self.fetch_hole_pages(inode, hole..hole + 1);
        }
        if seek()? != hole {
            self.fetch_hole_pages(inode, hole..u64::MAX);
        }
        seek()
    }
}

/// Whether a file without blocks may have data all the same. `tar --sparse` would not read it.
fn may_hide_data(file: &Attributes, marks: u64) -> bool {
    file.size > 0 && file.allocated_bytes == 0 && marks & HOLE_PAGES != 0
}

impl Stat {
    fn answer(self, described: &Described) -> Answer {
        match self {
            Self::Plain => Answer::with(&described.attr_out()),
            Self::Extended => Answer::with(&described.statx_out()),
        }
    }
}
