//! Which clean extents go when memory is short.
//!
//! A clock turns over the files in the order that they came, and within each over its extents, so
//! a hit costs one store to the extent and no shared lock. Metadata files have a clock of their own,
//! which turns only when little clean data is left.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use loris_interface::{BLOCK_BYTES, FileId};

use super::table::SLOT_BYTES;
use super::{Slot, Table};

/// Set in the tickets of metadata files.
const METADATA: u64 = 1 << 63;
/// How long the hand may keep a file locked.
const EXTENTS_PER_VISIT: usize = 64;
/// Turns of a clock after which even an extent that was hit is gone, and its slot with it.
const TURNS_MAX: u64 = 4;

#[derive(Default)]
pub(super) struct Order {
    by_ticket: BTreeMap<u64, FileId>,
    tickets: u64,
}

impl Order {
    /// Puts `slot` last.
    pub(super) fn add(&mut self, slot: &Slot, metadata: bool) {
        self.tickets += 1;
        let ticket = self.tickets | if metadata { METADATA } else { 0 };
        slot.ticket.store(ticket, Relaxed);
        self.by_ticket.insert(ticket, slot.file);
    }

    pub(super) fn remove(&mut self, slot: &Slot) {
        self.by_ticket.remove(&slot.ticket.load(Relaxed));
    }

    fn first(&self, metadata: bool) -> Option<FileId> {
        let tickets = if metadata { METADATA..u64::MAX } else { 0..METADATA };
        self.by_ticket.range(tickets).next().map(|(_, file)| *file)
    }
}

impl Table {
    /// Brings the table within its bound, as far as dropping what is clean can. The caller holds no state.
    pub(crate) fn evict(&self) {
        let limit = self.limits.table_bytes;
        let visits_per_turn = |bytes| bytes / SLOT_BYTES + bytes / BLOCK_BYTES / EXTENTS_PER_VISIT as u64 + 1;
        let visits_max = TURNS_MAX * visits_per_turn(self.usage().total());
        for visit in 0..2 * visits_max {
            let usage = self.usage();
            if usage.total() <= limit || usage.total() == usage.dirty() {
                return;
            }
            // Data keeps enough for read-ahead. If that clock is stuck on files in use, the other turns.
            let metadata = (usage.clean_data < usage.clean_metadata.min(limit / 8)) == (visit < visits_max);
            let first = {
                let order = self.order.lock();
                // A new slot's type is unknown, so it starts among the data.
                let own = order.first(metadata).map(|file| (file, metadata));
                own.or_else(|| order.first(!metadata).map(|file| (file, !metadata)))
            };
            let Some((file, metadata)) = first else { return };
            self.visit(file, metadata, usage.total() - limit);
        }
    }

    fn visit(&self, file: FileId, among_metadata: bool, wanted_bytes: u64) {
        let Some(slot) = self.find(file) else { return };
        let (metadata, empty) = match self.try_lock(&slot) {
            Some(state) if state.is_metadata() && !among_metadata => (true, false),
            Some(mut state) => {
                if !state.extents.sweep(EXTENTS_PER_VISIT, wanted_bytes) {
                    return;
                }
                (state.is_metadata(), state.extents.is_empty())
            }
            None => (among_metadata, false),
        };
        let mut order = self.order.lock();
        order.remove(&slot);
        order.add(&slot, metadata);
        drop(order);
        if empty {
            self.forget(slot);
        }
    }

    pub(crate) fn drop_clean(&self) {
        for slot in self.slots() {
            self.lock(&slot).extents.drop_clean();
            self.forget(slot);
        }
    }
}
