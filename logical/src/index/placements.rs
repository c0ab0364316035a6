//! How many blocks of file data lie on which devices.
//!
//! These counts say how much is lost or short of redundancy, with any devices out of service, and
//! without looking at a file.

use std::collections::BTreeMap;

use loris_interface::Result;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::ranges::{Holding, Slots};
use super::record::Record;
use super::{MALFORMED, decode};
use crate::layout::{Layout, tolerance};
use crate::members::{MemberId, Members};
use crate::plugin::Tier;

/// Layouts with nothing but their devices and parity, in order.
type Spreads = SmallVec<[Layout; 2]>;

/// The devices that some data relies on, and the redundancy that is set for it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Placement {
    /// How many devices it should be able to lose. `None` for the pool's default.
    due: Option<u8>,
    is_unreadable: bool,
    current: Spreads,
    behind: Spreads,
    /// Those that are behind are read if the current ones are gone.
    is_lagging_mirror: bool,
}

/// How safe some data is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Safety {
    Protected,
    /// It can be read, and has less redundancy than is set.
    UnderProtected,
    Lost,
}

impl Placement {
    pub(crate) fn of(record: &Record, holding: Holding) -> Self {
        let spreads = |slots: Slots| {
            let spread = |layout: &Layout| {
                let mut spread = Layout { tier: Tier(0), unit_blocks: 0, ..layout.clone() };
                spread.members.sort_unstable();
                spread
            };
            let mut spreads: Spreads = record.layouts(slots).map(spread).collect();
            spreads.sort_unstable();
            spreads
        };
        Self {
            due: record.protection.due,
            is_unreadable: holding.is_unreadable(),
            current: spreads(holding.current()),
            behind: spreads(holding.behind()),
            is_lagging_mirror: record.lagging_mirror && holding.behind() != Slots::NONE,
        }
    }

    pub(crate) fn is_unreadable(&self) -> bool {
        self.is_unreadable
    }

    fn devices(&self) -> impl Iterator<Item = MemberId> {
        self.current.iter().chain(&self.behind).flat_map(|layout| layout.members.iter().copied())
    }

    pub(crate) fn names(&self, member: MemberId) -> bool {
        self.devices().any(|id| id == member)
    }

    /// `default_due` is the tolerance of the pool's default redundancy.
    pub(crate) fn safety(&self, members: &Members, default_due: u8) -> Safety {
        let has_older =
            || self.is_lagging_mirror && self.behind.iter().any(|layout| layout.is_whole(members));
        match tolerance(self.current.iter(), members) {
            _ if self.is_unreadable => Safety::Lost,
            Some(tolerance) if tolerance >= self.due.unwrap_or(default_due) => Safety::Protected,
            None if !has_older() => Safety::Lost,
            _ => Safety::UnderProtected,
        }
    }

    /// Whether the loss of `member` could make any more of it unreadable.
    pub(crate) fn depends_on(&self, member: MemberId, members: &Members) -> bool {
        let has = |layout: &Layout| layout.members.contains(&member);
        let survives =
            |layout: &Layout| layout.absent(members) + usize::from(has(layout)) <= layout.parity.into();
        let mut sources = self.current.iter().chain(self.behind.iter().filter(|_| self.is_lagging_mirror));
        sources.any(has) && !self.current.iter().any(survives)
    }

    /// Whether moving it could do good: it is on a device that is going, or it lacks redundancy. Data
    /// on a device that is only absent is left as it is, since that may come back.
    pub(crate) fn needs_moving(&self, members: &Members, default_due: u8) -> bool {
        let is_leaving = |id| members.by_id(id).is_some_and(|member| member.leaving().is_some());
        let waits = self.current.iter().flat_map(|layout| &layout.members).any(|&id| members.is_awaited(id));
        let is_broken = || self.current.iter().any(|layout| !layout.stays(members));
        match self.safety(members, default_due) {
            _ if self.devices().any(is_leaving) => true,
            _ if waits => false,
            Safety::Protected => is_broken(),
            Safety::UnderProtected => true,
            Safety::Lost => false,
        }
    }
}

/// Changes to counts of blocks.
pub(crate) type Changes = SmallVec<[(Placement, i64); 2]>;

/// What replacing one file's record does to the counts.
pub(crate) fn changes(old: Option<&Record>, new: Option<&Record>) -> Changes {
    let mut changes = Changes::new();
    if let Some((old, new)) = old.zip(new)
        && (&old.protection, old.lagging_mirror) == (&new.protection, new.lagging_mirror)
        && old
            .copies
            .iter()
            .map(|copy| (copy.slot, &copy.layout))
            .eq(new.copies.iter().map(|copy| (copy.slot, &copy.layout)))
    {
        return changes;
    }
    for (record, sign) in [(new, 1), (old, -1)] {
        let Some(record) = record else { continue };
        for &(holding, blocks) in &record.protection.holdings {
            let (placement, blocks) = (Placement::of(record, holding), sign * blocks as i64);
            match changes.iter_mut().find(|change| change.0 == placement) {
                Some(change) => change.1 = change.1.saturating_add(blocks),
                None => changes.push((placement, blocks)),
            }
        }
    }
    changes.retain(|change| change.1 != 0);
    changes
}

/// The blocks that have each placement.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PlacementCounts(BTreeMap<Placement, u64>);

impl PlacementCounts {
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        let counts: Self = decode(bytes)?;
        let is_sound = |(placement, &blocks): (&Placement, &u64)| {
            let layouts = || placement.current.iter().chain(&placement.behind);
            blocks < 1 << 62 && layouts().count() <= 64 && layouts().all(|layout| layout.parity <= 2)
        };
        if counts.0.iter().all(is_sound) { Ok(counts) } else { Err(MALFORMED) }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Placement, u64)> {
        self.0.iter().map(|(placement, &blocks)| (placement, blocks))
    }

    /// Returns whether no block has `placement` any more.
    pub(crate) fn add(&mut self, placement: &Placement, blocks: i64) -> bool {
        let Some(count) = self.0.get_mut(placement) else {
            self.0.extend((blocks > 0).then(|| (placement.clone(), blocks as u64)));
            return false;
        };
        *count = count.saturating_add_signed(blocks).min((1 << 62) - 1);
        *count == 0 && self.0.remove(placement).is_some()
    }

    pub(crate) fn add_file(&mut self, record: &Record) {
        changes(None, Some(record)).iter().for_each(|(placement, blocks)| _ = self.add(placement, *blocks));
    }

    /// The blocks whose placement `counts`.
    pub(crate) fn blocks(&self, counts: impl Fn(&Placement) -> bool) -> u64 {
        self.iter()
            .filter(|(placement, _)| counts(placement))
            .fold(0, |sum, (_, blocks)| sum.saturating_add(blocks))
    }
}
