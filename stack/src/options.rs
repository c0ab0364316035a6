//! What it takes to format or open a pool.

use std::sync::Arc;
use std::time::Duration;

use loris_cache::CacheOptions;
use loris_interface::{Clock, Device, DeviceKind};
use loris_logical::PoolOptions;
use loris_logical::plugin::Registry;
use loris_naming::{Atime, Caller, NamingOptions};

/// How a pool is formatted or opened.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// The only source of time.
    pub clock: Arc<dyn Clock>,
    /// The policies and collectors that the pool may name.
    pub registry: Registry,
    /// The only source of randomness. Pool and device ids follow from it, so for real devices draw
    /// it at random each time.
    pub seed: u64,
    /// The size of the page cache.
    pub cache_bytes: u64,
    /// Pass file data straight through the page cache.
    pub bypass_cache: bool,
    /// Open the pool even if members are missing or the intent log is damaged.
    pub degraded: bool,
    /// Open the pool at its last checkpoint, and give up what the intent log holds.
    pub skip_log: bool,
    /// Refuse every change, and write nothing to any device.
    pub read_only: bool,
    /// How far the slowest tier's copy of the metadata may fall behind.
    pub metadata_lag_max: Duration,
    /// A cap on the mover's bandwidth.
    pub move_bytes_per_s: Option<u64>,
    /// The memory for the statistics of policies.
    pub statistics_bytes_max: u64,
    /// The memory for pages of the pool's indexes.
    pub index_cache_bytes: u64,
    /// The memory for each device's tree nodes. A pool that is opened with more than two shares out twice this.
    pub node_cache_bytes: u64,
    /// See [`PoolOptions::changed_bytes_max`].
    pub changed_bytes_max: u64,
    /// See [`PoolOptions::stash_bytes`].
    pub stash_bytes: u64,
    /// When access times are updated.
    pub atime: Atime,
    /// Never update those of directories.
    pub skip_directory_atime: bool,
    /// Who owns the top directory of a new pool.
    pub owner: Caller,
}

impl Options {
    /// Each layer's defaults, with a seed of zero and root as the owner.
    pub fn new(clock: Arc<dyn Clock>, registry: Registry) -> Self {
        let pool = PoolOptions::new(Arc::clone(&clock), registry.clone());
        Self {
            seed: 0,
            cache_bytes: CacheOptions::default().capacity_bytes,
            bypass_cache: false,
            degraded: false,
            skip_log: false,
            read_only: false,
            metadata_lag_max: pool.metadata_lag_max,
            move_bytes_per_s: pool.move_bytes_per_s,
            statistics_bytes_max: pool.statistics_bytes_max,
            index_cache_bytes: pool.index_cache_bytes,
            node_cache_bytes: loris_physical::Options::new(Arc::clone(&clock)).node_cache_bytes,
            changed_bytes_max: pool.changed_bytes_max,
            stash_bytes: pool.stash_bytes,
            atime: Atime::default(),
            skip_directory_atime: false,
            owner: Caller::ROOT,
            clock,
            registry,
        }
    }

    pub(crate) fn physical(&self, devices: usize) -> loris_physical::Options {
        let mut options = loris_physical::Options::new(Arc::clone(&self.clock));
        options.node_cache_bytes = self.node_cache_bytes.saturating_mul(2) / devices.max(2) as u64;
        options
    }

    pub(crate) fn pool(&self) -> PoolOptions {
        let mut options = PoolOptions::new(Arc::clone(&self.clock), self.registry.clone());
        options.seed = self.seed;
        options.degraded = self.degraded;
        options.metadata_lag_max = self.metadata_lag_max;
        options.move_bytes_per_s = self.move_bytes_per_s;
        options.statistics_bytes_max = self.statistics_bytes_max;
        options.index_cache_bytes = self.index_cache_bytes;
        options.changed_bytes_max = self.changed_bytes_max;
        options.stash_bytes = self.stash_bytes;
        options
    }

    pub(crate) fn cache(&self) -> CacheOptions {
        let mut options = CacheOptions::new(self.cache_bytes);
        options.salvage_log = self.degraded;
        options.skip_log = self.skip_log;
        options.bypass_data = self.bypass_cache;
        options
    }

    pub(crate) fn naming(&self) -> NamingOptions {
        let mut options = NamingOptions::default();
        options.atime = self.atime;
        options.skip_directory_atime = self.skip_directory_atime;
        options.read_only = self.read_only;
        options
    }

    /// An id that follows from the seed, and is unrelated to any with another `purpose` or `index`.
    pub(crate) fn draw(&self, purpose: &str, index: u128) -> u128 {
        let material = [u128::from(self.seed).to_le_bytes(), index.to_le_bytes()];
        let key = blake3::derive_key(purpose, material.as_flattened());
        u128::from_le_bytes(std::array::from_fn(|byte| key[byte]))
    }
}

/// A device that is about to become a member. Whatever it holds is overwritten.
#[derive(Clone)]
#[non_exhaustive]
pub struct NewDevice {
    /// The device.
    pub device: Arc<dyn Device>,
    /// The name of its tier.
    pub tier: String,
    /// How it is to be laid out.
    pub kind: DeviceKind,
}

impl NewDevice {
    /// `device`, for the tier called `tier`.
    pub fn new(device: Arc<dyn Device>, tier: &str, kind: DeviceKind) -> Self {
        Self { device, tier: tier.to_owned(), kind }
    }
}
