//! The slots by file id, with the accounts of what they hold.

use std::collections::{BTreeSet, HashMap};
use std::hash::BuildHasher;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use foldhash::fast::FixedState;
use loris_interface::{Clock, FileId};
use parking_lot::{Mutex, MutexGuard};

use super::eviction::Order;
use super::{Slot, State};
use crate::options::Limits;
use crate::stats::Counter;

const SHARDS: usize = 64;
/// A slot, the first nodes of its maps, and its entries in the table and the eviction order.
pub(super) const SLOT_BYTES: u64 = 2048;
/// Dirty runs that are this long on average come from a stream.
const STREAM_RUN_BYTES: u64 = 512 * 1024;

/// Memory, in bytes, by what it holds.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Usage {
    pub(crate) clean_data: u64,
    pub(crate) clean_metadata: u64,
    pub(crate) dirty_data: u64,
    pub(crate) dirty_metadata: u64,
}

impl Usage {
    fn of(state: &State) -> Self {
        let (mut clean, mut dirty) = (state.extents.clean_memory_bytes(), state.extents.dirty_memory_bytes());
        *if state.is_dirty() { &mut dirty } else { &mut clean } +=
            SLOT_BYTES + state.attributes.memory_bytes();
        if state.is_metadata() {
            Self { clean_metadata: clean, dirty_metadata: dirty, ..Self::default() }
        } else {
            Self { clean_data: clean, dirty_data: dirty, ..Self::default() }
        }
    }

    fn parts(self) -> [u64; 4] {
        [self.clean_data, self.clean_metadata, self.dirty_data, self.dirty_metadata]
    }

    pub(crate) fn dirty(self) -> u64 {
        self.dirty_data + self.dirty_metadata
    }

    pub(crate) fn total(self) -> u64 {
        self.parts().iter().sum()
    }
}

/// What the table's accounts and lists say of one slot.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Published {
    usage: Usage,
    dirty: bool,
    streaming: bool,
}

#[derive(Default)]
#[repr(align(64))]
struct Shard(Mutex<HashMap<FileId, Arc<Slot>, FixedState>>);

pub(crate) struct Table {
    shards: Vec<Shard>,
    usage: [Counter; 4],
    /// The files for which the store lacks something.
    pub(crate) dirty: Mutex<BTreeSet<FileId>>,
    /// Those of them that are being written as streams.
    pub(crate) streaming: Mutex<BTreeSet<FileId>>,
    pub(super) order: Mutex<Order>,
    pub(super) limits: Limits,
    clock: Arc<dyn Clock>,
}

impl Table {
    pub(crate) fn new(limits: Limits, clock: Arc<dyn Clock>) -> Self {
        Self {
            shards: (0..SHARDS).map(|_| Shard::default()).collect(),
            usage: Default::default(),
            dirty: Mutex::default(),
            streaming: Mutex::default(),
            order: Mutex::default(),
            limits,
            clock,
        }
    }

