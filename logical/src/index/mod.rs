//! The meta index and the volume indexes.
//!
//! Each is an ordered map in a physical file. A key is a 40-bit number (of a file, or in the meta
//! index of a volume), a [`Part`], and whatever tells apart the entries of that part.

mod attributes;
pub(crate) mod ranges;
pub(crate) mod record;

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::fast::FixedState;
use loris_btree::{PAGE_BYTES, Page, Pages, PagesMut};
use loris_interface::{BLOCK_BYTES, Error, FileId, FileNumber, Result, VolumeId};
use parking_lot::RwLock;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, UnitWeighter};
use serde::Serialize;
use serde::de::DeserializeOwned;
use smallvec::SmallVec;

use crate::members::Members;
use crate::metadata::Metadata;

pub(crate) const MALFORMED: Error = Error::Malformed { what: "an index entry" };
const NUMBER_BYTES: usize = 5;

/// The kinds of entry that one number has.
#[derive(Clone, Copy)]
pub(crate) enum Part {
    Record = 0,
    Settings = 1,
    Attribute = 2,
    AttributeTail = 3,
    Range = 4,
}

pub(crate) type Key = SmallVec<[u8; 32]>;

pub(crate) fn key(number: FileNumber, part: Part, rest: &[u8]) -> Key {
    let mut key = Key::from_slice(&number.0.to_be_bytes()[8 - NUMBER_BYTES..]);
    key.push(part as u8);
    key.extend_from_slice(rest);
    key
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|_| MALFORMED)
}

pub(crate) fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    postcard::to_extend(value, Vec::with_capacity(64)).map_err(|_| MALFORMED)
}

/// A cache that evicts alike on every machine and in every run.
pub(crate) fn steady_cache<K: Eq + std::hash::Hash, V: Clone>(items: usize) -> Result<SteadyCache<K, V>> {
    let items = items.max(64);
    let options =
        OptionsBuilder::new().shards(8).estimated_items_capacity(items).weight_capacity(items as u64).build();
    let options = options.map_err(|_| Error::Invalid("the index cache cannot have that size"))?;
    Ok(Cache::with_options(options, UnitWeighter, FixedState::default(), DefaultLifecycle::default()))
}

pub(crate) type SteadyCache<K, V> = Cache<K, V, UnitWeighter, FixedState>;

/// What all indexes of a pool stand on.
pub(crate) struct Shelf {
    pub(crate) members: RwLock<Members>,
    pub(crate) metadata: Metadata,
    clean: SteadyCache<(u64, u32), Arc<Page>>,
    dirty_pages: AtomicU64,
    serials: AtomicU64,
}

impl Shelf {
    pub(crate) fn new(members: Members, metadata: Metadata, cache_bytes: u64) -> Result<Self> {
        let clean = steady_cache((cache_bytes / BLOCK_BYTES) as usize)?;
        Ok(Self { members: RwLock::new(members), metadata, clean, dirty_pages: 0.into(), serials: 0.into() })
    }

    pub(crate) fn members(&self) -> Members {
        self.members.read().clone()
    }

    /// Changed index pages, which stay in memory until the next cut.
    pub(crate) fn dirty_bytes(&self) -> u64 {
        self.dirty_pages.load(Relaxed) * BLOCK_BYTES
    }
}

struct Changes {
    /// `None` for a page that has been freed.
    dirty: BTreeMap<u32, Option<Arc<Page>>>,
    /// The length of the file.
    pages: u32,
    /// Its length as of the last flush.
    stored_pages: u32,
}

pub(crate) struct Index {
    shelf: Arc<Shelf>,
    pub(crate) file: FileId,
    /// Names its pages in the cache. Unlike the volume's id, it cannot come round again.
    serial: u64,
    changes: RwLock<Changes>,
}

struct View<'a, C> {
    index: &'a Index,
    changes: C,
}

impl<C: std::ops::Deref<Target = Changes>> Pages for View<'_, C> {
    type Held = Arc<Page>;

    fn read(&self, number: u32) -> Result<Arc<Page>> {
        let Index { shelf, file, serial, .. } = self.index;
        if let Some(page) = self.changes.dirty.get(&number) {
            return page.clone().ok_or(MALFORMED);
        } else if let Some(page) = shelf.clean.get(&(*serial, number)) {
            return Ok(page);
        }
        if number == 0 && self.changes.pages == 0 {
            return Ok(Arc::new([0; PAGE_BYTES]));
        }
        let page = shelf.metadata.read(&shelf.members(), *file, number.into())?;
        shelf.clean.insert((*serial, number), page.clone());
        Ok(page)
    }
}

impl<C: std::ops::DerefMut<Target = Changes>> PagesMut for View<'_, C> {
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
}

