//! The names of the tiers, and the ids by which indexes refer to them.
//!
//! In memory a tier is known by its rank. Indexes store an id in its place, which stays the same
//! when another tier is put in above it.

use serde::{Deserialize, Serialize};

use crate::plugin::{TIERS_MAX, Tier};

/// One tier in the label.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TierEntry {
    /// Below [`TIERS_MAX`].
    pub(crate) id: u8,
    pub(crate) name: String,
}

/// A renumbering of tiers: from ranks to ids, or the reverse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TierIds([u8; TIERS_MAX]);

impl TierIds {
    /// From ranks to ids. `None` unless the ids are distinct and in range.
    pub(crate) fn new(tiers: &[TierEntry]) -> Option<Self> {
        let unused = (0..TIERS_MAX as u8).filter(|&id| tiers.iter().all(|tier| tier.id != id));
        let ids: Vec<u8> = tiers.iter().map(|tier| tier.id).chain(unused).collect();
        ids.try_into().ok().map(Self)
    }

    pub(crate) fn reversed(self) -> Self {
        let mut ranks = [0; TIERS_MAX];
        (0..).zip(self.0).for_each(|(rank, id)| ranks[usize::from(id)] = rank);
        Self(ranks)
    }

    /// A number that no tier can have stays as it is.
    pub(crate) fn map(self, tier: Tier) -> Tier {
        self.0.get(tier.index()).map_or(tier, |&mapped| Tier(mapped))
    }

    /// Rearranges a count for each tier.
    pub(crate) fn map_counts(self, counts: &[u64]) -> [u64; TIERS_MAX] {
        let mut mapped = [0; TIERS_MAX];
        self.0.iter().zip(counts).for_each(|(&to, &count)| mapped[usize::from(to)] = count);
        mapped
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ids(ids: &[u8]) -> Option<TierIds> {
        TierIds::new(&ids.iter().map(|&id| TierEntry { id, name: String::new() }).collect::<Vec<_>>())
    }

    #[test]
    fn what_was_stored_follows_its_tier_when_another_is_inserted() {
        let (before, after) = (ids(&[1, 0]).unwrap(), ids(&[1, 2, 0]).unwrap().reversed());
        assert_eq!(after.map(before.map(Tier(1))), Tier(2));
        assert_eq!(after.map_counts(&before.map_counts(&[5, 7]))[..3], [5, 0, 7]);
    }

    #[test]
    fn repeated_and_impossible_ids_are_refused() {
        assert_eq!((ids(&[1, 1]), ids(&[8])), (None, None));
    }
}
