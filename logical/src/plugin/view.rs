//! What a policy is shown. Each view has a `Default`, so that a test can fill one in.

use std::ops::Range;
use std::time::Duration;

use loris_interface::{DeviceStats, FileId};
use smallvec::SmallVec;

use super::{TIERS_MAX, Tier, TierSet};

/// A data file. Directories and other metadata are placed by the pool, and no policy sees them.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct FileView {
    /// Which file.
    pub id: FileId,
    /// Its length. During write-back this is already the length with all that is being written.
    pub size: u64,
    /// Its bytes that are not holes, in whole blocks.
    pub data_bytes: u64,
    /// How many of those each tier holds, by [`Tier::index`].
    pub tier_bytes: [u64; TIERS_MAX],
}

impl FileView {
    /// The bytes of it that `tier` holds.
    pub fn bytes_on(&self, tier: Tier) -> u64 {
        self.tier_bytes.get(tier.index()).copied().unwrap_or(0)
    }

    /// The tiers that hold any of it. Empty for a new file.
    pub fn tiers(&self) -> TierSet {
        (0..TIERS_MAX as u8).map(Tier).filter(|&tier| self.bytes_on(tier) > 0).collect()
    }
}

/// A write that needs a place.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Write {
    /// The file, before the write.
    pub file: FileView,
    /// The bytes to place: whole blocks, all held alike.
    pub range: Range<u64>,
    /// The length of the whole request that `range` is part of.
    pub request_bytes: u64,
    /// The tiers that hold the range now. Empty for a hole or an append.
    pub held: TierSet,
}

/// The direction of a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AccessKind {
    /// The cache missed.
    #[default]
    Read,
    /// The cache wrote back.
    Write,
}

/// A request that got past the cache, once it has been served.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Access {
    /// The file, after the request.
    pub file: FileView,
    /// Read or write.
    pub kind: AccessKind,
    /// Its bytes, in whole blocks.
    pub range: Range<u64>,
    /// The parts of `range` that are not holes, in order, each with the tiers that hold it now. A
    /// read was served by the fastest of them, and a write went to all.
    pub parts: SmallVec<[(Range<u64>, TierSet); 2]>,
    /// What was read from the devices, if [`Policy::read_around`](super::Policy::read_around) made
    /// that more than `range`, and otherwise empty. At most [`Self::FETCHED_BYTES_MAX`].
    pub fetched: Range<u64>,
    /// When it began.
    pub time: Duration,
    /// How long it took, queueing included. Writes are buffered, so see [`TierView::stats`] for theirs.
    pub latency: Duration,
}

impl Access {
    /// The most that a read is widened to.
    pub const FETCHED_BYTES_MAX: u64 = 2 << 20;

    /// Whether `tier` holds every part.
    pub fn is_on(&self, tier: Tier) -> bool {
        self.parts.iter().all(|(_, tiers)| tiers.contains(tier))
    }
}

/// One tier.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct TierView {
    /// What it should be filled to. The devices hold a little more, so that writes land while a
    /// policy cleans; past that they spill to another tier.
    pub capacity_bytes: u64,
    /// What it holds, under every policy, metadata included.
    pub used_bytes: u64,
    /// What queued proposals are expected to bring.
    pub incoming_bytes: u64,
    /// What queued proposals are expected to take away.
    pub outgoing_bytes: u64,
    /// Whether its devices seek.
    pub rotational: bool,
    /// How many of its devices work.
    pub devices: u32,
    /// The time since it last served a request other than the mover's.
    pub idle: Duration,
    /// The sum of its devices' counters, the mover's work included.
    pub stats: DeviceStats,
}

impl TierView {
    /// What it will hold once the queued proposals are done.
    pub fn expected_bytes(&self) -> u64 {
        (self.used_bytes + self.incoming_bytes).saturating_sub(self.outgoing_bytes)
    }

    /// How far that is below the capacity.
    pub fn room_bytes(&self) -> u64 {
        self.capacity_bytes.saturating_sub(self.expected_bytes())
    }

    /// How far that is above the capacity.
    pub fn excess_bytes(&self) -> u64 {
        self.expected_bytes().saturating_sub(self.capacity_bytes)
    }
}

/// The pool at one moment.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PoolView {
    /// The time since the mount. With several clients it can step back a little.
    pub now: Duration,
    /// The time of day, in seconds since 1970.
    pub wall_seconds: i64,
    /// The tiers, fastest first: two or more.
    pub tiers: SmallVec<[TierView; 3]>,
    /// Proposals that the mover has yet to finish.
    pub queued: usize,
}

impl PoolView {
    /// The slowest tier.
    pub fn slowest(&self) -> Tier {
        Tier(self.tiers.len().saturating_sub(1) as u8)
    }

    /// One tier. A tier that the pool lacks has no capacity.
    pub fn tier(&self, tier: Tier) -> TierView {
        self.tiers.get(tier.index()).copied().unwrap_or_default()
    }
}