impl<C: std::ops::DerefMut<Target = Changes>> View<'_, C> {
    fn replace(&mut self, number: u32, page: Option<Arc<Page>>) {
        self.changes.pages = self.changes.pages.max(number.saturating_add(1));
        if self.changes.dirty.insert(number, page).is_none() {
            self.index.shelf.dirty_pages.fetch_add(1, Relaxed);
        }
    }
}

impl Index {
    pub(crate) fn new(shelf: &Arc<Shelf>, volume: VolumeId, pages: u32) -> Self {
        Self {
            shelf: shelf.clone(),
            file: FileId::new(volume, FileNumber(0)),
            serial: shelf.serials.fetch_add(1, Relaxed),
            changes: RwLock::new(Changes { pages, stored_pages: pages, dirty: BTreeMap::new() }),
        }
    }

    fn view(&self) -> impl Pages {
        View { index: self, changes: self.changes.read() }
    }

    fn view_mut(&self) -> impl PagesMut {
        View { index: self, changes: self.changes.write() }
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, number: FileNumber, part: Part) -> Result<Option<T>> {
        loris_btree::get(&self.view(), &key(number, part, &[]))?.map(|bytes| decode(&bytes)).transpose()
    }

    pub(crate) fn put(&self, number: FileNumber, part: Part, value: &impl Serialize) -> Result<()> {
        let value = encode(value)?;
        loris_btree::insert(&mut self.view_mut(), &key(number, part, &[]), &value).map(drop)
    }

    /// Removes every entry of `number`.
    pub(crate) fn remove_all(&self, number: FileNumber) -> Result<()> {
        remove_prefix(&mut self.view_mut(), &key(number, Part::Record, &[])[..NUMBER_BYTES])
    }

    /// Up to `limit` numbers that have any entry, from `start` on.
    pub(crate) fn numbers(&self, start: FileNumber, limit: usize) -> Result<Vec<FileNumber>> {
        let view = self.view();
        let mut numbers = Vec::new();
        let mut from = start;
        // A seek for each number, since one file can have millions of ranges.
        while numbers.len() < limit && from <= FileNumber::MAX {
            let mut found = None;
            loris_btree::scan(&view, &key(from, Part::Record, &[]), |key, _| {
                let bytes = key.get(..NUMBER_BYTES).ok_or(MALFORMED)?;
                found = Some(FileNumber(bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))));
                Ok(ControlFlow::Break(()))
            })?;
            let Some(number) = found else { break };
            if number < from {
                return Err(MALFORMED);
            }
            numbers.push(number);
            from = FileNumber(number.0 + 1);
        }
        Ok(numbers)
    }

    pub(crate) fn stored_pages(&self) -> u32 {
        self.changes.read().stored_pages
    }

    pub(crate) fn check(&self) -> Result<()> {
        loris_btree::check(&self.view())
    }

    /// Hands the changed pages to the metadata store, and returns the length of the file in pages.
    /// The caller holds the gate alone, so readers can go on meanwhile.
    pub(crate) fn flush(&self) -> Result<u32> {
        let members = self.shelf.members();
        for (&number, page) in &self.changes.read().dirty {
            self.shelf.metadata.write(&members, self.file, number.into(), page.clone())?;
        }
        let mut changes = self.changes.write();
        self.shelf.dirty_pages.fetch_sub(changes.dirty.len() as u64, Relaxed);
        for (number, page) in std::mem::take(&mut changes.dirty) {
            match page {
                Some(page) => self.shelf.clean.insert((self.serial, number), page),
                None => drop(self.shelf.clean.remove(&(self.serial, number))),
            }
        }
        changes.stored_pages = changes.pages;
        Ok(changes.pages)
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        self.shelf.dirty_pages.fetch_sub(self.changes.get_mut().dirty.len() as u64, Relaxed);
    }
}

/// Up to `limit` keys that start with `prefix`.
fn keys_with_prefix(pages: &impl Pages, prefix: &[u8], limit: usize) -> Result<Vec<Key>> {
    let mut keys = Vec::new();
    loris_btree::scan(pages, prefix, |key, _| {
        if !key.starts_with(prefix) || keys.len() == limit {
            return Ok(ControlFlow::Break(()));
        }
        keys.push(Key::from_slice(key));
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(keys)
}

fn remove_prefix(pages: &mut impl PagesMut, prefix: &[u8]) -> Result<()> {
    const BATCH: usize = 256;
    loop {
        let keys = keys_with_prefix(pages, prefix, BATCH)?;
        for key in &keys {
            if !loris_btree::remove(pages, key)? {
                return Err(MALFORMED);
            }
        }
        if keys.len() < BATCH {
            return Ok(());
        }
    }
}
