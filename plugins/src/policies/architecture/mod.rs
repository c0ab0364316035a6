//! The machinery that all architectures of the Loris tiering paper share.
//!
//! A collector ranks files or chunks. The [`Design`] says where writes go and when hot data rises.
//! When the fastest tier is over its capacity, or a promotion needs room, the coldest data goes
//! down. Files over the sieve's size stay off the fastest tier.

mod design;

use std::ops::Range;
use std::time::Duration;

pub(super) use design::{CHUNK, COLLECTOR, Design, Promotion, Writes, at_intervals, declare};
use loris_logical::plugin::{
    Access, AccessKind, Action, Collector, Destination, Event, FileId, FileView, Policy, PoolView, Proposal,
    Proposals, Refusal, Tier, TierSet, Touch, Unit, Write,
};

use crate::parts::{Grain, Plan, Planner};

const FAST: Tier = Tier::FASTEST;
/// The cleaner frees at most this part of the tier at a time: the paper found that more does harm.
const CLEANED_PARTS: u64 = 20;

/// A round of promotions at an interval, which may outlast one call.
#[derive(Debug, Default)]
struct Round {
    started: Duration,
    /// One round replaces the tier's contents at most once.
    bytes_left: u64,
}

pub(crate) struct Architecture {
    design: Design,
    grain: Grain,
    sieve_bytes: u64,
    collector: Box<dyn Collector>,
    planner: Planner,
    round: Round,
    /// What was evicted on demand since the cleaner last ran.
    forced_bytes: u64,
}

impl Architecture {
    fn is_sieved(&self, file: &FileView) -> bool {
        file.size > self.sieve_bytes
    }

    /// Evicts the coldest units until `bytes` fit, or one is no colder than `rival`. Returns what it evicted.
    fn make_room(&mut self, bytes: u64, rival: Option<Unit>, plan: &mut Plan) -> u64 {
        let mut evicted_bytes = 0;
        let is_caching = self.design.writes.is_caching();
        while !plan.fits(FAST, bytes) && plan.may_lower() && (is_caching || plan.below(FAST, 1).is_some()) {
            let Some((unit, unit_bytes)) = self.collector.evict() else { break };
            if rival.is_some_and(|rival| !self.collector.admits(rival)) {
                self.collector.enter(unit, unit_bytes);
                break;
            }
            let range = self.grain.range(unit.index);
            if is_caching {
                plan.drop_copy(unit.file, range, unit_bytes, FAST);
            } else {
                let action = Action::Move(plan.below(FAST, unit_bytes).unwrap_or(plan.slowest()));
                plan.push(Proposal::new(unit.file, action, "cold").within(range), unit_bytes, Some(FAST));
            }
            evicted_bytes += unit_bytes;
        }
        evicted_bytes
    }

    /// Brings a unit up if it deserves it and room can be made.
    fn promote(&mut self, unit: Unit, bytes: u64, pool: &PoolView, plan: &mut Plan) -> bool {
        // With the tier half empty, what was last evicted is no measure of anything.
        let capacity_bytes = pool.tier(FAST).capacity_bytes;
        let is_welcome =
            plan.fits(FAST, bytes.saturating_add(capacity_bytes / 2)) || self.collector.admits(unit);
        if !is_welcome || !plan.may_raise() || bytes > capacity_bytes {
            return false;
        }
        let rival = matches!(self.design.promotion, Promotion::Every(_)).then_some(unit);
        self.forced_bytes += self.make_room(bytes, rival, plan);
        if !plan.fits(FAST, bytes) {
            return false;
        }
        let action = if self.design.writes.is_caching() { Action::Copy(FAST) } else { Action::Move(FAST) };
        plan.push(Proposal::new(unit.file, action, "hot").within(self.grain.range(unit.index)), bytes, None);
        self.collector.enter(unit, bytes);
        true
    }

    fn promote_hottest(&mut self, interval: Duration, pool: &PoolView, plan: &mut Plan) {
        let capacity_bytes = pool.tier(FAST).capacity_bytes;
        if pool.now.saturating_sub(self.round.started) >= interval {
            self.round = Round { started: pool.now, bytes_left: capacity_bytes };
        }
        while self.round.bytes_left > 0 && plan.may_raise() {
            match self.collector.hottest() {
                Some((unit, bytes)) if bytes > capacity_bytes => {
                    self.collector.forget(unit.file, unit.index..unit.index + 1);
                }
                // Its way down is still in the queue, and a plan puts demotions first.
                Some((unit, _)) if self.planner.is_pending(unit.file, self.grain.range(unit.index)) => break,
                Some((unit, bytes))
                    if self.collector.admits(unit) && self.promote(unit, bytes, pool, plan) =>
                {
                    self.round.bytes_left = self.round.bytes_left.saturating_sub(bytes);
                }
                _ => self.round.bytes_left = 0,
            }
        }
    }

    fn enter(&mut self, file: &FileView, range: &Range<u64>) {
        for index in self.grain.touched_in(file, range) {
            self.collector.enter(Unit { file: file.id, index }, self.resident_bytes(file, index));
        }
    }

    fn resident_bytes(&self, file: &FileView, index: u64) -> u64 {
        self.grain.unit_bytes(file, index).min(file.bytes_on(FAST)).max(1)
    }

