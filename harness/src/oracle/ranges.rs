//! Disjoint ranges of one file, each with a value.

use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Debug)]
pub(super) struct Ranges<T>(BTreeMap<u64, (u64, T)>);

impl<T> Default for Ranges<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Copy> Ranges<T> {
    /// Adds a range that overlaps none of the others.
    pub(super) fn insert(&mut self, range: Range<u64>, value: T) {
        if !range.is_empty() {
            self.0.insert(range.start, (range.end, value));
        }
    }

    /// What lies within `range`, in order and clipped to it.
    pub(super) fn within(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, T)> {
        let first = self.0.range(..=range.start).next_back().map_or(range.start, |(start, _)| *start);
        let clipped = self.0.range(first..range.end.max(first));
        let clipped =
            clipped.map(move |(start, (end, value))| (range.start.max(*start)..range.end.min(*end), *value));
        clipped.filter(|(part, _)| !part.is_empty())
    }

    /// Removes what lies within `range`, and returns it.
    pub(super) fn carve(&mut self, range: Range<u64>) -> Vec<(Range<u64>, T)> {
        let carved: Vec<_> = self.within(range).collect();
        for (part, value) in &carved {
            let Some((&start, &(end, _))) = self.0.range(..=part.start).next_back() else { continue };
            self.0.remove(&start);
            self.insert(start..part.start, *value);
            self.insert(part.end..end, *value);
        }
        carved
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn carving_keeps_what_lies_on_either_side() {
        let mut ranges = Ranges::default();
        ranges.insert(0..10, 'a');
        ranges.insert(20..30, 'b');
        assert_eq!(ranges.carve(12..18), []);
        assert_eq!(ranges.carve(5..25), [(5..10, 'a'), (20..25, 'b')]);
        assert_eq!(ranges.carve(1..2), [(1..2, 'a')]);
        assert_eq!(ranges.carve(0..u64::MAX), [(0..1, 'a'), (2..5, 'a'), (25..30, 'b')]);
    }
}
