//! Gathers what each owner holds in memory into a checkpoint, and says when one is due.

use std::sync::Arc;

use loris_interface::{Result, Urgency};

use crate::base::Base;
use crate::catalog::CatalogStore;
use crate::checkpoint::{Checkpointer, Exclusive, Summary};
use crate::ledger::Ledger;
use crate::metadata::Metadata;
use crate::sweep_queue::SweepQueue;
use crate::volumes::Volumes;

/// What a checkpoint does to the intent log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Log {
    Emptied,
    /// It changes no file, so the log still applies to it.
    Kept,
}

pub(crate) struct Saver {
    checkpointer: Arc<Checkpointer>,
    metadata: Arc<Metadata>,
    catalog: Arc<CatalogStore>,
    volumes: Arc<Volumes>,
    ledger: Arc<Ledger>,
    sweep_queue: Arc<SweepQueue>,
}

impl Saver {
    pub(crate) fn new(base: &Base) -> Self {
        let Base { checkpointer, metadata, catalog, volumes, ledger, sweep_queue, .. } = base.clone();
        Self { checkpointer, metadata, catalog, volumes, ledger, sweep_queue }
    }

    pub(crate) fn urgency(&self) -> Urgency {
        if self.checkpointer.halted().is_some() {
            return Urgency::Clean;
        }
        let lag = if self.metadata.lag_is_over() { Urgency::Soon } else { Urgency::Clean };
        self.ledger.urgency().max(self.checkpointer.urgency()).max(lag)
    }

    pub(crate) fn cut(&self, log: Log) -> Result<()> {
        let guard = self.checkpointer.exclude()?;
        self.checkpointer.notice_failures();
        self.checkpointer.check_running()?;
        if self.urgency() == Urgency::Clean {
            return Ok(());
        }
        self.checkpointer.cut(&guard, || self.save(&guard, log))
    }

    pub(crate) fn commit(&self) -> Result<()> {
        self.checkpointer.commit(|| self.urgency() == Urgency::Clean)
    }

    fn save(&self, guard: &Exclusive<'_>, log: Log) -> Result<Summary> {
        self.catalog.save(guard, self.volumes.meta_index())?;
        let meta_index_pages = self.volumes.flush(guard)?;
        self.ledger.note_cut(guard);
        let (tolerance, families) = (self.catalog.tolerance(), || self.volumes.families());
        let mut journal_bytes =
            self.metadata.settle(guard, self.ledger.allows_lag().then_some(tolerance), &families)?;
        // A fast device that has just failed may have been the only one with the newest pages.
        self.checkpointer.notice_failures();
        if journal_bytes > 0 && self.checkpointer.involves_everyone() {
            journal_bytes = self.metadata.settle(guard, None, &families)?;
        }
        Ok(Summary {
            meta_index_pages,
            journal_bytes,
            default_tolerance: self.catalog.redundancy().tolerance(),
            tolerance,
            sweep: self.sweep_queue.is_pending(),
            keeps_log: log == Log::Kept,
        })
    }
}
