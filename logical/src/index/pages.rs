//! The pages of an index: changed ones in memory until a cut, and the others through a cache.
//!
//! All files of a volume share its index's lock, so no page is read from a device under it. An
//! operation that lacks a page gives up, and runs again once the page has been fetched.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::{ControlFlow, Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use loris_btree::{Gap, PAGE_BYTES, Page, Pages, PagesMut};
use loris_interface::{BLOCK_BYTES, Error, FileId, FileNumber, Result, VolumeId};
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::{MALFORMED, NUMBER_BYTES, Part, SteadyCache, key, steady_cache};
use crate::checkpoint::{Changing, Exclusive};
use crate::members::TierIds;
use crate::metadata::Metadata;

const NOT_IN_MEMORY: Error = Error::Invalid("a page of an index is not in memory");

/// What all indexes of a pool share.
pub(crate) struct IndexPages {
    metadata: Arc<Metadata>,
    /// From the ranks of tiers to the ids that are stored, and back.
    tier_ids: TierIds,
    tier_ranks: TierIds,
    clean: SteadyCache<(u64, u32), Arc<Page>>,
    dirty_pages: AtomicU64,
    serials: AtomicU64,
}

impl IndexPages {
    pub(crate) fn new(metadata: Arc<Metadata>, tier_ids: TierIds, cache_bytes: u64) -> Result<Self> {
        let (clean, tier_ranks) = (steady_cache((cache_bytes / BLOCK_BYTES) as usize)?, tier_ids.reversed());
        Ok(Self { metadata, tier_ids, tier_ranks, clean, dirty_pages: 0.into(), serials: 0.into() })
    }

    /// The pages that have changed since the last cut.
    pub(crate) fn dirty_pages(&self) -> u64 {
        self.dirty_pages.load(Relaxed)
    }
}

/// The size of an index, in pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct IndexSize {
    /// The length of its file.
    pub(crate) length: u32,
    /// Those that are not free.
    pub(crate) used: u32,
}

pub(super) struct Changes {
    /// `None` for a page that has been freed.
    dirty: BTreeMap<u32, Option<Arc<Page>>>,
    size: IndexSize,
    /// Counts flushes. A page that was fetched across one may be out of date.
    flushes: u64,
}

pub(crate) struct Index {
    shared: Arc<IndexPages>,
    pub(crate) file: FileId,
    /// Names its pages in the cache. Unlike the volume's id, it cannot come round again.
    serial: u64,
    changes: RwLock<Changes>,
}

/// A guard of an index's lock that can let go for a while.
pub(super) trait Guard: Deref<Target = Changes> {
    fn unlocked<T>(&mut self, work: impl FnOnce() -> T) -> T;
}

impl Guard for RwLockReadGuard<'_, Changes> {
    fn unlocked<T>(&mut self, work: impl FnOnce() -> T) -> T {
        RwLockReadGuard::unlocked(self, work)
    }
}

impl Guard for RwLockWriteGuard<'_, Changes> {
    fn unlocked<T>(&mut self, work: impl FnOnce() -> T) -> T {
        RwLockWriteGuard::unlocked(self, work)
    }
}

/// An index, locked.
pub(super) struct View<'a, G> {
    index: &'a Index,
    changes: G,
    /// Fetched for the operation under way, which must find them whatever the cache evicts.
    /// It is told of a page that cannot be read, since it may be able to do without.
    fetched: BTreeMap<u32, Result<Arc<Page>>>,
    lacking: Cell<Option<u32>>,
}

impl<G: Guard> View<'_, G> {
    /// Runs `operation` until it has all the pages that it needs. It reads them before it writes any.
    pub(super) fn run<T>(&mut self, mut operation: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        loop {
            let result = operation(self);
            let Some(number) = self.lacking.take() else {
                self.fetched.clear();
                return result;
            };
            let (Index { shared, file, serial, .. }, flushes) = (self.index, self.changes.flushes);
            let page = self.changes.unlocked(|| shared.metadata.read(*file, number.into()));
            if self.changes.flushes == flushes {
                page.iter().for_each(|page| shared.clean.insert((*serial, number), page.clone()));
                self.fetched.insert(number, page);
            } else {
                self.fetched.clear();
            }
        }
    }
}

impl<G: Guard + DerefMut> View<'_, G> {
    pub(super) fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.run(|view| loris_btree::insert(view, key, value)).map(drop)
    }

    /// Returns whether the key was there.
    pub(super) fn remove(&mut self, key: &[u8]) -> Result<bool> {
        self.run(|view| loris_btree::remove(view, key))
    }

    fn replace(&mut self, number: u32, page: Option<Arc<Page>>) {
        let size = &mut self.changes.size;
        (size.length, size.used) = (size.length.max(number.saturating_add(1)), size.used.max(1));
        if self.changes.dirty.insert(number, page).is_none() {
            self.index.shared.dirty_pages.fetch_add(1, Relaxed);
        }
    }
}

