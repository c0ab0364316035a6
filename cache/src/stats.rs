//! What the cache holds and has done.

use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

use crate::Cache;

/// The state of a cache, and its totals since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CacheStats {
    /// Its bound.
    pub capacity_bytes: u64,
    /// The memory in use, of every kind.
    pub used_bytes: u64,
    /// The part of it that waits for write-back.
    pub dirty_bytes: u64,
    /// The part of it that holds metadata files.
    pub metadata_bytes: u64,
    /// Bytes that readers got from memory.
    pub hit_bytes: u64,
    /// Bytes that readers got from the store.
    pub miss_bytes: u64,
    /// Bytes fetched ahead of sequential readers.
    pub read_ahead_bytes: u64,
    /// Bytes written back.
    pub written_back_bytes: u64,
    /// Records appended to the intent log.
    pub log_records: u64,
    /// Their total length.
    pub logged_bytes: u64,
    /// Records replayed on opening.
    pub replayed_records: u64,
    /// Checkpoints committed.
    pub checkpoints: u64,
}

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Release);
    }

    pub(crate) fn subtract(&self, amount: u64) {
        self.0.fetch_sub(amount, Ordering::Release);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }
}

#[derive(Default)]
pub(crate) struct Totals {
    pub(crate) hit_bytes: Counter,
    pub(crate) miss_bytes: Counter,
    pub(crate) read_ahead_bytes: Counter,
    pub(crate) written_back_bytes: Counter,
    pub(crate) log_records: Counter,
    pub(crate) logged_bytes: Counter,
    pub(crate) replayed_records: Counter,
    pub(crate) checkpoints: Counter,
}

impl Cache {
    /// Its state and totals. Waits for no I/O.
    pub fn stats(&self) -> CacheStats {
        let (usage, totals) = (self.table.usage(), &self.totals);
        let journal_bytes = self.journal.lock().memory_bytes();
        CacheStats {
            capacity_bytes: self.limits.capacity_bytes,
            used_bytes: usage.total() + self.buffers.spare_bytes() + journal_bytes,
            dirty_bytes: usage.dirty(),
            metadata_bytes: usage.clean_metadata + usage.dirty_metadata,
            hit_bytes: totals.hit_bytes.get(),
            miss_bytes: totals.miss_bytes.get(),
            read_ahead_bytes: totals.read_ahead_bytes.get(),
            written_back_bytes: totals.written_back_bytes.get(),
            log_records: totals.log_records.get(),
            logged_bytes: totals.logged_bytes.get(),
            replayed_records: totals.replayed_records.get(),
            checkpoints: totals.checkpoints.get(),
        }
    }
}
