//! The owners that the rest of a pool is built on.

use std::sync::Arc;

use loris_interface::Clock;

use crate::catalog::CatalogStore;
use crate::checkpoint::Checkpointer;
use crate::inherit::Inheritance;
use crate::ledger::Ledger;
use crate::members::Roster;
use crate::metadata::Metadata;
use crate::sweep_queue::SweepQueue;
use crate::volumes::Volumes;
use crate::warnings::Warnings;

/// Handed to the constructor of each owner above them, which keeps only those that it needs.
#[derive(Clone)]
pub(crate) struct Base {
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) roster: Arc<Roster>,
    pub(crate) checkpointer: Arc<Checkpointer>,
    pub(crate) metadata: Arc<Metadata>,
    pub(crate) catalog: Arc<CatalogStore>,
    pub(crate) volumes: Arc<Volumes>,
    pub(crate) inheritance: Arc<Inheritance>,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) sweep_queue: Arc<SweepQueue>,
    pub(crate) warnings: Arc<Warnings>,
}
