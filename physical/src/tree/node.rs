//! One node, in memory and as a block.

use std::ops::Range;
use std::sync::Arc;

use super::Gap;
use crate::BLOCK;
use crate::checksum::Checksum;
use crate::disk::Places;
use crate::items::{self, Extent, Item, Key};
use crate::layout::BLOCKS_MAX;
use crate::wire::Reader;

/// What a node is called in errors.
pub(crate) const NODE_WHAT: &str = "a tree node";
/// The bytes that the entries of a node can take.
pub(super) const CAPACITY_BYTES: usize = BLOCK - 8;
/// The key and the length of an item.
pub(super) const ITEM_HEADER_BYTES: usize = 18;
const BRANCH_BYTES: usize = 16 + Pointer::BYTES;
const MAGIC: [u8; 4] = *b"NODE";
/// In the length of an item, this bit marks a tombstone.
const TOMBSTONE: u16 = 1 << 15;
/// Bounds recursion. No tree on any device comes near it.
const LEVEL_MAX: u16 = 24;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Pointer {
    pub(crate) twins: [u64; 2],
    pub(crate) checksum: Checksum,
}

impl Pointer {
    pub(crate) const BYTES: usize = 32;

    pub(crate) fn places(&self) -> Places {
        Places::twins(self.twins)
    }

    pub(crate) fn encode(&self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..16].copy_from_slice(self.twins.map(u64::to_le_bytes).as_flattened());
        bytes[16..].copy_from_slice(&self.checksum);
        bytes
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let pointer = Self { twins: [reader.u64()?, reader.u64()?], checksum: reader.array()? };
        pointer.twins.iter().all(|&block| block < BLOCKS_MAX).then_some(pointer)
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Child {
    Stored(Pointer),
    Dirty(Arc<Node>),
}

/// What a tree has at some key.
#[derive(Clone, Copy)]
pub(crate) enum Content<'a> {
    Item(Key, &'a [u8]),
    Gap(Gap),
}

/// A leaf (level 0) has a value for each key. A branch has a child for each, which holds the keys
/// from that one up to the next; its first key means nothing.
#[derive(Clone, Debug, Default)]
pub(crate) struct Node {
    pub(crate) level: u16,
    pub(crate) keys: Vec<Key>,
    pub(crate) children: Vec<Child>,
    /// Where each value ends.
    ends: Vec<usize>,
    values: Vec<u8>,
    /// Those of `keys` that start a tombstone.
    tombstones: Vec<Key>,
}

impl Node {
    pub(super) fn branch(level: u16, keys: Vec<Key>, children: Vec<Child>) -> Self {
        Self { level, keys, children, ..Self::default() }
    }

    /// A leaf that holds only a tombstone.
    pub(crate) fn tombstone(gap: Gap) -> Self {
        let mut leaf = Self::default();
        leaf.put_tombstones(0..0, &[gap]);
        leaf
    }

    fn value_start(&self, index: usize) -> usize {
        index.checked_sub(1).map_or(0, |before| self.ends[before])
    }

    fn item(&self, index: usize) -> (Key, &[u8]) {
        (self.keys[index], &self.values[self.value_start(index)..self.ends[index]])
    }

    pub(super) fn content(&self, index: usize) -> Content<'_> {
        let (key, value) = self.item(index);
        let gap = self.tombstones.binary_search(&key).ok().and_then(|_| Gap::decode(key, value));
        gap.map_or(Content::Item(key, value), Content::Gap)
    }

