//! Who decides where data lives, and who carries it there.

mod catalog;
mod fallback;
mod host;
mod inherit;
mod mover;
mod relocate;
mod residents;
mod stash;
mod traffic;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use loris_interface::{FileId, Result};
use parking_lot::{Mutex, RwLock};

pub(crate) use catalog::{Catalog, check_redundancy};
pub(crate) use inherit::{Inherited, Own};
pub use mover::Moved;
pub(crate) use mover::Patience;
pub(crate) use relocate::{Goal, Move};
pub use traffic::Tap;
pub(crate) use traffic::describe;

use crate::index::{SteadyCache, steady_cache};

const DIRECTORIES_CACHED: usize = 8192;

pub(crate) struct Tiering {
    catalog: RwLock<Arc<Catalog>>,
    /// The catalog as the meta index has it.
    saved_catalog: Mutex<Option<Arc<Catalog>>>,
    /// Rises whenever what some file inherits may have changed.
    settings_epoch: AtomicU64,
    directories: SteadyCache<FileId, Inherited>,
    host: host::Host,
    queue: mover::Queue,
    pub(crate) stash: stash::Stash,
    residents: residents::Residents,
    pub(crate) traffic: traffic::Traffic,
}

impl Tiering {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            catalog: RwLock::default(),
            saved_catalog: Mutex::default(),
            settings_epoch: AtomicU64::new(0),
            directories: steady_cache(DIRECTORIES_CACHED)?,
            host: host::Host::default(),
            queue: mover::Queue::default(),
            stash: stash::Stash::default(),
            residents: residents::Residents::default(),
            traffic: traffic::Traffic::default(),
        })
    }

    /// Makes every file work out its settings again.
    pub(crate) fn invalidate(&self) {
        self.settings_epoch.fetch_add(1, SeqCst);
    }
}
