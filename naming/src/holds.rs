//! Counts who has each file open, so that one without a name lives until the last lets go.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use foldhash::fast::FixedState;
use parking_lot::{Mutex, MutexGuard};

use crate::Inode;

const SHARDS: usize = 64;
/// Set in the count of a file that has lost its last name. There is a count for every inode that
/// the kernel caches, so it is kept to one word.
const ORPHANED: u64 = 1 << 63;

type Counts = HashMap<Inode, u64, FixedState>;

pub(crate) struct Holds([Mutex<Counts>; SHARDS]);

impl Default for Holds {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Mutex::default()))
    }
}

impl Holds {
    fn counts(&self, inode: Inode) -> MutexGuard<'_, Counts> {
        self.0[inode.0 as usize % SHARDS].lock()
    }

    pub(crate) fn add(&self, inode: Inode) {
        *self.counts(inode).entry(inode).or_default() += 1;
    }

    /// Returns whether the file is held. If so, its last release will report it.
    pub(crate) fn mark_orphaned(&self, inode: Inode) -> bool {
        self.counts(inode).get_mut(&inode).map(|count| *count |= ORPHANED).is_some()
    }

    /// Returns whether these were the last holds on a file that was marked.
    pub(crate) fn release(&self, inode: Inode, released: u64) -> bool {
        let mut counts = self.counts(inode);
        let Entry::Occupied(mut count) = counts.entry(inode) else { return false };
        if *count.get() & !ORPHANED > released {
            *count.get_mut() -= released;
            return false;
        }
        let orphaned = count.remove() & ORPHANED != 0;
        if counts.capacity() > 64 + 8 * counts.len() {
            counts.shrink_to_fit();
        }
        orphaned
    }

    /// Drops every hold, and returns the files that were marked.
    pub(crate) fn clear(&self) -> Vec<Inode> {
        let all = self.0.iter().flat_map(|counts| std::mem::take(&mut *counts.lock()));
        let mut orphans: Vec<_> = all.filter(|held| held.1 & ORPHANED != 0).map(|held| held.0).collect();
        orphans.sort_unstable();
        orphans
    }
}
