//! Which copies one range is to have, and giving it them.

use loris_interface::{BLOCK_BYTES, Error, Result};
use smallvec::SmallVec;

use super::Goal;
use crate::catalog::Inherited;
use crate::data::Edit;
use crate::index::ranges::{Holding, Slots, Span};
use crate::index::record::Copy;
use crate::layout::{Layout, tolerance};
use crate::ledger::Margin;
use crate::members::{Member, MemberId};
use crate::placement::{Demand, Plan, Planner};
use crate::plugin::{Action, TierSet};
use crate::settings::Redundancy;

const STEP_BLOCKS: u64 = 256;
/// Devices are vacated when room is short, and a small step still finds some.
const VACATING_STEP_BLOCKS: u64 = 16;

/// A range, and the copies that it is to have.
#[derive(Clone)]
pub(super) struct Task {
    pub(super) span: Span,
    pub(super) plan: Plan,
    /// Whether copies that are behind stay.
    pub(super) keeps_behind: bool,
    /// The devices that give back at the next checkpoint what they take now.
    pub(super) lenders: SmallVec<[MemberId; 4]>,
    /// The slot of a stripe that it has, and a stripe of the plan that differs only in some devices.
    pub(super) rebuilds: Option<(u8, Layout)>,
}

impl Task {
    pub(super) fn new(span: Span, plan: Plan, keeps_behind: bool) -> Self {
        Self { span, plan, keeps_behind, lenders: SmallVec::new(), rebuilds: None }
    }
}

