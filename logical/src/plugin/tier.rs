//! Tiers and sets of them.

use serde::{Deserialize, Serialize};

/// The most tiers that a pool can have.
pub const TIERS_MAX: usize = 8;

/// A tier, by rank: 0 is the fastest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Tier(pub u8);

impl Tier {
    /// The fastest tier of any pool.
    pub const FASTEST: Self = Self(0);

    /// Its rank, to index with.
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// Some tiers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct TierSet(u8);

impl TierSet {
    /// No tier.
    pub const EMPTY: Self = Self(0);

    /// This set and `tier`. A rank that no pool can have is left out.
    #[must_use]
    pub fn with(self, tier: Tier) -> Self {
        Self(self.0 | Self::from(tier).0)
    }

    /// This set less `tier`.
    #[must_use]
    pub fn without(self, tier: Tier) -> Self {
        Self(self.0 & !Self::from(tier).0)
    }

    /// The tiers in either set.
    #[must_use]
    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether `tier` is in the set.
    pub fn contains(self, tier: Tier) -> bool {
        self.0 & Self::from(tier).0 != 0
    }

    /// Whether the set has no tier.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The fastest tier in the set.
    pub fn fastest(self) -> Option<Tier> {
        self.iter().next()
    }

    /// The slowest tier in the set.
    pub fn slowest(self) -> Option<Tier> {
        self.iter().next_back()
    }

    /// The tiers, fastest first.
    pub fn iter(self) -> impl DoubleEndedIterator<Item = Tier> {
        (0..TIERS_MAX as u8).map(Tier).filter(move |&tier| self.contains(tier))
    }
}

impl From<Tier> for TierSet {
    fn from(tier: Tier) -> Self {
        Self(1u8.checked_shl(tier.0.into()).unwrap_or(0))
    }
}

impl FromIterator<Tier> for TierSet {
    fn from_iter<I: IntoIterator<Item = Tier>>(tiers: I) -> Self {
        tiers.into_iter().fold(Self::EMPTY, Self::with)
    }
}
