//! How files are cut into units: small ones whole, large ones in cells of sixteen parts.

use std::ops::Range;

use loris_logical::plugin::{BLOCK_BYTES, FileId, FileView, Tier, TierSet};

use super::record::{Record, Shape};
use crate::parts::{Grain, Key};

const CELL_BYTES: (u64, u64) = (64 << 10, 16 << 20);
const WHOLE_BYTES_MAX: u64 = 2 << 20;
pub(super) const PARTS: u32 = u16::BITS;

/// A whole file's key is at 0, and cell `n`'s at `n + 1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Geometry {
    pub(super) cell_bytes: u64,
}

impl Geometry {
    /// The smallest cells of which half the table can cover the fastest tier.
    pub(super) fn new(capacity_bytes: u64, records_max: usize) -> Self {
        let bytes = capacity_bytes / (records_max as u64 / 2).max(1);
        Self { cell_bytes: bytes.clamp(CELL_BYTES.0, CELL_BYTES.1).next_power_of_two() }
    }

    pub(super) fn cells(self) -> Grain {
        Grain::new(Some(self.cell_bytes))
    }

    pub(super) fn is_whole(self, file: &FileView) -> bool {
        file.size <= WHOLE_BYTES_MAX.max(self.cell_bytes)
    }

    /// The units of `file` that `range` touches.
    pub(super) fn keys(self, file: &FileView, range: &Range<u64>) -> impl Iterator<Item = Key> + use<> {
        let (id, cells) = (file.id, self.cells().touched_in(file, range));
        let places = if self.is_whole(file) { 0..1 } else { cells.start + 1..cells.end + 1 };
        places.map(move |at| Key::new(id, at))
    }

    /// The keys of `cells`.
    pub(super) fn span(file: FileId, cells: Range<u64>) -> Range<Key> {
        Key::span(file, cells.start.saturating_add(1)..cells.end.saturating_add(1))
    }

    pub(super) fn range(self, key: Key) -> Range<u64> {
        if key.at == 0 { 0..u64::MAX } else { self.cells().range(key.at - 1) }
    }

    /// What `range` has of a unit.
    pub(super) fn clip(self, key: Key, range: &Range<u64>) -> Range<u64> {
        let unit = self.range(key);
        range.start.clamp(unit.start, unit.end)..range.end.clamp(unit.start, unit.end)
    }

    /// The parts of a cell that `range` touches.
    pub(super) fn mask(self, key: Key, range: &Range<u64>) -> u16 {
        let (own, start) = (self.clip(key, range), self.range(key).start);
        if own.is_empty() || key.at == 0 {
            return if own.is_empty() { 0 } else { u16::MAX };
        }
        let (first, end) =
            ((own.start - start) / self.part_bytes(), (own.end - start).div_ceil(self.part_bytes()));
        ((1u32 << end) - (1u32 << first)) as u16
    }

    pub(super) fn part_bytes(self) -> u64 {
        self.cell_bytes / u64::from(PARTS)
    }

    /// A unit with no history.
    pub(super) fn blank(self, key: Key, clock: u64) -> Record {
        let shape = if key.at == 0 { Shape::File } else { Shape::Long };
        Record { key, shape, used_at: clock, bytes: self.cell_bytes as u32, ..Record::default() }
    }

    /// Notes that `tiers` hold `range`. For a whole file, its view tells all.
    pub(super) fn locate(
        self,
        record: &mut Record,
        file: &FileView,
        range: &Range<u64>,
        tiers: TierSet,
        slowest: Tier,
    ) {
        if record.key.at == 0 {
            let tier = file.tiers().fastest().unwrap_or(slowest);
            record.bytes = file.data_bytes.clamp(BLOCK_BYTES, u32::MAX.into()) as u32;
            record.held_bytes =
                if tier == slowest { 0 } else { file.bytes_on(tier).min(record.bytes.into()) as u32 };
            record.tier = tier.0;
            record.splits = if file.bytes_on(slowest) == 0 { 0 } else { record.splits };
            record.is_dirty = record.is_held() && file.bytes_on(slowest) < file.data_bytes;
            return;
        }
        let (mask, tier) = (self.mask(record.key, range), tiers.fastest().unwrap_or(slowest));
        if mask == 0 {
            return;
        }
        if tier != slowest && (record.held == 0 || tier.0 < record.tier) {
            (record.tier, record.held) = (tier.0, 0);
        }
        record.held =
            if tier != slowest && tier.0 == record.tier { record.held | mask } else { record.held & !mask };
        record.held_bytes = record.held.count_ones() * self.part_bytes() as u32;
        record.is_dirty = record.is_held() && (record.is_dirty || !tiers.contains(slowest));
    }
}
