//! The meta index and the volume indexes.
//!
//! Each is an ordered map in a physical file. A key is a 40-bit number (of a file, or in the meta
//! index of a volume), a [`Part`], and whatever tells apart the entries of that part.

mod attributes;
mod compare;
pub(crate) mod origins;
mod pages;
pub(crate) mod placements;
pub(crate) mod ranges;
pub(crate) mod record;

use std::ops::ControlFlow;

pub(crate) use compare::differing_numbers;
use foldhash::fast::FixedState;
use loris_btree::Pages;
use loris_interface::{Error, FileNumber, Result};
pub(crate) use pages::{Index, IndexPages, IndexSize};
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, UnitWeighter};
use serde::Serialize;
use serde::de::DeserializeOwned;
use smallvec::SmallVec;

use crate::checkpoint::Changing;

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
    Origin = 5,
}

pub(crate) type Key = SmallVec<[u8; 32]>;

pub(crate) fn key(number: FileNumber, part: Part, rest: &[u8]) -> Key {
    let mut key = Key::from_slice(&number.0.to_be_bytes()[8 - NUMBER_BYTES..]);
    key.push(part as u8);
    key.extend_from_slice(rest);
    key
}

fn number_of(key: &[u8]) -> Result<FileNumber> {
    let bytes = key.get(..NUMBER_BYTES).ok_or(MALFORMED)?;
    Ok(FileNumber(bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))))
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

impl Index {
    pub(crate) fn get_bytes(&self, number: FileNumber, part: Part) -> Result<Option<Vec<u8>>> {
        let key = key(number, part, &[]);
        self.reader().run(|view| loris_btree::get(view, &key))
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, number: FileNumber, part: Part) -> Result<Option<T>> {
        self.get_bytes(number, part)?.map(|bytes| decode(&bytes)).transpose()
    }

    pub(crate) fn put(
        &self,
        guard: &Changing<'_>,
        number: FileNumber,
        part: Part,
        value: &impl Serialize,
    ) -> Result<()> {
        self.writer(guard).insert(&key(number, part, &[]), &encode(value)?)
    }

    /// Removes every entry of `number`.
    pub(crate) fn remove_all(&self, guard: &Changing<'_>, number: FileNumber) -> Result<()> {
        const BATCH: usize = 256;
        let (mut writer, first) = (self.writer(guard), key(number, Part::Record, &[]));
        loop {
            // The bare number sorts before the record, and may lead to a lost leaf of other files.
            let keys = writer.run(|view| keys_with_prefix(view, &first[..NUMBER_BYTES], &first, BATCH))?;
            for key in &keys {
                if !writer.remove(key)? {
                    return Err(MALFORMED);
                }
            }
            if keys.len() < BATCH {
                return Ok(());
            }
        }
    }

    /// The first number from `start` on that has an entry. It goes on past a page that cannot be
    /// read, of which it tells `report`.
    pub(crate) fn next_number(&self, start: FileNumber, report: &mut dyn FnMut(Error)) -> Option<FileNumber> {
        let first = |from: u64| self.numbers(FileNumber(from), 1).map(|mut numbers| numbers.pop());
        match first(start.0) {
            Ok(found) => return found,
            Err(error) => report(error),
        }
        // Finds the first number past the damage, by doubling and then halving.
        let (mut bad, mut step) = (start.0, 1);
        while first(bad + step).is_err() {
            (bad, step) = (bad + step, step * 2);
        }
        while step > 1 {
            step /= 2;
            bad += if first(bad + step).is_err() { step } else { 0 };
        }
        first(bad + 1).ok().flatten()
    }

    /// Up to `limit` numbers that have any entry, from `start` on. Number 0 is no file or volume, and is left out.
    pub(crate) fn numbers(&self, start: FileNumber, limit: usize) -> Result<Vec<FileNumber>> {
        let mut reader = self.reader();
        let mut numbers = Vec::new();
        let mut from = start.max(FileNumber::FIRST);
        // A seek for each number, since one file can have millions of ranges.
        while numbers.len() < limit && from <= FileNumber::MAX {
            let mut found = None;
            reader.run(|view| {
                loris_btree::scan(view, &key(from, Part::Record, &[]), |key, _| {
                    found = Some(number_of(key)?);
                    Ok(ControlFlow::Break(()))
                })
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
}

/// Up to `limit` keys that start with `prefix`, from `start` on.
fn keys_with_prefix(pages: &impl Pages, prefix: &[u8], start: &[u8], limit: usize) -> Result<Vec<Key>> {
    let mut keys = Vec::new();
    loris_btree::scan_within(pages, prefix, start, |key, _| {
        if keys.len() == limit {
            return Ok(ControlFlow::Break(()));
        }
        keys.push(Key::from_slice(key));
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(keys)
}
