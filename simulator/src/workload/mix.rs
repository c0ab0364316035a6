//! The kinds of seeded run, and the pool that each runs on.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use loris_logical::Redundancy;
use rand::Rng;

use super::strains::Strains;
use crate::Setup;

/// What a seeded run dwells on. All but [`Mix::Short`] have file operations, moves, pins, waits,
/// remounts and crashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mix {
    /// The short sequence whose number is the seed.
    Short,
    /// Many operations on little data.
    Files,
    /// More data than the SSD holds, so that policies evict and writes spill.
    Pressure,
    /// More data than the pool holds.
    Full,
    /// Volumes, snapshots, clones, quotas, rules, and policies set by directory.
    Volumes,
    /// Conversion between levels of redundancy, on three tiers of unequal devices.
    Redundancy,
    /// Devices added, removed and replaced.
    Devices,
    /// Devices that die, go missing and come back stale, in a pool that tolerates it.
    Failures,
    /// Reads, writes and flushes that fail, in a pool that may not tolerate it.
    Faults,
    /// Any devices, any redundancy and any load at once, as the seed decides, in new and old pools.
    Everything,
}

/// What a mix asks of the generator.
#[derive(Clone, Copy)]
pub(crate) struct Profile {
    pub(crate) mix: Mix,
    /// The longest write.
    pub(crate) write_bytes_max: u64,
    /// Past this, files are deleted rather than written.
    pub(crate) data_bytes_max: u64,
    pub(crate) strains: Strains,
}

impl Mix {
    /// The mixes whose commands are drawn at random, and dwell on one thing.
    pub const RANDOM: [Self; 8] = [
        Self::Files,
        Self::Pressure,
        Self::Full,
        Self::Volumes,
        Self::Redundancy,
        Self::Devices,
        Self::Failures,
        Self::Faults,
    ];

    /// Every mix whose commands are drawn at random.
    pub fn seeded() -> impl Iterator<Item = Self> {
        Self::RANDOM.into_iter().chain([Self::Everything])
    }

    fn profile(self) -> Profile {
        let (write_bytes_max, data_bytes_max) = match self {
            Self::Pressure => (1 << 20, 3 * Setup::SMALL_BYTES / 2),
            Self::Full => (1 << 20, u64::MAX),
            Self::Everything => (64 << 10, 256 << 10),
            _ => (256 << 10, 1 << 20),
        };
        Profile { mix: self, write_bytes_max, data_bytes_max, strains: Strains::default() }
    }

    /// Gives `setup` the devices for this mix, and options that vary from seed to seed.
    pub(crate) fn furnish(self, setup: &mut Setup, random: &mut impl Rng) -> Profile {
        let mut profile = self.profile();
        let small = Setup::SMALL_BYTES;
        let parity = Redundancy::Parity { parity: 1, stripe_bytes: 16 << 10 };
        let mirror = Redundancy::Mirror { copies: 2 };
        let hdds = [("hdd", 2 * small), ("hdd", 3 * small), ("hdd", 2 * small), ("hdd", small)];
        match self {
            Self::Short => return profile,
            Self::Everything => profile.strains = Strains::draw(setup, random),
            Self::Files | Self::Pressure | Self::Volumes => {}
            Self::Full if random.random() => setup.devices = vec![("ssd", small), ("hdd", small)],
            Self::Full => {
                setup.devices = ["ssd", "hdd", "hdd", "hdd"].map(|tier| (tier, small)).to_vec();
                setup.redundancy = if random.random() { mirror } else { parity };
            }
            Self::Redundancy => {
                setup.devices = [&[("nvme", small), ("ssd", small), ("ssd", small)], &hdds[..]].concat()
            }
            Self::Devices | Self::Failures | Self::Faults => {
                setup.devices = [&vec![("ssd", small); random.random_range(1..=2)], &hdds[..3]].concat();
                let levels = [mirror, parity, Redundancy::Single, Redundancy::Single];
                setup.redundancy = levels[random.random_range(0..if self == Self::Failures { 2 } else { 4 })];
            }
        }
        let options = &mut setup.options;
        options.bypass_cache = random.random_ratio(1, 8);
        options.cache_bytes = 1 << 20 << random.random_range(0..4);
        options.metadata_lag_max = Duration::from_secs(1 << random.random_range(0..10));
        if random.random() {
            (options.index_cache_bytes, options.node_cache_bytes) = (32 << 10, 64 << 10);
            (options.changed_bytes_max, options.stash_bytes) = (512 << 10, 256 << 10);
        }
        profile
    }
}

impl fmt::Display for Mix {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Short => "short",
            Self::Files => "files",
            Self::Pressure => "pressure",
            Self::Full => "full",
            Self::Volumes => "volumes",
            Self::Redundancy => "redundancy",
            Self::Devices => "devices",
            Self::Failures => "failures",
            Self::Faults => "faults",
            Self::Everything => "everything",
        })
    }
}

impl FromStr for Mix {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let mixes = || [Self::Short].into_iter().chain(Self::seeded());
        mixes().find(|mix| mix.to_string() == name).ok_or_else(|| {
            format!("the mixes are {}", mixes().map(|mix| mix.to_string()).collect::<Vec<_>>().join(", "))
        })
    }
}
