//! The host of the policies: shows them what happens, and queues what they propose.

mod fallback;
mod host;
mod instance;
mod queue;
mod stash;
mod traffic;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use instance::Instance;
use loris_interface::Clock;
use parking_lot::{Mutex, RwLock};
pub(crate) use queue::{Queue, Queued};
use stash::Stash;
pub use traffic::Tap;
pub(crate) use traffic::{Traffic, describe};

use crate::base::Base;
use crate::catalog::{CatalogStore, PolicyId};
use crate::checkpoint::Checkpointer;
use crate::inherit::Inheritance;
use crate::ledger::Ledger;
use crate::members::Roster;
use crate::options::PoolOptions;
use crate::plugin::{Context, Registry};
use crate::volumes::Volumes;

pub(crate) struct Policies {
    clock: Arc<dyn Clock>,
    roster: Arc<Roster>,
    checkpointer: Arc<Checkpointer>,
    catalog: Arc<CatalogStore>,
    volumes: Arc<Volumes>,
    inheritance: Arc<Inheritance>,
    ledger: Arc<Ledger>,
    registry: Registry,
    context: Context,
    instances: RwLock<BTreeMap<PolicyId, Arc<Mutex<Instance>>>>,
    /// They need to be told again what the fast tiers hold.
    want_introductions: AtomicBool,
    queue: Queue,
    stash: Stash,
    traffic: Traffic,
}

impl Policies {
    pub(crate) fn new(base: &Base, options: &PoolOptions) -> Self {
        let Base { clock, roster, checkpointer, catalog, volumes, inheritance, ledger, .. } = base.clone();
        Self {
            clock,
            roster,
            checkpointer,
            catalog,
            volumes,
            inheritance,
            ledger,
            registry: options.registry.clone(),
            context: Context { seed: options.seed, statistics_bytes_max: options.statistics_bytes_max },
            instances: RwLock::default(),
            want_introductions: false.into(),
            queue: Queue::default(),
            stash: Stash::new(options.stash_bytes),
            traffic: Traffic::default(),
        }
    }

    pub(crate) fn queue(&self) -> &Queue {
        &self.queue
    }

    pub(crate) fn stash(&self) -> &Stash {
        &self.stash
    }

    pub(crate) fn traffic(&self) -> &Traffic {
        &self.traffic
    }
}