impl<G: Guard> Pages for View<'_, G> {
    type Held = Arc<Page>;

    fn read(&self, number: u32) -> Result<Arc<Page>> {
        if let Some(page) = self.changes.dirty.get(&number) {
            return page.clone().ok_or(MALFORMED);
        } else if number == 0 && self.changes.size.length == 0 {
            return Ok(Arc::new([0; PAGE_BYTES]));
        }
        let cached = self.index.shared.clean.get(&(self.index.serial, number));
        cached.map(Ok).or_else(|| self.fetched.get(&number).cloned()).unwrap_or_else(|| {
            self.lacking.set(Some(number));
            Err(NOT_IN_MEMORY)
        })
    }
}

impl<G: Guard + DerefMut> PagesMut for View<'_, G> {
    fn write(&mut self, number: u32, page: &Page) -> Result<()> {
        match self.changes.dirty.get_mut(&number) {
            Some(Some(held)) => Arc::make_mut(held).copy_from_slice(page),
            _ => self.replace(number, Some(Arc::new(*page))),
        }
        Ok(())
    }

    fn discard(&mut self, number: u32) {
        self.replace(number, None);
    }

    fn count_used(&mut self, pages: i32) {
        self.changes.size.used = self.changes.size.used.saturating_add_signed(pages);
    }
}

/// Takes the lock for each page, and so shows one tree only while nothing changes it.
struct PageByPage<'a, Right>(&'a Index, Right);

impl<Right> Pages for PageByPage<'_, Right> {
    type Held = Arc<Page>;

    fn read(&self, number: u32) -> Result<Arc<Page>> {
        self.0.reader().run(|view| view.read(number))
    }
}

impl PagesMut for PageByPage<'_, &Exclusive<'_>> {
    fn write(&mut self, number: u32, page: &Page) -> Result<()> {
        self.0.writer(self.1).write(number, page)
    }

    fn discard(&mut self, number: u32) {
        self.0.writer(self.1).discard(number);
    }
}

impl Index {
    pub(crate) fn new(shared: &Arc<IndexPages>, volume: VolumeId, size: IndexSize) -> Self {
        Self {
            shared: shared.clone(),
            file: FileId::new(volume, FileNumber(0)),
            serial: shared.serials.fetch_add(1, Relaxed),
            changes: RwLock::new(Changes { size, dirty: BTreeMap::new(), flushes: 0 }),
        }
    }

    fn view<G>(&self, changes: G) -> View<'_, G> {
        View { index: self, changes, fetched: BTreeMap::new(), lacking: Cell::new(None) }
    }

    pub(super) fn reader(&self) -> View<'_, RwLockReadGuard<'_, Changes>> {
        self.view(self.changes.read())
    }

    pub(super) fn writer(&self, _: &Changing<'_>) -> View<'_, RwLockWriteGuard<'_, Changes>> {
        self.view(self.changes.write())
    }

    /// From the rank of a tier to the id that it is stored as.
    pub(crate) fn tier_ids(&self) -> TierIds {
        self.shared.tier_ids
    }

    pub(crate) fn tier_ranks(&self) -> TierIds {
        self.shared.tier_ranks
    }

    pub(crate) fn size(&self) -> IndexSize {
        self.changes.read().size
    }

    /// Verifies the tree, while nothing changes it.
    pub(crate) fn check(&self) -> Result<()> {
        loris_btree::check(&PageByPage(self, ()))
    }

    /// Makes the tree sound with what is left of it. Unless it was, returns where entries may be missing.
    pub(crate) fn mend(&self, guard: &Exclusive<'_>) -> Result<Option<Vec<Gap>>> {
        let mended = loris_btree::mend(&mut PageByPage(self, guard), self.size().length)?;
        Ok(mended.map(|mended| {
            self.changes.write().size.used = mended.used_pages;
            mended.gaps
        }))
    }

    /// Reads every entry of `number`, so that a change can be refused before it meets a lost page.
    pub(crate) fn check_entries(&self, number: FileNumber) -> Result<()> {
        let first = key(number, Part::Record, &[]);
        let mut from = first.clone();
        self.reader().run(|view| {
            loris_btree::scan_within(view, &first[..NUMBER_BYTES], &from.clone(), |key, _| {
                from = key.into();
                Ok(ControlFlow::Continue(()))
            })
        })
    }

    /// Hands the changed pages to the metadata store.
    pub(crate) fn flush(&self, guard: &Exclusive<'_>) -> IndexSize {
        let mut changes = self.changes.write();
        changes.flushes += u64::from(!changes.dirty.is_empty());
        self.shared.dirty_pages.fetch_sub(changes.dirty.len() as u64, Relaxed);
        for (number, page) in std::mem::take(&mut changes.dirty) {
            self.shared.metadata.write(guard, self.file, number.into(), page.clone());
            match page {
                Some(page) => self.shared.clean.insert((self.serial, number), page),
                None => drop(self.shared.clean.remove(&(self.serial, number))),
            }
        }
        changes.size
    }

    /// Drops the changes of an index whose volume is gone.
    pub(crate) fn abandon(&self, _: &Exclusive<'_>) {
        let mut changes = self.changes.write();
        self.shared.dirty_pages.fetch_sub(std::mem::take(&mut changes.dirty).len() as u64, Relaxed);
        changes.size = IndexSize::default();
        changes.flushes += 1;
    }
}
