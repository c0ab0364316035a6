//! Chooses the copies for one range.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use loris_interface::BLOCK_BYTES;
use smallvec::SmallVec;

use super::layout::WIDTH_MAX;
use super::{Layout, tolerance};
use crate::Redundancy;
use crate::index::ranges::Slots;
use crate::index::record::Record;
use crate::members::{Member, MemberId, Members};
use crate::plugin::{Tier, TierSet};

/// Allows for the tree nodes that a write brings with it.
const OVERHEAD_BYTES: u64 = 64 << 10;

/// Which of a device's space a plan may count on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Margin {
    /// What is free now, above the headroom.
    Open,
    /// That, and what the next checkpoint frees.
    Eventual,
    /// The headroom too: for a write that has been accepted and must land.
    Desperate,
}

/// What a range needs.
#[derive(Clone, Copy)]
pub(crate) struct Demand {
    pub(crate) redundancy: Redundancy,
    /// Each of these gets a copy if it has room. If none has, another tier does.
    pub(crate) tiers: TierSet,
    pub(crate) blocks: u64,
    /// Copies that have the data already, and so need no room.
    pub(crate) have: Slots,
    /// Copies to choose over others that would do.
    pub(crate) favoured: Slots,
}

pub(crate) type Plan = SmallVec<[Layout; 2]>;

pub(crate) struct Planner<'a> {
    pub(crate) members: &'a Members,
    pub(crate) record: &'a Record,
    pub(crate) margin: Margin,
    pub(crate) excluded: &'a [MemberId],
    /// Give up a stripe for a wider one where there is one to be had.
    pub(crate) widen: bool,
}

impl Planner<'_> {
    /// The copies to hold the range: existing ones where they do, new ones otherwise. It comes as
    /// near to the redundancy as the devices allow, and is empty if none has room.
    pub(crate) fn plan(&self, demand: &Demand) -> Plan {
        let mut plan = Plan::new();
        for tier in demand.tiers.iter() {
            plan.extend(self.shaped(demand, tier, &plan).or_else(|| self.single(demand, tier, &plan)));
        }
        let needed = Some(demand.redundancy.tolerance());
        let short = |plan: &Plan| tolerance(plan.iter(), self.members) < needed;
        if !short(&plan) {
            return plan;
        }
        let last = demand.tiers.slowest().unwrap_or(self.members.slowest);
        let others = || (0..=self.members.slowest.0).map(Tier).filter(|&tier| !demand.tiers.contains(tier));
        let order = || {
            let slower = others().filter(move |&tier| tier > last);
            demand.tiers.iter().rev().chain(slower).chain(others().rev().filter(move |&tier| tier < last))
        };
        if matches!(demand.redundancy, Redundancy::Parity { .. }) {
            plan.extend(order().find_map(|tier| self.shaped(demand, tier, &plan)));
        }
        for tier in order() {
            while short(&plan) {
                let Some(layout) =
                    self.shaped(demand, tier, &plan).or_else(|| self.single(demand, tier, &plan))
                else {
                    break;
                };
                plan.push(layout);
            }
        }
        plan
    }

    fn room_bytes(&self, member: &Member) -> u64 {
        let space = member.space();
        let room = match self.margin {
            Margin::Open => space.open_bytes(),
            Margin::Eventual => space.eventual_bytes(),
            Margin::Desperate => space.free_bytes,
        };
        room.saturating_sub(member.claimed_bytes.load(Relaxed))
    }

    fn takes(&self, member: &Member, blocks: u64) -> bool {
        let allowed = member.takes_data() && !self.excluded.contains(&member.id);
        allowed
            && (blocks == 0
                || self.room_bytes(member)
                    >= blocks.saturating_mul(BLOCK_BYTES).saturating_add(OVERHEAD_BYTES))
    }

    /// Whether every device of `layout` can take its part of `blocks`.
    pub(crate) fn fits(&self, layout: &Layout, blocks: u64) -> bool {
        let share = layout.share_blocks(blocks);
        layout
            .members
            .iter()
            .all(|&id| self.members.by_id(id).is_some_and(|member| self.takes(member, share)))
    }

    /// The best of the file's own copies on `tier` that `suits`.
    fn existing(
        &self,
        demand: &Demand,
        tier: Tier,
        plan: &[Layout],
        suits: impl Fn(&Layout) -> bool,
    ) -> Option<Layout> {
        let usable = self.record.copies.iter().filter(|copy| {
            let layout = &copy.layout;
            layout.tier == tier
                && suits(layout)
                && plan.iter().all(|chosen| chosen.is_disjoint(layout))
                && self.fits(layout, if demand.have.contains(copy.slot) { 0 } else { demand.blocks })
        });
        let rank = |slot| (!demand.have.contains(slot), !demand.favoured.contains(slot));
        usable.min_by_key(|copy| rank(copy.slot)).map(|copy| copy.layout.clone())
    }

    /// The devices of `tier` that could take `blocks` more, emptiest first.
    fn candidates(&self, tier: Tier, plan: &[Layout], blocks: u64) -> SmallVec<[&Arc<Member>; 8]> {
        let unused = |member: &Member| plan.iter().all(|chosen| !chosen.members.contains(&member.id));
        let mut members: SmallVec<[_; 8]> = self
            .members
            .in_tier(tier)
            .filter(|member| unused(member) && self.takes(member, blocks))
            .collect();
        members.sort_by_cached_key(|member| Reverse(self.room_bytes(member)));
        members
    }

    fn single(&self, demand: &Demand, tier: Tier, plan: &[Layout]) -> Option<Layout> {
        self.existing(demand, tier, plan, |layout| layout.members.len() == 1)
            .or_else(|| Some(Layout::single(tier, self.candidates(tier, plan, demand.blocks).first()?.id)))
    }

    /// A striped copy, if the redundancy is of that kind and the tier has the devices.
    fn shaped(&self, demand: &Demand, tier: Tier, plan: &[Layout]) -> Option<Layout> {
        let (parity, stripe_bytes) = match demand.redundancy {
            Redundancy::Stripe { stripe_bytes } => (0, stripe_bytes),
            Redundancy::Parity { parity, stripe_bytes } => (parity, stripe_bytes),
            Redundancy::Single | Redundancy::Mirror { .. } => return None,
        };
        let unit_blocks = (u64::from(stripe_bytes) / BLOCK_BYTES) as u16;
        let members = self
            .candidates(tier, plan, demand.blocks)
            .iter()
            .take(WIDTH_MAX)
            .map(|member| member.id)
            .collect();
        let fresh = Layout { tier, members, parity, unit_blocks };
        let suits = |layout: &Layout| {
            (layout.parity, layout.unit_blocks) == (parity, unit_blocks)
                && !(self.widen && layout.members.len() < fresh.members.len())
        };
        self.existing(demand, tier, plan, suits).or_else(|| fresh.is_sound().then_some(fresh))
    }
}
