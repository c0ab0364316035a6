//! Ranges of keys of which nothing is known, because both twins of their node went bad.

use std::ops::RangeInclusive;

use super::{Node, Pointer};
use crate::items::{Item, Key, Value};
use crate::wire::Reader;

/// The keys that a subtree may hold.
#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    pub(crate) low: Key,
    /// The key at which the next subtree starts.
    pub(crate) below: Option<Key>,
}

impl Bounds {
    pub(crate) const ALL: Self = Self { low: Key::MIN, below: None };

    /// Those of a child of `branch`, which has these.
    pub(crate) fn of_child(self, branch: &Node, index: usize) -> Self {
        let low = if index > 0 { branch.keys[index] } else { self.low };
        Self { low, below: branch.keys.get(index + 1).copied().into_iter().chain(self.below).min() }
    }

    pub(crate) fn contains(self, key: Key) -> bool {
        self.low <= key && self.below.is_none_or(|below| key < below)
    }

    pub(crate) fn last(self) -> Key {
        self.below.map_or(Key::MAX, |below| Key(below.0.saturating_sub(1)))
    }
}

/// The keys of a lost node, or of a *tombstone*: an item that stands for what is left of them once
/// an edit has taken the node out of its tree. A tombstone lies within the bounds of its leaf.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Gap {
    pub(crate) first: Key,
    pub(crate) last: Key,
    /// Where the node lay.
    pub(crate) block: u64,
    /// It starts where the node did. Extents go by their last block, so one that was lost here may
    /// have mapped blocks before `first`.
    pub(crate) reaches_back: bool,
}

impl Gap {
    pub(crate) fn of_node(pointer: &Pointer, bounds: Bounds) -> Self {
        let (first, last) = (bounds.low, bounds.last().max(bounds.low));
        Self { first, last, block: pointer.twins[0], reaches_back: true }
    }

    /// Just these keys, for the node that lay at `block`.
    pub(crate) fn exactly(keys: RangeInclusive<Key>, block: u64) -> Self {
        Self { first: *keys.start(), last: *keys.end(), block, reaches_back: false }
    }

    pub(super) fn decode(first: Key, value: &[u8]) -> Option<Self> {
        let mut reader = Reader(value);
        let (last, block, flags) = (Key(reader.u128()?), reader.u64()?, reader.u8()?);
        let sane = first <= last && flags < 2 && reader.0.is_empty();
        sane.then_some(Self { first, last, block, reaches_back: flags == 1 })
    }

    pub(super) fn item(&self) -> Item {
        let mut value = Value::from_slice(&self.last.0.to_le_bytes());
        value.extend_from_slice(&self.block.to_le_bytes());
        value.push(self.reaches_back.into());
        (self.first, value)
    }
}
