//! How files are cut into units.

use std::ops::Range;

use loris_logical::plugin::{Access, BLOCK_BYTES, FileView, Tier, TierSet};

/// The most units that one event is followed through. The pool reports the rest again if it matters.
const UNITS_PER_EVENT_MAX: u64 = 1 << 16;

/// The size of a unit. A file no longer than that is one unit, so it is placed whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Grain(u64);

impl Grain {
    pub(crate) fn new(chunk_bytes: Option<u64>) -> Self {
        Self(chunk_bytes.unwrap_or(u64::MAX))
    }

    pub(crate) fn bytes(self) -> u64 {
        self.0
    }

    pub(crate) fn is_whole(self, file: &FileView) -> bool {
        file.size <= self.0
    }

    /// The units that `range` touches.
    pub(crate) fn touched(self, range: &Range<u64>) -> Range<u64> {
        if range.is_empty() { 0..0 } else { range.start / self.0..range.end.div_ceil(self.0) }
    }

    /// The units of `file` that `range` touches, or the first of them if they are very many.
    pub(crate) fn touched_in(self, file: &FileView, range: &Range<u64>) -> Range<u64> {
        let units = self.touched(&(range.start..range.end.min(file.size)));
        units.start..units.end.min(units.start + UNITS_PER_EVENT_MAX)
    }

    /// The units that have nothing left of `file` outside `range`.
    pub(crate) fn covered(self, file: &FileView, range: &Range<u64>) -> Range<u64> {
        let end = if range.end >= file.size { u64::MAX } else { range.end / self.0 };
        range.start.div_ceil(self.0)..end
    }

    pub(crate) fn range(self, index: u64) -> Range<u64> {
        index.saturating_mul(self.0)..index.saturating_add(1).saturating_mul(self.0)
    }

    /// The space that a unit takes. Holes are known only where the unit is the whole file.
    pub(crate) fn unit_bytes(self, file: &FileView, index: u64) -> u64 {
        let range = self.range(index);
        let bytes = range.end.min(file.size).saturating_sub(range.start);
        bytes.next_multiple_of(BLOCK_BYTES).min(file.data_bytes).max(BLOCK_BYTES)
    }

    /// The tiers that hold each part of one unit that `access` used.
    pub(crate) fn holders(self, access: &Access, index: u64) -> impl Iterator<Item = TierSet> {
        let unit = self.range(index);
        let first = access.parts.partition_point(|(part, _)| part.end <= unit.start);
        access.parts[first..]
            .iter()
            .take_while(move |(part, _)| part.start < unit.end)
            .map(|(_, tiers)| *tiers)
    }

    /// Whether the fastest tier holds some, and whether it lacks some, of what `access` used of a unit.
    pub(crate) fn hit_and_miss(self, access: &Access, index: u64) -> (bool, bool) {
        self.holders(access, index).fold((false, false), |(hit, miss), tiers| {
            (hit || tiers.contains(Tier::FASTEST), miss || !tiers.contains(Tier::FASTEST))
        })
    }

    /// What `choose` says of the first unit of `range`, and for how many bytes it says the same.
    pub(crate) fn run<T: PartialEq>(self, range: &Range<u64>, choose: impl Fn(u64) -> T) -> (T, u64) {
        let mut units = self.touched(range);
        let first = choose(units.next().unwrap_or(0));
        let change = units.find(|&index| choose(index) != first);
        (first, change.map_or(u64::MAX, |index| self.range(index).start - range.start))
    }
}
