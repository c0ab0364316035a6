//! One reader-writer lock for each inode, which exists only while it is held or waited for.

use std::collections::HashMap;

use foldhash::fast::FixedState;
use parking_lot::{Condvar, Mutex};
use smallvec::SmallVec;

use crate::Inode;

const SHARDS: usize = 64;

#[derive(Default)]
struct State {
    readers: u32,
    writing: bool,
    /// New readers wait for these, so that a stream of lookups cannot keep a change out.
    writers_waiting: u32,
}

#[derive(Default)]
struct Shard {
    states: Mutex<HashMap<Inode, State, FixedState>>,
    freed: Condvar,
}

pub(crate) struct Locks([Shard; SHARDS]);

impl Default for Locks {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Shard::default()))
    }
}

impl Locks {
    fn shard(&self, inode: Inode) -> &Shard {
        &self.0[inode.0 as usize % SHARDS]
    }

    pub(crate) fn shared(&self, inode: Inode) -> Guard<'_> {
        let shard = self.shard(inode);
        let mut states = shard.states.lock();
        loop {
            let state = states.entry(inode).or_default();
            if !state.writing && state.writers_waiting == 0 {
                state.readers += 1;
                return Guard { shard, inode };
            }
            shard.freed.wait(&mut states);
        }
    }

    pub(crate) fn exclusive(&self, inode: Inode) -> Guard<'_> {
        let shard = self.shard(inode);
        let mut states = shard.states.lock();
        states.entry(inode).or_default().writers_waiting += 1;
        loop {
            let state = states.entry(inode).or_default();
            if !state.writing && state.readers == 0 {
                state.writers_waiting -= 1;
                state.writing = true;
                return Guard { shard, inode };
            }
            shard.freed.wait(&mut states);
        }
    }

    pub(crate) fn try_exclusive(&self, inode: Inode) -> Option<Guard<'_>> {
        let shard = self.shard(inode);
        let mut states = shard.states.lock();
        let state = states.entry(inode).or_default();
        (!state.writing && state.readers == 0).then(|| {
            state.writing = true;
            Guard { shard, inode }
        })
    }

    /// Locks several inodes exclusively. They need not differ.
    pub(crate) fn all(&self, inodes: impl IntoIterator<Item = Inode>) -> Guards<'_> {
        let mut inodes: SmallVec<[Inode; 4]> = inodes.into_iter().collect();
        inodes.sort_unstable();
        inodes.dedup();
        Guards { locks: self, held: inodes.into_iter().map(|inode| self.exclusive(inode)).collect() }
    }
}

pub(crate) struct Guard<'a> {
    shard: &'a Shard,
    inode: Inode,
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        let mut states = self.shard.states.lock();
        let state = states.entry(self.inode).or_default();
        if !std::mem::take(&mut state.writing) {
            state.readers -= 1;
        }
        if state.readers == 0 {
            if state.writers_waiting == 0 {
                states.remove(&self.inode);
            }
            self.shard.freed.notify_all();
        }
    }
}

pub(crate) struct Guards<'a> {
    locks: &'a Locks,
    held: SmallVec<[Guard<'a>; 4]>,
}

impl Guards<'_> {
    /// Adds the lock of a file that was found under those held. Returns false if it had to let
    /// them go meanwhile to keep the lock order: whatever was read under them must be read again.
    #[must_use]
    pub(crate) fn include(&mut self, inode: Inode) -> bool {
        if self.held.iter().any(|guard| guard.inode == inode) {
            return true;
        }
        if let Some(guard) = self.locks.try_exclusive(inode) {
            self.held.push(guard);
            return true;
        }
        let inodes: SmallVec<[Inode; 4]> = self.held.drain(..).map(|guard| guard.inode).collect();
        *self = self.locks.all(inodes.into_iter().chain([inode]));
        false
    }
}