    fn shard(&self, file: FileId) -> MutexGuard<'_, HashMap<FileId, Arc<Slot>, FixedState>> {
        // The maps use the hash's lowest and highest bits.
        self.shards[(FixedState::default().hash_one(file) >> 32) as usize % SHARDS].0.lock()
    }

    pub(crate) fn usage(&self) -> Usage {
        let [clean_data, clean_metadata, dirty_data, dirty_metadata] =
            self.usage.each_ref().map(Counter::get);
        Usage { clean_data, clean_metadata, dirty_data, dirty_metadata }
    }

    pub(crate) fn find(&self, file: FileId) -> Option<Arc<Slot>> {
        self.shard(file).get(&file).cloned()
    }

    /// The slot of `file`, which is made if need be.
    pub(crate) fn slot(&self, file: FileId) -> Arc<Slot> {
        if let Some(slot) = self.find(file) {
            return slot;
        }
        self.evict();
        let new = || {
            let slot = Arc::new(Slot::new(file));
            self.order.lock().add(&slot, false);
            // Enters it in the accounts.
            drop(self.lock(&slot));
            slot
        };
        self.shard(file).entry(file).or_insert_with(new).clone()
    }

    /// Every slot, in order of id.
    pub(crate) fn slots(&self) -> Vec<Arc<Slot>> {
        let of_shard = |shard: &Shard| shard.0.lock().values().cloned().collect::<Vec<_>>();
        let mut slots: Vec<_> = self.shards.iter().flat_map(of_shard).collect();
        slots.sort_unstable_by_key(|slot| slot.file);
        slots
    }

    /// Removes `slot` if it holds nothing and no one else holds it.
    pub(crate) fn forget(&self, slot: Arc<Slot>) {
        let mut shard = self.shard(slot.file);
        if Arc::strong_count(&slot) > 2 {
            return;
        }
        let mut state = slot.state.lock();
        if state.extents.is_empty() && !state.is_dirty() && state.reserved.is_empty() {
            self.publish(slot.file, &mut state.published, Published::default());
            self.order.lock().remove(&slot);
            shard.remove(&slot.file);
        }
    }

    pub(crate) fn lock<'a>(&'a self, slot: &'a Slot) -> Locked<'a> {
        Locked { table: self, slot, state: slot.state.lock() }
    }

    pub(super) fn try_lock<'a>(&'a self, slot: &'a Slot) -> Option<Locked<'a>> {
        Some(Locked { table: self, slot, state: slot.state.try_lock()? })
    }

    fn publish(&self, file: FileId, published: &mut Published, new: Published) {
        let old = std::mem::replace(published, new);
        for ((counter, old), new) in self.usage.iter().zip(old.usage.parts()).zip(new.usage.parts()) {
            if new > old {
                counter.add(new - old);
            } else if new < old {
                counter.subtract(old - new);
            }
        }
        for (list, was, is) in
            [(&self.dirty, old.dirty, new.dirty), (&self.streaming, old.streaming, new.streaming)]
        {
            match (was, is) {
                (false, true) => drop(list.lock().insert(file)),
                (true, false) => drop(list.lock().remove(&file)),
                _ => {}
            }
        }
        let grown_bytes = new.usage.dirty().saturating_sub(old.usage.dirty());
        if grown_bytes > 0 {
            let excess_bytes = self.usage().dirty().saturating_sub(self.limits.dirty_bytes_background);
            if (1..=grown_bytes).contains(&excess_bytes) || (new.streaming && !old.streaming) {
                self.clock.ring();
            }
        }
    }
}

/// A slot's state. Dropping it brings the table's accounts and lists up to date, so that no code
/// which changes a state can forget to.
pub(crate) struct Locked<'a> {
    table: &'a Table,
    slot: &'a Slot,
    state: MutexGuard<'a, State>,
}

impl Locked<'_> {
    pub(crate) fn file(&self) -> FileId {
        self.slot.file
    }

    /// Lets go until another thread's fetch has ended.
    pub(crate) fn wait_for_fetch(&mut self) {
        self.slot.fetched.wait(&mut self.state);
    }

    /// Lets go while `fetch` reads `blocks`, which others wait for instead of reading them too.
    pub(crate) fn fetch<T>(&mut self, blocks: std::ops::Range<u64>, fetch: impl FnOnce() -> T) -> T {
        self.fetching.push(blocks.clone());
        // A panic must not leave the waiters waiting.
        let outcome = MutexGuard::unlocked(&mut self.state, || {
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(fetch))
        });
        if let Some(own) = self.fetching.iter().position(|range| *range == blocks) {
            self.fetching.swap_remove(own);
        }
        self.slot.fetched.notify_all();
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl Deref for Locked<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        &self.state
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        &mut self.state
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let usage = Usage::of(self);
        let streaming = usage.dirty_data >= self.table.limits.stream_dirty_bytes
            && usage.dirty_data >= self.extents.dirty().runs() as u64 * STREAM_RUN_BYTES;
        let new = Published { usage, dirty: self.is_dirty(), streaming };
        if new != self.published {
            self.table.publish(self.slot.file, &mut self.state.published, new);
        }
    }
}
