//! What the cache knows of one file id.

use std::ops::Range;
use std::sync::atomic::AtomicU64;

use loris_interface::{FileId, FileStat, FileType};
use parking_lot::{Condvar, Mutex};
use smallvec::SmallVec;

use super::extents::Extents;
use super::table::Published;
use crate::attributes::Attributes;
use crate::blocks::{Ranges, inside};
use crate::holes::Fresh;
use crate::read_ahead::Streams;

/// It belongs to the id, not to the file: it outlives a delete and may come before a create. While
/// anyone holds it, it stays in the table, so all who work on a file meet in one slot.
pub(crate) struct Slot {
    pub(crate) file: FileId,
    /// Held for every change of the file in the store, which takes them one at a time.
    pub(crate) changing: Mutex<()>,
    pub(super) state: Mutex<State>,
    /// Signalled when a range leaves [`State::fetching`].
    pub(super) fetched: Condvar,
    /// Its place in the eviction order.
    pub(super) ticket: AtomicU64,
}

impl Slot {
    pub(super) fn new(file: FileId) -> Self {
        Self {
            file,
            changing: Mutex::new(()),
            state: Mutex::default(),
            fetched: Condvar::new(),
            ticket: 0.into(),
        }
    }
}

#[derive(Default)]
pub(crate) struct State {
    /// `None` until the store has been asked, and after a delete.
    pub(crate) file_type: Option<FileType>,
    pub(crate) size: u64,
    /// The size in the store: never more than `size`.
    pub(crate) stored_size: u64,
    /// What the store counts as allocated, if that is known.
    pub(crate) stored_allocated_bytes: Option<u64>,
    /// Counts changes to the contents in the store. What was read across one is not cached.
    pub(crate) version: u64,
    pub(crate) extents: Extents,
    pub(crate) fresh: Fresh,
    /// Blocks with room set aside in the store: for a data file, the dirty and the promised ones.
    pub(crate) reserved: Ranges,
    /// Blocks that open transactions have announced that they will write.
    pub(crate) promised: SmallVec<[Range<u64>; 1]>,
    /// Blocks that some thread is reading from the store.
    pub(crate) fetching: SmallVec<[Range<u64>; 1]>,
    pub(crate) attributes: Attributes,
    pub(crate) streams: Streams,
    pub(super) published: Published,
}

impl State {
    /// Starts the contents afresh from what the store says, or from nothing. Reservations are the caller's to release.
    pub(crate) fn reset(&mut self, stat: Option<FileStat>) {
        self.version += 1;
        self.file_type = stat.map(|stat| stat.file_type);
        self.size = stat.map_or(0, |stat| stat.size);
        self.stored_size = self.size;
        self.stored_allocated_bytes = stat.map(|stat| stat.allocated_bytes);
        self.extents = Extents::default();
        self.streams = Streams::default();
        self.fresh = Fresh::default();
    }

    pub(crate) fn is_metadata(&self) -> bool {
        self.file_type == Some(FileType::Metadata)
    }

    /// Whether the store lacks anything.
    pub(crate) fn is_dirty(&self) -> bool {
        !self.extents.dirty().is_empty()
            || self.size != self.stored_size
            || self.attributes.deferred().next().is_some()
    }

    pub(crate) fn store_changed(&mut self) {
        self.version += 1;
        self.stored_allocated_bytes = None;
    }

    /// Follows a punch or truncation in the store.
    pub(crate) fn punch(&mut self, range: Range<u64>) {
        self.store_changed();
        self.fresh.remove(inside(&range));
        self.extents.punch(range);
    }

    pub(crate) fn withdraw_promise(&mut self, blocks: &Range<u64>) {
        if let Some(own) = self.promised.iter().position(|promise| promise == blocks) {
            self.promised.swap_remove(own);
        }
    }
}
