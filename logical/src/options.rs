//! How a pool is run.

use std::sync::Arc;
use std::time::Duration;

use loris_interface::Clock;

use crate::plugin::Registry;
use crate::pool::repair::Opening;

/// How a pool is run. None of it is stored.
#[derive(Clone)]
#[non_exhaustive]
pub struct PoolOptions {
    /// The only source of time.
    pub clock: Arc<dyn Clock>,
    /// The policies that there are.
    pub registry: Registry,
    /// The only source of randomness.
    pub seed: u64,
    /// Open even if members are missing.
    pub degraded: bool,
    /// How far the slowest tier's metadata may fall behind.
    pub metadata_lag_max: Duration,
    /// The memory that each policy may take for its statistics.
    pub statistics_bytes_max: u64,
    /// The memory for unchanged index pages.
    pub index_cache_bytes: u64,
    /// Changes are held in memory until a checkpoint. Past this one is due, and past twice this urgent.
    pub changed_bytes_max: u64,
    /// The memory for bytes last read from slow tiers, which a promotion then need not read again.
    pub stash_bytes: u64,
    /// A cap on what the mover copies for policies.
    pub move_bytes_per_s: Option<u64>,
    /// Set while the pool is opened for a repair.
    pub(crate) repair: Option<Arc<Opening>>,
}

impl PoolOptions {
    /// The defaults.
    pub fn new(clock: Arc<dyn Clock>, registry: Registry) -> Self {
        Self {
            clock,
            registry,
            seed: 0,
            degraded: false,
            metadata_lag_max: Duration::from_secs(15 * 60),
            statistics_bytes_max: 64 << 20,
            index_cache_bytes: 24 << 20,
            changed_bytes_max: 32 << 20,
            stash_bytes: 16 << 20,
            move_bytes_per_s: None,
            repair: None,
        }
    }
}
