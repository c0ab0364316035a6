//! A bounded table whose entries each stand in one of a few ranked lists.

use std::collections::BTreeMap;
use std::ops::Range;

use loris_logical::plugin::{FileId, Unit};

use super::Key;

/// What a [`Ledger`] knows of one key.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Entry<V> {
    /// The list that it stands in.
    pub(crate) list: u8,
    /// Its rank there. Among equal scores, the entry that was put last ranks highest.
    pub(crate) score: u64,
    pub(crate) bytes: u64,
    pub(crate) value: V,
    stamp: u64,
}

impl<V: Default> Entry<V> {
    pub(crate) fn new(list: u8, bytes: u64) -> Self {
        Self { list, bytes, ..Self::default() }
    }
}

impl<V> Entry<V> {
    pub(crate) fn in_list(self, list: u8) -> Self {
        Self { list, ..self }
    }

    pub(crate) fn scored(self, score: u64) -> Self {
        Self { score, ..self }
    }

    pub(crate) fn sized(self, bytes: u64) -> Self {
        Self { bytes, ..self }
    }

    pub(crate) fn holding(self, value: V) -> Self {
        Self { value, ..self }
    }
}

#[derive(Debug, Default)]
struct List {
    order: BTreeMap<(u64, u64), Key>,
    bytes: u64,
}

/// Every operation costs O(log n). With all scores zero, a list is a queue in order of use.
#[derive(Debug)]
pub(crate) struct Ledger<V = ()> {
    entries: BTreeMap<Key, Entry<V>>,
    lists: Vec<List>,
    /// The lists below this number hold history; the others, what is on a fast tier.
    resident_from: u8,
    entries_max: usize,
    stamp: u64,
}

impl<V: Copy> Ledger<V> {
    /// A ledger of `history` lists and then `resident` lists, that takes at most `bytes_max`.
    pub(crate) fn new(history: u8, resident: u8, bytes_max: u64) -> Self {
        // A B-tree node may be only 5/11 full, and the inner nodes add their pointers.
        let entry_bytes = (2 * size_of::<Key>() + size_of::<Entry<V>>() + 16) as u64 * 5 / 2;
        Self {
            entries: BTreeMap::new(),
            lists: (0..history + resident).map(|_| List::default()).collect(),
            resident_from: history,
            entries_max: usize::try_from(bytes_max / entry_bytes).unwrap_or(usize::MAX).max(16),
            stamp: 0,
        }
    }

    pub(crate) fn get(&self, key: Key) -> Option<Entry<V>> {
        self.entries.get(&key).copied()
    }

    pub(crate) fn list_of(&self, key: Key) -> Option<u8> {
        self.entries.get(&key).map(|entry| entry.list)
    }

    pub(crate) fn is_resident(&self, key: Key) -> bool {
        self.list_of(key).is_some_and(|list| list >= self.resident_from)
    }

    /// Sets an entry, as the most recent of all. A new one may push another out.
    pub(crate) fn put(&mut self, key: Key, entry: Entry<V>) {
        self.stamp += 1;
        self.amend(key, Entry { stamp: self.stamp, ..entry });
    }

    /// Writes back an entry that [`Self::get`] gave for this key, no more recent than it was.
    pub(crate) fn amend(&mut self, key: Key, entry: Entry<V>) {
        match self.entries.insert(key, entry) {
            Some(old) => self.unlist(&old),
            None if self.entries.len() > self.entries_max => self.forget_one(),
            None => {}
        }
        let list = &mut self.lists[usize::from(entry.list)];
        list.order.insert((entry.score, entry.stamp), key);
        list.bytes = list.bytes.wrapping_add(entry.bytes);
    }

    /// History keeps a quarter of the table, or nothing new could ever prove itself.
    fn forget_one(&mut self) {
        let (history, resident) = self.lists.split_at(self.resident_from.into());
        let remembered: usize = history.iter().map(|list| list.order.len()).sum();
        let lists = if remembered > self.entries_max / 4 || resident.is_empty() { history } else { resident };
        let longest = lists.iter().max_by_key(|list| list.order.len());
        if let Some((_, &key)) = longest.and_then(|list| list.order.first_key_value()) {
            self.remove(key);
        }
    }

    fn unlist(&mut self, entry: &Entry<V>) {
        let list = &mut self.lists[usize::from(entry.list)];
        list.order.remove(&(entry.score, entry.stamp));
        list.bytes = list.bytes.wrapping_sub(entry.bytes);
    }

    pub(crate) fn remove(&mut self, key: Key) -> Option<Entry<V>> {
        self.entries.remove(&key).inspect(|entry| self.unlist(entry))
    }

    /// Notes that a fast tier has `bytes` of a unit. If that is news, it joins the list that `choose`
    /// picks from the one that it stood in.
    pub(crate) fn enter(&mut self, key: Key, bytes: u64, choose: impl FnOnce(Option<u8>) -> u8)
    where
        V: Default,
    {
        match self.get(key) {
            Some(entry) if entry.list >= self.resident_from => self.amend(key, entry.sized(bytes)),
            entry => self.put(key, Entry::new(choose(entry.map(|entry| entry.list)), bytes)),
        }
    }

    /// Forgets a unit if it was on a fast tier. Mere history stays.
    pub(crate) fn leave(&mut self, key: Key) {
        if self.is_resident(key) {
            self.remove(key);
        }
    }

    /// The top of the first of `lists` that is not empty, with its size.
    pub(crate) fn best_of(&self, lists: &[u8]) -> Option<(Unit, u64)> {
        lists.iter().find_map(|&list| self.highest(list)).map(|(key, entry)| (key.into(), entry.bytes))
    }

    pub(crate) fn forget(&mut self, file: FileId, indexes: Range<u64>) {
        let keys: Vec<Key> = self.within(file, indexes).map(|(key, _)| key).collect();
        for key in keys {
            self.remove(key);
        }
    }

    pub(crate) fn within(&self, file: FileId, indexes: Range<u64>) -> impl Iterator<Item = (Key, Entry<V>)> {
        self.entries.range(Key::span(file, indexes)).map(|(&key, &entry)| (key, entry))
    }

    /// One list, lowest rank first.
    pub(crate) fn ranked(&self, list: u8) -> impl DoubleEndedIterator<Item = (Key, Entry<V>)> {
        self.lists[usize::from(list)].order.values().map(|key| (*key, self.entries[key]))
    }

    pub(crate) fn lowest(&self, list: u8) -> Option<(Key, Entry<V>)> {
        self.ranked(list).next()
    }

    pub(crate) fn highest(&self, list: u8) -> Option<(Key, Entry<V>)> {
        self.ranked(list).next_back()
    }

    pub(crate) fn bytes(&self, list: u8) -> u64 {
        self.lists[usize::from(list)].bytes
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn entries_max(&self) -> usize {
        self.entries_max
    }

    /// Drops the lowest entries of `list` until it has at most `bytes_max`.
    pub(crate) fn trim(&mut self, list: u8, bytes_max: u64) {
        while self.bytes(list) > bytes_max
            && let Some((key, _)) = self.lowest(list)
        {
            self.remove(key);
        }
    }
}
