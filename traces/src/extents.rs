//! A set of addresses, as ranges.

use std::collections::BTreeMap;
use std::ops::Range;

/// A set of addresses whose memory follows the number of separate runs, not their span.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extents {
    /// The end of each run, by its start. Runs neither overlap nor touch.
    runs: BTreeMap<u64, u64>,
    total: u64,
}

impl Extents {
    /// Adds `range`, and hands `fresh` each part of it that was not in the set, last first.
    pub fn insert(&mut self, range: Range<u64>, mut fresh: impl FnMut(Range<u64>)) {
        if range.is_empty() {
            return;
        }
        let mut merged = range.clone();
        let mut unseen_end = range.end;
        while let Some((&start, &end)) = self.runs.range(..=range.end).next_back() {
            if end < range.start {
                break;
            }
            if start <= range.start && end >= range.end {
                return;
            }
            if end < unseen_end {
                fresh(end..unseen_end);
            }
            unseen_end = start;
            merged = merged.start.min(start)..merged.end.max(end);
            self.runs.remove(&start);
            self.total -= end - start;
        }
        if range.start < unseen_end {
            fresh(range.start..unseen_end);
        }
        self.total += merged.end - merged.start;
        self.runs.insert(merged.start, merged.end);
    }

    /// How many addresses it holds.
    pub fn total(&self) -> u64 {
        self.total
    }

    /// Its runs, in order.
    pub fn runs(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        self.runs.iter().map(|(&start, &end)| start..end)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn it_agrees_with_a_plain_set(ranges in prop::collection::vec((0..100u64, 0..20u64), 0..30)) {
            let (mut extents, mut plain) = (Extents::default(), BTreeSet::new());
            for (start, length) in ranges {
                let mut fresh = Vec::new();
                extents.insert(start..start + length, |part| fresh.extend(part.rev()));
                let expected: Vec<_> = (start..start + length).rev().filter(|&at| plain.insert(at)).collect();
                prop_assert_eq!(fresh, expected);
                prop_assert_eq!(extents.total(), plain.len() as u64);
            }
            prop_assert!(extents.runs().flatten().eq(plain));
            prop_assert!(extents.runs().zip(extents.runs().skip(1)).all(|(left, right)| left.end < right.start));
        }
    }
}
