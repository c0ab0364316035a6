//! The contents of files.

mod clone;
mod compare;
mod edit;
mod holes;
mod import;
mod locate;
mod mend;
mod read;
mod repair;
mod share;
mod write;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub(crate) use compare::Donor;
pub(crate) use edit::Edit;
pub(crate) use import::Import;
pub use locate::Shortfall;
use loris_interface::Clock;
use mend::Suspects;
use parking_lot::Mutex;
pub(crate) use read::Reader;

use crate::base::Base;
use crate::catalog::CatalogStore;
use crate::checkpoint::Checkpointer;
use crate::inherit::Inheritance;
use crate::ledger::Ledger;
use crate::members::Roster;
use crate::metadata::Metadata;
use crate::placement::Io;
use crate::policies::Policies;
use crate::sweep_queue::SweepQueue;
use crate::volumes::Volumes;
use crate::warnings::Warnings;

/// Reads, writes, clones and repairs.
pub(crate) struct Data {
    clock: Arc<dyn Clock>,
    roster: Arc<Roster>,
    checkpointer: Arc<Checkpointer>,
    metadata: Arc<Metadata>,
    catalog: Arc<CatalogStore>,
    volumes: Arc<Volumes>,
    inheritance: Arc<Inheritance>,
    ledger: Arc<Ledger>,
    sweep_queue: Arc<SweepQueue>,
    warnings: Arc<Warnings>,
    policies: Arc<Policies>,
    /// Rewritten from a copy on another device since the mount.
    repaired_blocks: AtomicU64,
    suspects: Mutex<Suspects>,
    /// Held by whoever goes through the files of a lost map. Taken before the gate.
    mending: Mutex<()>,
}

impl Data {
    pub(crate) fn new(base: &Base, policies: Arc<Policies>) -> Self {
        let Base {
            clock,
            roster,
            checkpointer,
            metadata,
            catalog,
            volumes,
            inheritance,
            ledger,
            sweep_queue,
            warnings,
            ..
        } = base.clone();
        let repaired_blocks = 0.into();
        Self {
            clock,
            roster,
            checkpointer,
            metadata,
            catalog,
            volumes,
            inheritance,
            ledger,
            sweep_queue,
            warnings,
            policies,
            repaired_blocks,
            suspects: Mutex::default(),
            mending: Mutex::default(),
        }
    }

    pub(crate) fn io(&self) -> Io<'_> {
        Io { members: self.roster.members(), clock: &*self.clock, ledger: &self.ledger }
    }
}
