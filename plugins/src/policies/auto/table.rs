//! The records, by key and on shelves to draw samples from.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::{Range, RangeBounds};

use fastrand::Rng;
use loris_logical::plugin::{TIERS_MAX, Tier};
use slab::Slab;

use super::record::Record;
use crate::parts::Key;

/// A record, its key in a half-empty B-tree, and its place on a shelf with room to grow.
const RECORD_BYTES: u64 = 128;
/// Held units are shelved by size, in steps of four, so that a few large ones are not lost among
/// many small ones. Clean and dirty ones stand apart.
const SIZES: usize = 5;
const CHALLENGERS: usize = 2;
/// The shelf of the units that are only remembered.
pub(super) const GHOSTS: usize = 0;

/// The shelves of the units that `tier` holds.
pub(super) fn shelves(tier: Tier, is_dirty: bool) -> Range<usize> {
    let first = 1 + (tier.index() * 2 + usize::from(is_dirty)) * SIZES;
    first..first + SIZES
}

fn shelf_of(record: &Record) -> usize {
    let size = ((record.bytes >> 12).max(1).ilog2() as usize / 2).min(SIZES - 1);
    if record.is_held() { shelves(Tier(record.tier), record.is_dirty).start + size } else { GHOSTS }
}

#[derive(Debug, Default)]
struct Shelf {
    slots: Vec<u32>,
    held_bytes: u64,
    /// The slot that lost the last comparison, for as long as its record stays as it is.
    candidate: Cell<Option<u32>>,
}

impl Shelf {
    /// `count` slots at random, or all if it has no more.
    fn sample<'a>(&'a self, count: usize, random: &mut Rng) -> impl Iterator<Item = u32> + use<'a> {
        let (slots, mut random) = (&self.slots, random.fork());
        (0..count.min(slots.len())).map(move |turn| {
            slots[if slots.len() <= count { turn } else { random.u32(..slots.len() as u32) as usize }]
        })
    }
}

#[derive(Debug)]
pub(super) struct Table {
    /// Each with its place on its shelf.
    records: Slab<(Record, u32)>,
    slots: BTreeMap<Key, u32>,
    shelves: Vec<Shelf>,
    records_max: usize,
}

impl Table {
    pub(super) fn new(bytes_max: u64) -> Self {
        Self {
            records: Slab::new(),
            slots: BTreeMap::new(),
            shelves: (0..=2 * SIZES * TIERS_MAX).map(|_| Shelf::default()).collect(),
            // A power of two, since that is how the slab grows.
            records_max: 1 << (bytes_max / RECORD_BYTES).clamp(64, 1 << 30).ilog2(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.records.len()
    }

    pub(super) fn records_max(&self) -> usize {
        self.records_max
    }

    pub(super) fn get(&self, key: Key) -> Option<Record> {
        self.slots.get(&key).map(|&slot| self.records[slot as usize].0)
    }

    /// In key order.
    pub(super) fn range(&self, keys: impl RangeBounds<Key>) -> impl DoubleEndedIterator<Item = &Record> {
        self.slots.range(keys).map(|(_, &slot)| &self.records[slot as usize].0)
    }

    /// Adds or replaces a record. Returns `false`, and does neither, if it is new and the table is full.
    #[must_use]
    pub(super) fn put(&mut self, record: Record) -> bool {
        let slot = match self.slots.get(&record.key) {
            Some(&slot) => {
                self.unshelve(slot);
                slot
            }
            None if self.len() == self.records_max => return false,
            None => {
                let slot = self.records.insert((record, 0)) as u32;
                self.slots.insert(record.key, slot);
                slot
            }
        };
        let shelf = &mut self.shelves[shelf_of(&record)];
        self.records[slot as usize] = (record, shelf.slots.len() as u32);
        shelf.slots.push(slot);
        shelf.held_bytes += u64::from(record.held_bytes);
        true
    }

    fn unshelve(&mut self, slot: u32) {
        let (record, place) = self.records[slot as usize];
        let shelf = &mut self.shelves[shelf_of(&record)];
        shelf.slots.swap_remove(place as usize);
        shelf.held_bytes -= u64::from(record.held_bytes);
        shelf.candidate.get_mut().take_if(|candidate| *candidate == slot);
        if let Some(&moved) = shelf.slots.get(place as usize) {
            self.records[moved as usize].1 = place;
        }
        if shelf.slots.capacity() > 3 * shelf.slots.len() + 16 {
            shelf.slots.shrink_to(2 * shelf.slots.len());
        }
    }

    pub(super) fn remove(&mut self, key: Key) -> Option<Record> {
        let slot = self.slots.remove(&key)?;
        self.unshelve(slot);
        Some(self.records.remove(slot as usize).0)
    }

    pub(super) fn forget(&mut self, keys: Range<Key>) {
        while let Some((&key, _)) = self.slots.range(keys.clone()).next() {
            self.remove(key);
        }
    }

    pub(super) fn count(&self, shelf: usize) -> usize {
        self.shelves[shelf].slots.len()
    }

    pub(super) fn held_bytes(&self, shelves: Range<usize>) -> u64 {
        self.shelves[shelves].iter().map(|shelf| shelf.held_bytes).sum()
    }

    /// `count` records of a shelf at random, or all if it has no more.
    pub(super) fn sample<'a>(
        &'a self,
        shelf: usize,
        count: usize,
        random: &mut Rng,
    ) -> impl Iterator<Item = &'a Record> + use<'a> {
        self.shelves[shelf].sample(count, random).map(|slot| &self.records[slot as usize].0)
    }

    /// The least valuable of `count` records of a shelf, and its value. Until that one is changed or
    /// removed, it meets only [`CHALLENGERS`] others in each call, so a shelf that yields no victim costs little.
    pub(super) fn least(
        &self,
        shelf: usize,
        count: usize,
        random: &mut Rng,
        value: impl Fn(&Record) -> f64,
    ) -> Option<(&Record, f64)> {
        let shelf = Some(&self.shelves[shelf]).filter(|shelf| !shelf.slots.is_empty())?;
        let candidate = shelf.candidate.get();
        let slots =
            shelf.sample(if candidate.is_some() { CHALLENGERS } else { count }, random).chain(candidate);
        let records = slots.map(|slot| (slot, &self.records[slot as usize].0));
        let (slot, record, value) = records
            .map(|(slot, record)| (slot, record, value(record)))
            .min_by(|a, b| a.2.total_cmp(&b.2).then(a.1.used_at.cmp(&b.1.used_at)))?;
        shelf.candidate.set(Some(slot));
        Some((record, value))
    }
}
