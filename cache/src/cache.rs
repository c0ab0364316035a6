//! The cache's parts, and how it opens and halts.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use loris_interface::{Clock, Error, FileId, FileType, Result, Store};
use parking_lot::{Mutex, ReentrantMutex, RwLock};

use crate::CacheOptions;
use crate::log::{Journal, replay};
use crate::memory::{Buffers, Table};
use crate::options::Limits;
use crate::stats::Totals;

/// A bounded write-back cache over a store, and the owner of its checkpoints and intent log.
///
/// It starts no thread: whoever opens it drives [`Self::step_write_back`] and
/// [`Self::step_read_ahead`], and [`Self::log_after_pause`] if they want it. Dropping it is a crash;
/// call `sync_all` first.
pub struct Cache {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) limits: Limits,
    bypass_data: bool,
    pub(crate) table: Table,
    pub(crate) buffers: Buffers,
    pub(crate) journal: Mutex<Journal>,
    /// Reentrant, since a refused `preallocate` may in its turn be refused a transaction.
    pub(crate) seeking_room: ReentrantMutex<()>,
    pub(crate) durability: Arc<Mutex<()>>,
    pub(crate) gate: Arc<RwLock<()>>,
    /// How many cuts have been begun.
    pub(crate) cuts: AtomicU64,
    /// How many threads are writing back what is dirty in order to cut.
    pub(crate) nearing_cut: AtomicU64,
    /// Where write-back goes on, so that it sweeps the files in order.
    pub(crate) write_back_cursor: Mutex<(FileId, u64)>,
    /// Files with read-ahead planned.
    pub(crate) read_ahead_queue: Mutex<VecDeque<FileId>>,
    pub(crate) totals: Totals,
    halted: OnceLock<Arc<str>>,
}

impl Cache {
    /// Replays the store's intent log, and takes a checkpoint if there was anything in it.
    pub fn open(store: Arc<dyn Store>, clock: Arc<dyn Clock>, options: CacheOptions) -> Result<Self> {
        let totals = Totals::default();
        if !options.skip_log {
            totals.replayed_records.add(replay(&*store, options.salvage_log)?);
        }
        let limits = Limits::new(&options);
        Ok(Self {
            table: Table::new(limits, clock.clone()),
            store,
            clock,
            limits,
            bypass_data: options.bypass_data,
            buffers: Buffers::new(limits.spare_bytes),
            journal: Mutex::new(Journal::new(limits.journal_bytes)),
            seeking_room: ReentrantMutex::default(),
            durability: Arc::default(),
            gate: Arc::default(),
            cuts: AtomicU64::new(0),
            nearing_cut: AtomicU64::new(0),
            write_back_cursor: Mutex::default(),
            read_ahead_queue: Mutex::default(),
            totals,
            halted: OnceLock::new(),
        })
    }

    /// Forgets all that is not dirty.
    pub fn drop_clean(&self) {
        self.table.drop_clean();
        self.buffers.drop_spares();
    }

    pub(crate) fn bypasses(&self, file_type: FileType) -> bool {
        self.bypass_data && file_type == FileType::Data
    }

    pub(crate) fn check_running(&self) -> Result<()> {
        self.halted.get().map_or(Ok(()), |reason| Err(Error::ReadOnly { reason: reason.clone() }))
    }

    /// Takes no more changes. What is dirty stays, and is still served.
    pub(crate) fn stop(&self, reason: &str) {
        if self.halted.set(reason.into()).is_ok() {
            tracing::error!(reason, "the pool is now read-only");
        }
        self.store.halt(reason);
    }

    /// Stops if `outcome`, of something that must not fail, is an error.
    pub(crate) fn or_stop<T>(&self, what: &str, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|error| match error {
            Error::ReadOnly { reason } => drop(self.halted.set(reason.clone())),
            _ => self.stop(&format!("{what} failed: {error}")),
        })
    }
}

impl std::fmt::Debug for Cache {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Cache").field("stats", &self.stats()).finish_non_exhaustive()
    }
}
