//! Chooses the copies for one range.

use std::cmp::Reverse;
use std::sync::Arc;

use loris_interface::BLOCK_BYTES;
use smallvec::SmallVec;

use crate::index::ranges::Slots;
use crate::index::record::{Record, SLOTS_MAX};
use crate::layout::{Layout, WIDTH_MAX, tolerance};
use crate::ledger::{Margin, Rooms, room_for_copies};
use crate::members::{Member, MemberId, Members};
use crate::plugin::{Tier, TierSet};
use crate::settings::Redundancy;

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
    pub(crate) rooms: Rooms,
    pub(crate) record: &'a Record,
    pub(crate) margin: Margin,
    pub(crate) excluded: &'a [MemberId],
    /// Devices whose headroom may be borrowed.
    pub(crate) lenders: &'a [MemberId],
    /// Copies that another file has of the same data. They take no room, and come before new ones.
    pub(crate) offered: &'a [Layout],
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
        let room = self.rooms.of(member.id);
        let bytes = if self.lenders.contains(&member.id) {
            room.lendable_bytes()
        } else {
            room.data_bytes(self.margin)
        };
        bytes.saturating_sub(member.claimed_bytes())
    }

    fn takes(&self, member: &Member, blocks: u64) -> bool {
        member.takes_data()
            && !self.excluded.contains(&member.id)
            && self.room_bytes(member) >= blocks.saturating_mul(BLOCK_BYTES)
    }

    /// Whether every device of `layout` can take its part of `blocks`.
    pub(crate) fn fits(&self, layout: &Layout, blocks: u64) -> bool {
        let share = layout.share_blocks(blocks);
        // Each unit of a stripe is an extent of its own.
        let share = share + if layout.members.len() > 1 { share / 16 } else { 0 };
        layout
            .members
            .iter()
            .all(|&id| self.members.by_id(id).is_some_and(|member| self.takes(member, share)))
    }

    /// Whether new blocks should go to `fresh` rather than `layout`, so that no device is left
    /// with room that has no partner for its copies.
    fn is_falling_behind(&self, layout: &Layout, fresh: &Layout) -> bool {
        let room = |&id: &MemberId| self.members.by_id(id).map(|member| self.room_bytes(member));
        let unused = fresh.members.iter().filter(|id| !layout.members.contains(id)).filter_map(room).max();
        let least = layout.members.iter().filter_map(room).min();
        let is_behind = match fresh.members.len() {
            1 => least < unused.map(|bytes| bytes / 2),
            // A device with room for a part in every stripe to come must not miss any.
            width => {
                let rooms = self.members.in_tier(fresh.tier).filter(|member| self.takes(member, 1));
                let column_bytes = room_for_copies(rooms.map(|member| self.room_bytes(member)), width);
                unused >= Some(column_bytes) && (least < unused || layout.members.len() < width)
            }
        };
        is_behind
            && layout.members.len() <= fresh.members.len()
            && self.record.copies.len() < usize::from(SLOTS_MAX / 2)
    }

    /// The best of the file's own copies on `tier` that `suits`, or else `fresh`.
    fn existing_or(
        &self,
        demand: &Demand,
        tier: Tier,
        plan: &[Layout],
        fresh: Option<Layout>,
        suits: impl Fn(&Layout) -> bool,
    ) -> Option<Layout> {
        let usable = self.record.copies.iter().filter(|copy| {
            let layout = &copy.layout;
            let is_free_choice =
                demand.redundancy.tolerance() > 0 && !demand.have.union(demand.favoured).contains(copy.slot);
            layout.tier == tier
                && !(is_free_choice
                    && fresh.as_ref().is_some_and(|fresh| self.is_falling_behind(layout, fresh)))
                && suits(layout)
                && plan.iter().all(|chosen| chosen.is_disjoint(layout))
                && self.fits(layout, if demand.have.contains(copy.slot) { 0 } else { demand.blocks })
        });
        let rank = |slot| (!demand.have.contains(slot), !demand.favoured.contains(slot));
        let own = usable.min_by_key(|copy| rank(copy.slot));
        let offered = self.offered.iter().find(|layout| {
            own.is_none_or(|copy| !demand.have.contains(copy.slot))
                && layout.tier == tier
                && suits(layout)
                && plan.iter().all(|chosen| chosen.is_disjoint(layout))
                && self.fits(layout, 0)
        });
        offered.or(own.map(|copy| &copy.layout)).cloned().or(fresh)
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
        let fresh =
            self.candidates(tier, plan, demand.blocks).first().map(|member| Layout::single(tier, member.id));
        self.existing_or(demand, tier, plan, fresh, |layout| layout.members.len() == 1)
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
        // A slot is kept for a plain copy on each device, so that a write can always land.
        let stripes = self.record.copies.iter().filter(|copy| copy.layout.members.len() > 1).count();
        let is_possible = fresh.is_sound() && stripes + self.members.len() < SLOTS_MAX.into();
        self.existing_or(demand, tier, plan, is_possible.then(|| fresh.clone()), suits)
    }
}