    fn sieve_out(&mut self, access: &Access, plan: &mut Plan) {
        let (file, bytes) = (access.file.id, access.file.bytes_on(FAST));
        if access.kind == AccessKind::Write && !self.planner.is_pending(file, 0..u64::MAX) {
            let has_room = self.design.writes.is_caching() || plan.fits(plan.slowest(), bytes);
            if bytes > 0 && !(has_room && plan.may_lower()) {
                return;
            }
            self.collector.forget(file, 0..u64::MAX);
            if bytes > 0 {
                plan.push(Proposal::new(file, Action::Move(plan.slowest()), "large"), bytes, Some(FAST));
            }
        }
    }

    fn track(&mut self, access: &Access, index: u64, pool: &PoolView, plan: &mut Plan) {
        let (file, (hit, miss)) = (&access.file, self.grain.hit_and_miss(access, index));
        if !hit && !miss {
            return;
        }
        let (unit, bytes) = (Unit { file: file.id, index }, self.grain.unit_bytes(file, index));
        self.collector.record(&Touch::new(unit, bytes, access.range.end - access.range.start, access.kind));
        if self.planner.is_pending(file.id, self.grain.range(index)) {
            return;
        }
        let is_on_demand =
            miss && access.kind == AccessKind::Read && self.design.promotion == Promotion::OnRead;
        if is_on_demand && self.promote(unit, bytes, pool, plan) {
            return;
        }
        let is_whole = self.grain.is_whole(file);
        let is_covered = self.grain.covered(file, &access.range).contains(&index);
        if hit || (is_whole && file.bytes_on(FAST) > 0) {
            self.collector.enter(unit, self.resident_bytes(file, index));
        } else if is_whole || is_covered {
            self.collector.leave(unit);
        }
    }
}

impl Policy for Architecture {
    fn place(&mut self, write: &Write, pool: &PoolView) -> Destination {
        let (file, slow) = (&write.file, TierSet::from(pool.slowest()));
        if self.is_sieved(file) {
            return Destination::on(slow);
        }
        // A hole or an append joins the rest of its unit.
        let home = |index| match write.held.fastest() {
            Some(tier) => Some(tier),
            None if self.grain.is_whole(file) => file.tiers().fastest(),
            None => self.collector.is_resident(Unit { file: file.id, index }).then_some(FAST),
        };
        let (tiers, bytes) = self.grain.run(&write.range, |index| match self.design.writes {
            Writes::StartSlow => home(index).map_or(slow, TierSet::from),
            Writes::StartFast => home(index).unwrap_or(FAST).into(),
            Writes::ThroughCached if home(index) == Some(FAST) => slow.with(FAST),
            Writes::Around | Writes::ThroughCached => slow,
            Writes::ThroughAll => slow.with(FAST),
            Writes::Back => FAST.into(),
        });
        Destination::on(tiers).first(bytes)
    }

    fn observe(&mut self, access: &Access, pool: &PoolView, proposals: &mut Proposals) {
        let mut plan = self.planner.plan(pool);
        if self.is_sieved(&access.file) {
            self.sieve_out(access, &mut plan);
        } else {
            for index in self.grain.touched(&access.range) {
                self.track(access, index, pool, &mut plan);
            }
        }
        if access.kind == AccessKind::Write {
            self.forced_bytes += self.make_room(0, None, &mut plan);
        }
        self.planner.submit(plan, proposals);
    }

    fn notice(&mut self, event: &Event, pool: &PoolView) {
        self.planner.notice(event, pool);
        match event {
            Event::Done { proposal, file, .. } => match proposal.action {
                Action::Move(FAST) | Action::Copy(FAST) => self.enter(file, &proposal.range),
                Action::Move(_) => {
                    for index in self.grain.touched_in(file, &proposal.range) {
                        self.collector.leave(Unit { file: file.id, index });
                    }
                }
                _ => {}
            },
            // Where a refused unit lies is learned again from its next request, or from the pool's walk.
            Event::Refused { proposal, why, .. }
                if *why == Refusal::Gone || proposal.action.tier() == FAST =>
            {
                self.collector.forget(proposal.file, self.grain.touched(&proposal.range));
            }
            Event::Resident { file, range, tiers, .. }
                if tiers.contains(FAST) && !self.planner.is_pending(file.id, range.clone()) =>
            {
                self.enter(file, range);
            }
            Event::Discarded { file, range, .. } => {
                self.collector.forget(file.id, self.grain.covered(file, range))
            }
            Event::Gone { file, .. } => self.collector.forget(*file, 0..u64::MAX),
            _ => {}
        }
    }

    fn tick(&mut self, pool: &PoolView, proposals: &mut Proposals) {
        let mut plan = self.planner.plan(pool);
        self.forced_bytes += self.make_room(0, None, &mut plan);
        if let Promotion::Every(interval) = self.design.promotion {
            self.promote_hottest(interval, pool, &mut plan);
        }
        let forced_bytes = std::mem::take(&mut self.forced_bytes);
        if self.design.has_cleaner {
            self.make_room(forced_bytes.min(pool.tier(FAST).capacity_bytes / CLEANED_PARTS), None, &mut plan);
        }
        self.planner.submit(plan, proposals);
    }

    fn heat(&self, file: FileId) -> Option<f64> {
        self.collector.heat(file)
    }
}
