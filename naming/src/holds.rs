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
/// The bits of the count itself. Those between are marks.
const COUNT: u64 = (1 << 56) - 1;

/// One of seven marks, which a holder can put on a file for as long as it is held.
#[cfg(feature = "fuse")]
pub(crate) const fn mark(number: u32) -> u64 {
    (COUNT + 1) << number
}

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
        if *count.get() & COUNT > released {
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

#[cfg(feature = "fuse")]
impl Holds {
    pub(crate) fn marks(&self, inode: Inode) -> u64 {
        self.mark(inode, 0)
    }

    /// Adds `marks` if the file is held, and returns those that it had.
    pub(crate) fn mark(&self, inode: Inode, marks: u64) -> u64 {
        self.counts(inode)
            .get_mut(&inode)
            .map_or(0, |count| std::mem::replace(count, *count | marks) & !COUNT)
    }

    pub(crate) fn unmark(&self, inode: Inode, marks: u64) {
        self.counts(inode).entry(inode).and_modify(|count| *count &= !marks);
    }

    /// The files that have `mark`.
    pub(crate) fn marked(&self, mark: u64) -> Vec<Inode> {
        let mut files = Vec::new();
        for counts in &self.0 {
            files.extend(counts.lock().iter().filter(|held| held.1 & mark != 0).map(|held| *held.0));
        }
        files
    }
}