    /// Nothing for a branch.
    pub(crate) fn contents(&self) -> impl Iterator<Item = Content<'_>> {
        (0..self.ends.len()).map(|index| self.content(index))
    }

    /// Its contents without the tombstones.
    pub(crate) fn items(&self) -> impl Iterator<Item = (Key, &[u8])> {
        self.contents().filter_map(|content| match content {
            Content::Item(key, value) => Some((key, value)),
            Content::Gap(_) => None,
        })
    }

    /// The index of the first thing in a leaf that does not end before `key`.
    pub(super) fn position(&self, key: Key) -> usize {
        let index = self.keys.partition_point(|&other| other < key);
        let spans = index > 0 && matches!(self.content(index - 1), Content::Gap(gap) if gap.last >= key);
        index - usize::from(spans)
    }

    /// Makes two of the tombstone that holds both `key` and the key before it, if one does.
    pub(super) fn part_tombstone(&mut self, key: Key) {
        if self.tombstones.is_empty() {
            return;
        }
        let index = self.position(key);
        if self.keys.get(index).is_some_and(|&first| first < key)
            && let Content::Gap(gap) = self.content(index)
        {
            let parts = [Gap { last: Key(key.0 - 1), ..gap }, Gap::exactly(key..=gap.last, gap.block)];
            self.put_tombstones(index..index + 1, &parts);
        }
    }

    /// Puts tombstones in the place of some items of a leaf.
    pub(super) fn put_tombstones(&mut self, indexes: Range<usize>, gaps: &[Gap]) {
        self.replace(indexes, &gaps.iter().map(Gap::item).collect::<Vec<_>>());
        self.tombstones.extend(gaps.iter().map(|gap| gap.first));
        self.tombstones.sort_unstable();
    }

    pub(crate) fn extents(&self) -> impl Iterator<Item = Extent<'_>> {
        self.items().filter_map(|(key, value)| Extent::decode(key, value))
    }

    /// The child of a branch where `key` belongs.
    pub(crate) fn route(&self, key: Key) -> usize {
        self.keys[1..].partition_point(|&separator| separator <= key)
    }

    /// The bytes of its first `count` entries.
    fn bytes_of(&self, count: usize) -> usize {
        if self.level == 0 {
            count * ITEM_HEADER_BYTES + self.value_start(count)
        } else {
            count * BRANCH_BYTES
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes_of(self.keys.len())
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + (self.keys.capacity() + self.tombstones.capacity()) * size_of::<Key>()
            + self.children.capacity() * size_of::<Child>()
            + self.ends.capacity() * size_of::<usize>()
            + self.values.capacity()
    }

    /// Puts `items` in the place of some items of a leaf.
    pub(super) fn replace(&mut self, indexes: Range<usize>, items: &[Item]) {
        self.tombstones.retain(|key| self.keys[indexes.clone()].binary_search(key).is_err());
        let (start, old_end) = (self.value_start(indexes.start), self.value_start(indexes.end));
        let new_end = start + items.iter().map(|(_, value)| value.len()).sum::<usize>();
        if new_end != old_end {
            let old_length = self.values.len();
            let new_length = old_length - old_end + new_end;
            self.values.resize(old_length.max(new_length), 0);
            self.values.copy_within(old_end..old_length, new_end);
            self.values.truncate(new_length);
            self.ends[indexes.end..].iter_mut().for_each(|end| *end = *end - old_end + new_end);
        }
        if items.len() != indexes.len() {
            self.keys.splice(indexes.clone(), items.iter().map(|_| Key::MIN));
            self.ends.splice(indexes.clone(), items.iter().map(|_| 0));
        }
        let mut end = start;
        for (index, (key, value)) in (indexes.start..).zip(items) {
            self.values[end..end + value.len()].copy_from_slice(value);
            end += value.len();
            (self.keys[index], self.ends[index]) = (*key, end);
        }
    }

    /// Cuts off what does not fit, as right siblings. `packed` fills nodes from the left, which
    /// suits keys that arrive in order; otherwise they are filled evenly.
    pub(super) fn split(&mut self, packed: bool) -> Vec<Self> {
        let total = self.bytes();
        let target = if packed { CAPACITY_BYTES } else { total / total.div_ceil(CAPACITY_BYTES) };
        let (mut cuts, mut start) = (Vec::new(), 0);
        for index in 1..self.keys.len() {
            if self.bytes_of(index) - start >= target || self.bytes_of(index + 1) - start > CAPACITY_BYTES {
                cuts.push(index);
                start = self.bytes_of(index);
            }
        }
        let mut siblings: Vec<Self> = cuts.into_iter().rev().map(|cut| self.split_off(cut)).collect();
        siblings.reverse();
        self.keys.shrink_to_fit();
        self.children.shrink_to_fit();
        self.ends.shrink_to_fit();
        self.values.shrink_to_fit();
        siblings
    }

    fn split_off(&mut self, index: usize) -> Self {
        let keys = self.keys.split_off(index);
        if self.level > 0 {
            return Self::branch(self.level, keys, self.children.split_off(index));
        }
        let start = self.value_start(index);
        let ends = self.ends.drain(index..).map(|end| end - start).collect();
        let tombstones = self.tombstones.split_off(self.tombstones.partition_point(|&key| key < keys[0]));
        Self { keys, ends, tombstones, values: self.values.split_off(start), ..Self::default() }
    }

    /// Takes in its right sibling, which their parent knew by `separator`.
    pub(super) fn absorb(&mut self, separator: Key, mut right: Self) {
        if self.level > 0 {
            right.keys[0] = separator;
        }
        self.keys.append(&mut right.keys);
        self.children.append(&mut right.children);
        self.ends.extend(right.ends.iter().map(|end| end + self.values.len()));
        self.values.append(&mut right.values);
        self.tombstones.append(&mut right.tombstones);
    }

    /// Adds its block to `bytes`. All its children are stored.
    pub(crate) fn encode(&self, bytes: &mut Vec<u8>) {
        let end = bytes.len() + BLOCK;
        bytes.extend_from_slice(&MAGIC);
        bytes.extend_from_slice(&self.level.to_le_bytes());
        bytes.extend_from_slice(&(self.keys.len() as u16).to_le_bytes());
        for (key, value) in (0..self.ends.len()).map(|index| self.item(index)) {
            let mark = if self.tombstones.binary_search(&key).is_ok() { TOMBSTONE } else { 0 };
            bytes.extend_from_slice(&key.0.to_le_bytes());
            bytes.extend_from_slice(&(value.len() as u16 | mark).to_le_bytes());
            bytes.extend_from_slice(value);
        }
        for (key, child) in self.keys.iter().zip(&self.children) {
            let Child::Stored(pointer) = child else {
                unreachable!("children are sealed before their parent")
            };
            bytes.extend_from_slice(&key.0.to_le_bytes());
            bytes.extend_from_slice(&pointer.encode());
        }
        assert!(bytes.len() <= end, "a node is split as soon as it outgrows a block");
        bytes.resize(end, 0);
    }

    pub(crate) fn decode(block: &[u8]) -> Option<Self> {
        let mut reader = Reader(block.get(..BLOCK)?.strip_prefix(&MAGIC)?);
        let (level, count) = (reader.u16()?, usize::from(reader.u16()?));
        if level > LEVEL_MAX || count > CAPACITY_BYTES / ITEM_HEADER_BYTES || (level > 0 && count == 0) {
            return None;
        }
        let mut node = Self { level, keys: Vec::with_capacity(count), ..Self::default() };
        if level == 0 {
            node.ends.reserve_exact(count);
            node.values.reserve_exact(CAPACITY_BYTES - count * ITEM_HEADER_BYTES);
        } else {
            node.children.reserve_exact(count);
        }
        let mut lost_until = None;
        for _ in 0..count {
            let key = Some(Key(reader.u128()?)).filter(|&key| Some(key) > lost_until)?;
            node.keys.push(key);
            if level > 0 {
                node.children.push(Child::Stored(Pointer::decode(&mut reader)?));
                continue;
            }
            let length = reader.u16()?;
            let value = reader.bytes((length & !TOMBSTONE).into())?;
            if length & TOMBSTONE != 0 {
                lost_until = Some(Gap::decode(key, value)?.last);
                node.tombstones.push(key);
            } else if !items::is_well_formed(key, value) {
                return None;
            }
            node.values.extend_from_slice(value);
            node.ends.push(node.values.len());
        }
        node.keys[usize::from(level > 0)..].is_sorted_by(|left, right| left < right).then_some(node)
    }
}
