//! How one copy is spread over devices.
//!
//! A block keeps its logical offset in whichever physical file holds it. A striped copy deals
//! units to its devices row by row. A device that has a row's parity has none of the row's data,
//! so it keeps the parity at the offset of the row's first unit; the duty rotates with the row.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};

use crate::members::{MemberId, Members};
use crate::plugin::Tier;

/// The most devices in one stripe, parity included.
pub(crate) const WIDTH_MAX: usize = 10;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Layout {
    pub(crate) tier: Tier,
    pub(crate) members: SmallVec<[MemberId; 4]>,
    pub(crate) parity: u8,
    /// Zero for a copy on one device.
    pub(crate) unit_blocks: u16,
}

impl Layout {
    pub(crate) fn single(tier: Tier, member: MemberId) -> Self {
        Self { tier, members: smallvec![member], parity: 0, unit_blocks: 0 }
    }

    pub(crate) fn is_sound(&self) -> bool {
        let shaped = match self.members.len() {
            1 => self.unit_blocks == 0 && self.parity == 0,
            width => {
                (2 + usize::from(self.parity)..=WIDTH_MAX).contains(&width)
                    && (1..=1024).contains(&self.unit_blocks)
            }
        };
        shaped && self.parity <= 2 && self.tier.index() < crate::plugin::TIERS_MAX
    }

    pub(crate) fn data_columns(&self) -> usize {
        self.members.len() - usize::from(self.parity)
    }

    /// The data blocks of one row; 1 for a copy that is not striped.
    pub(crate) fn row_blocks(&self) -> u64 {
        (u64::from(self.unit_blocks) * self.data_columns() as u64).max(1)
    }

    /// The position in `members` of a row's `column`: data first, then parity.
    pub(crate) fn position(&self, row: u64, column: usize) -> usize {
        let turn = if self.parity == 0 { 0 } else { row as usize * self.data_columns() };
        (turn + column) % self.members.len()
    }

    /// The block, in its physical file, at which a row's `column` starts.
    pub(crate) fn column_start(&self, row: u64, column: usize) -> u64 {
        let unit = if column < self.data_columns() { column as u64 } else { 0 };
        row * self.row_blocks() + unit * u64::from(self.unit_blocks)
    }

    /// `blocks` in order, cut where they change device.
    pub(crate) fn pieces(&self, mut blocks: Range<u64>) -> impl Iterator<Item = (MemberId, Range<u64>)> {
        std::iter::from_fn(move || {
            let (start, unit) = (blocks.start, u64::from(self.unit_blocks));
            let (position, end) = match start.checked_div(unit) {
                None => (0, blocks.end),
                Some(nth) => {
                    let column = (nth % self.data_columns() as u64) as usize;
                    (self.position(start / self.row_blocks(), column), blocks.end.min((nth + 1) * unit))
                }
            };
            blocks.start = end;
            (start < end).then(|| (self.members[position], start..end))
        })
    }

    /// The most that one device takes when `blocks` are written.
    pub(crate) fn share_blocks(&self, blocks: u64) -> u64 {
        let unit = u64::from(self.unit_blocks);
        if unit == 0 { blocks } else { blocks.min((blocks.div_ceil(self.row_blocks()) + 1) * unit) }
    }

    /// Whether the devices in service can give all of its data.
    pub(crate) fn is_whole(&self, members: &Members) -> bool {
        self.absent(members) <= self.parity.into()
    }

    /// Whether all its devices are in service, and none is leaving.
    pub(crate) fn stays(&self, members: &Members) -> bool {
        self.members.iter().all(|&id| members.takes_data(id))
    }

    /// Its devices that are in service, for making and sharing physical files. The rest says nothing.
    pub(crate) fn in_service(&self, members: &Members) -> Self {
        let mut present = self.clone();
        present.members.retain(|&mut id| members.by_id(id).is_some_and(|member| member.online().is_some()));
        present
    }

    /// `blocks`, widened to whole rows if it has parity.
    pub(crate) fn rows_around(&self, blocks: &Range<u64>) -> Range<u64> {
        let row = if self.parity == 0 { 1 } else { self.row_blocks() };
        blocks.start / row * row..blocks.end.next_multiple_of(row)
    }

    pub(crate) fn is_disjoint(&self, other: &Self) -> bool {
        self.members.iter().all(|member| !other.members.contains(member))
    }

    /// How many of its devices are not in service.
    pub(crate) fn absent(&self, members: &Members) -> usize {
        self.members
            .iter()
            .filter(|&&id| members.by_id(id).is_none_or(|member| member.online().is_none()))
            .count()
    }
}

/// How many more devices can be lost before `layouts` cannot give their data; `None` if they
/// cannot now. Copies that share a device do not add up.
pub(crate) fn tolerance<'a>(layouts: impl Iterator<Item = &'a Layout>, members: &Members) -> Option<u8> {
    let spare = |layout: &Layout| usize::from(layout.parity).checked_sub(layout.absent(members));
    let mut whole: SmallVec<[(usize, &Layout); 4]> =
        layouts.filter_map(|layout| Some((spare(layout)?, layout))).collect();
    whole.sort_by_key(|&(spare, layout)| (std::cmp::Reverse(spare), layout.members.len()));
    let mut counted = SmallVec::<[&Layout; 4]>::new();
    let mut lives = 0;
    for (spare, layout) in whole {
        if counted.iter().all(|other| other.is_disjoint(layout)) {
            counted.push(layout);
            lives += spare as u8 + 1;
        }
    }
    lives.checked_sub(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parity_rotates_and_never_meets_its_rows_data() {
        let layout =
            Layout { tier: Tier(1), members: (0..5).map(MemberId).collect(), parity: 2, unit_blocks: 4 };
        let mut parity_holders = std::collections::BTreeSet::new();
        for row in 0..5 {
            let data: Vec<_> = layout.pieces(row * 12..(row + 1) * 12).collect();
            assert_eq!(data.iter().map(|piece| piece.1.start % 12).collect::<Vec<_>>(), [0, 4, 8]);
            for column in 3..5 {
                let holder = layout.members[layout.position(row, column)];
                assert!(data.iter().all(|piece| piece.0 != holder));
                parity_holders.insert(holder);
            }
        }
        assert_eq!(parity_holders.len(), 5);
    }
}