impl Edit<'_> {
    /// Only the sweep may take the room that is held for devices that are leaving.
    pub(super) fn planner_for(&self, goal: Goal, margin: Margin) -> Planner<'_> {
        let mut planner = self.planner(margin);
        if goal.conforms() {
            planner.rooms.release_holds();
        }
        planner
    }

    /// The devices that should shed this span: the fullest of its own that is above its tier's
    /// average, and with it all others above the average.
    fn overfull(&self, holding: Holding) -> Vec<MemberId> {
        let members = &self.io.members;
        let fill = |used: u64, capacity: u64| used as f64 / capacity.max(1) as f64;
        let excess = |member: &Member| {
            let peers = members.in_tier(member.tier).filter(|peer| peer.takes_data());
            let (used, capacity) = peers.fold((0, 0), |(used, all), peer| {
                (used + peer.used_bytes(), all + peer.space().capacity_bytes)
            });
            fill(member.used_bytes(), member.space().capacity_bytes) - fill(used, capacity)
        };
        let holds = |id| self.record.copies(holding.current()).any(|copy| copy.layout.members[..] == [id]);
        let fullest = members
            .iter()
            .filter(|member| holds(member.id) && excess(member) > 0.01)
            .max_by(|a, b| excess(a).total_cmp(&excess(b)));
        let Some(fullest) = fullest else { return Vec::new() };
        let others = members.iter().filter(|member| !holds(member.id) && excess(member) >= 0.0);
        others.chain([fullest]).map(|member| member.id).collect()
    }

    /// For a stripe with a device that is going: the stripe, and the same with another in its place.
    fn substitute(&self, planner: &Planner<'_>, holding: Holding) -> Option<(&Copy, Layout)> {
        let stays = |id: &MemberId| self.io.members.takes_data(*id);
        let mut copies = self.record.copies(holding.current());
        let copy =
            copies.find(|copy| copy.layout.members.len() > 1 && !copy.layout.stays(&self.io.members))?;
        let old = &copy.layout;
        let mut new = old.clone();
        for position in (0..old.members.len()).filter(|&position| !stays(&old.members[position])) {
            let is_free = |member: &Member| member.tier == old.tier && !new.members.contains(&member.id);
            let others = planner.rooms.for_data().filter(|(member, _)| is_free(member));
            let (member, room) = others.max_by_key(|(_, room)| room.eventual_bytes())?;
            new.members[position] = (room.eventual_bytes() > 0).then_some(member.id)?;
        }
        Some((copy, new))
    }

    /// What has to happen to the start of `span`, if anything. Another file has its data in the copies that are `offered`.
    pub(super) fn task(
        &self,
        span: &Span,
        goal: Goal,
        &Inherited { redundancy, pin, .. }: &Inherited,
        offered: &[Layout],
    ) -> Result<Option<Task>> {
        let (members, current) = (&self.io.members, span.holding.current());
        let held = self.record.tiers(current);
        // A device that is only absent may come back, so its copies are left as they are.
        let waits = |id: &MemberId| members.is_awaited(*id);
        let (tiers, required) = match (goal, pin) {
            _ if !matches!(span.holding, Holding::Copies { .. }) => return Ok(None),
            (Goal::Place(Action::Copy(tier)), _) => (held.with(tier), Some(tier)),
            (Goal::Place(action), _) => (action.tier().into(), Some(action.tier())),
            _ if self.record.copies(current).any(|copy| copy.layout.members.iter().any(waits)) => {
                return Ok(None);
            }
            (Goal::Vacate(member), _) => {
                let names = |layout: &Layout| layout.members.contains(&member);
                if !self.record.copies(span.holding.named()).any(|copy| names(&copy.layout)) {
                    return Ok(None);
                }
                // The slowest tier cannot give up its metadata, so there even pinned data makes way.
                let pin = pin.filter(|&tier| held.contains(tier) && tier != members.slowest);
                let rest: Slots = self
                    .record
                    .copies(current)
                    .filter(|copy| !names(&copy.layout))
                    .map(|copy| copy.slot)
                    .collect();
                let tiers = if self.tolerance(rest) >= Some(redundancy.tolerance()) {
                    self.record.tiers(rest)
                } else {
                    held
                };
                (tiers.union(pin.into_iter().collect()), pin)
            }
            (_, Some(tier)) if tier == members.slowest => (tier.into(), Some(tier)),
            (_, Some(tier)) => {
                (held.iter().filter(|&held| held > tier).collect::<TierSet>().with(tier), Some(tier))
            }
            (_, None) => (held, None),
        };
        let mut step_blocks =
            if matches!(goal, Goal::Vacate(_)) { VACATING_STEP_BLOCKS } else { STEP_BLOCKS };
        let length = span.blocks.end - span.blocks.start;
        let demand = Demand {
            redundancy,
            tiers,
            blocks: length.min(step_blocks),
            have: current,
            favoured: span.holding.named(),
        };
        let needed = Some(redundancy.tolerance()).min(self.tolerance(current));
        let acceptable = |plan: &Plan| {
            let reaches = required.is_none_or(|tier| plan.iter().any(|layout| layout.tier == tier));
            reaches && !plan.is_empty() && tolerance(plan.iter(), members) >= needed
        };
        let mut planner = self.planner_for(goal, Margin::Eventual);
        (planner.widen, planner.offered) = (goal == Goal::Rebalance, offered);
        if let Goal::Vacate(member) = &goal {
            // Room that is only about to be freed may be what another device has just vacated.
            (planner.excluded, planner.margin) = (std::slice::from_ref(member), Margin::Open);
        }
        let mut plan = planner.plan(&demand);
        if goal == Goal::Rebalance {
            let overfull = self.overfull(span.holding);
            let evener =
                Planner { excluded: &overfull, widen: true, ..self.planner_for(goal, Margin::Eventual) }
                    .plan(&demand);
            let shape = |plan: &Plan| {
                plan.iter().map(|layout| (layout.tier, layout.members.len())).collect::<Vec<_>>()
            };
            plan = if shape(&evener) == shape(&plan) { evener } else { plan };
        }
        let (mut lenders, mut rebuilds) = (SmallVec::new(), None);
        if goal.conforms()
            && !plan.iter().any(|layout| layout.members.len() > 1 && offered.contains(layout))
            && let Some((old, new)) = self.substitute(&planner, span.holding)
            && new.parity == redundancy.tolerance()
            && matches!(redundancy, Redundancy::Parity { .. } | Redundancy::Stripe { .. })
            && required.is_none_or(|tier| tier == new.tier)
        {
            let is_alike = |layout: &Layout| {
                (layout.tier, layout.unit_blocks) == (new.tier, new.unit_blocks)
                    && (goal == Goal::Conform || layout.members.len() == new.members.len())
                    && !self.record.layouts(current).any(|held| held == layout)
            };
            let is_narrower = plan.iter().all(|layout| layout.members.len() < new.members.len());
            if is_narrower || plan.iter().any(is_alike) {
                // With each device in its old place, the new one takes just what the old one held.
                // The others can lend room that they lack, since they hold the old stripe.
                lenders.extend(new.members.iter().copied().filter(|id| old.layout.members.contains(id)));
                let least_bytes = lenders.iter().map(|&id| planner.rooms.of(id).headroom_bytes()).min();
                step_blocks = step_blocks.min(least_bytes.unwrap_or(u64::MAX) / 8 / BLOCK_BYTES).max(1);
                plan.retain(|layout| !is_narrower && !is_alike(layout) && layout.is_disjoint(&new));
                plan.push(new.clone());
                rebuilds = Some((old.slot, new));
            }
        }
        if !acceptable(&plan) {
            return Err(Error::NoSpace);
        }
        let keeps_behind = !matches!(goal, Goal::Place(Action::Move(_)) | Goal::Vacate(_));
        let mut task = Task { span: span.clone(), plan, keeps_behind, lenders, rebuilds };
        let missing = self.missing(&task);
        if let Some(row) = missing.iter().map(Layout::row_blocks).max() {
            // Whole rows need no old data for their parity, and can be shared with snapshots.
            let end = (span.blocks.start + step_blocks.max(row)) / row * row;
            task.span.blocks.end = task.span.blocks.end.min(end);
        }
        Ok((!missing.is_empty() || self.outcome(&task) != span.holding).then_some(task))
    }

    /// The copies of the plan that do not have the data yet.
    pub(super) fn missing(&self, task: &Task) -> Plan {
        let has = |layout: &Layout| {
            self.slot_of(layout).is_some_and(|slot| task.span.holding.current().contains(slot))
        };
        task.plan.iter().filter(|layout| !has(layout)).cloned().collect()
    }

    /// How the span is held once all copies of the plan have it.
    pub(super) fn outcome(&self, task: &Task) -> Holding {
        let current: Slots = task.plan.iter().filter_map(|layout| self.slot_of(layout)).collect();
        let slowest = self.record.tiers(current).slowest();
        let leaving =
            |id: &MemberId| self.io.members.by_id(*id).is_none_or(|member| member.leaving().is_some());
        let behind = self.record.copies(task.span.holding.behind().minus(current)).filter(|copy| {
            task.keeps_behind && Some(copy.layout.tier) > slowest && !copy.layout.members.iter().any(leaving)
        });
        Holding::Copies { current, behind: behind.map(|copy| copy.slot).collect() }
    }

    /// Gives the span the copies of the plan, each made by `make` if it is missing.
    pub(super) fn carry_out(
        &mut self,
        task: &Task,
        reason: &str,
        mut make: impl FnMut(&mut Self, &Layout) -> Result<u8>,
    ) -> Result<()> {
        let Span { blocks, holding } = task.span.clone();
        let mut made = Slots::NONE;
        for layout in self.missing(task) {
            match make(self, &layout) {
                Ok(slot) => made = made.with(slot),
                Err(error) => {
                    // The copies that it had stay, but for one that was behind and is now neither.
                    let spoiled: Slots = self.slot_of(&layout).into_iter().collect();
                    let behind = holding.behind().minus(made).minus(spoiled);
                    self.assign(blocks, Holding::Copies { current: holding.current().union(made), behind })?;
                    return Err(error);
                }
            }
        }
        reason[..reason.floor_char_boundary(48)].clone_into(&mut self.record.last_move);
        self.assign(blocks, self.outcome(task))
    }
}
