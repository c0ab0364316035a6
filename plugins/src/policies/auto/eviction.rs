//! Making room, and keeping the slow tier asleep while doing so.

use std::time::Duration;

use loris_logical::plugin::{Action, PoolView, Proposal, Tier};

use super::geometry::Geometry;
use super::record::{Record, Shape};
use super::table::shelves;
use super::{Auto, FAST};
use crate::parts::{Key, Plan};

/// How many units of each shelf compete to be the victim.
const SAMPLE: usize = 24;
/// While the disk sleeps, a dirty unit counts as this many times its value.
const SLEEPING_BIAS: f64 = 4.0;
/// The most of its share of the fastest tier to keep free for writes.
const HEADROOM: f64 = 0.04;
/// It keeps free about what was written in this many seconds: freed room comes back only with a checkpoint.
const INFLOW_SECONDS: f64 = 5.0;
/// Dirty data goes down in batches of this part of the share of a tier, within these bounds.
const BATCH_PARTS: u64 = 64;
const BATCH_BYTES: (u64, u64) = (256 << 10, 256 << 20);
/// A victim takes along up to this many clean cells on each side, or twice as many dirty ones, and
/// at most this part of the share.
const RUN_CELLS: usize = 16;
const RUN_PARTS: u64 = 8;
/// They may be worth this many times as much; more if never read, since that value is mostly a guess.
const TOLERANCE: f64 = 1.1;
const UNREAD_TOLERANCE: f64 = 2.0;
/// The slowest tier counts as awake for this long after a request or an eviction needed it.
pub(super) const AWAKE_TIME: Duration = Duration::from_secs(20);
/// And as idle after this long.
const IDLE_TIME: Duration = Duration::from_secs(1);
/// One step of cleaning looks at this many units and copies this much, so a request waits little.
const CLEANING_STEP: (usize, u64) = (4096, 8 << 20);

/// What writes have added to the fastest tier of late.
#[derive(Debug, Default)]
pub(super) struct Inflow {
    bytes: f64,
    at: Duration,
}

impl Inflow {
    fn bytes(&self, now: Duration) -> f64 {
        self.bytes * (-now.saturating_sub(self.at).as_secs_f64() / INFLOW_SECONDS).exp()
    }

    /// Counts no more than the headroom could be, so that room is not kept free long after a flood.
    pub(super) fn add(&mut self, bytes: u64, share_bytes: u64, now: Duration) {
        *self = Self {
            bytes: (self.bytes(now) + bytes as f64).min(share_bytes as f64 * HEADROOM),
            at: self.at.max(now),
        };
    }
}

/// Whether the slowest tier cannot afford second copies.
pub(super) fn is_space_short(pool: &PoolView) -> bool {
    let slow = pool.tier(pool.slowest());
    slow.room_bytes() < (slow.capacity_bytes / 50).min(pool.tier(FAST).capacity_bytes)
}

impl Auto {
    /// How much dirty data goes down from `tier` at once.
    pub(super) fn batch_bytes(&self, tier: Tier) -> u64 {
        let share_bytes = self.share_bytes(tier);
        (share_bytes / BATCH_PARTS).clamp(BATCH_BYTES.0, BATCH_BYTES.1).min(share_bytes / 8)
    }

    pub(super) fn is_awake(&self, pool: &PoolView) -> bool {
        pool.now < self.awake_until || !pool.tier(pool.slowest()).rotational
    }

    /// The unit that `tier` would miss least. Clean ones go first while the disk sleeps.
    fn victim(&mut self, tier: Tier, pool: &PoolView, plan: &Plan) -> Option<(Record, f64)> {
        let clean = self.history.least(shelves(tier, false), SAMPLE);
        let has_place = plan.below(tier, self.batch_bytes(tier).min(1 << 20)).is_some();
        let dirty = self.history.least(shelves(tier, true), SAMPLE).filter(|_| has_place);
        // A hot unit is not given up to let the disk sleep: its next read would wake it anyway.
        let bias = if self.is_awake(pool) { 1.0 } else { SLEEPING_BIAS };
        match (clean, dirty) {
            (Some(clean), Some(dirty)) => Some(if dirty.1 * bias < clean.1 { dirty } else { clean }),
            (clean, dirty) => clean.or(dirty),
        }
    }

    /// Looks at what the next eviction would cost, and moves the price of room towards that.
    pub(super) fn reprice(&mut self, tier: Tier, pool: &PoolView, plan: &Plan, weight: f64) {
        if let Some((_, value)) = self.victim(tier, pool, plan) {
            self.prices[tier.index()].see_victim(value, weight);
        }
    }

    /// The room that a tier keeps free: for a burst of writes, for other policies, or for what comes down from above.
    pub(super) fn headroom_bytes(&self, tier: Tier, pool: &PoolView) -> u64 {
        if tier == FAST {
            (self.inflow.bytes(pool.now) as u64).max(self.sharing.offered_bytes(self.share_bytes(FAST), pool))
        } else {
            2 * self.batch_bytes(FAST).min(self.batch_bytes(tier))
        }
    }

    fn evict(&mut self, record: Record, plan: &mut Plan) {
        let (tier, bytes) = (Tier(record.tier), u64::from(record.held_bytes));
        let (file, range) = (record.key.file(), self.history.geometry.range(record.key));

        let next = Tier(tier.0 + 1);
        let is_wanted = self.history.value(&record) > self.prices[next.index()].get();
        if next < plan.slowest() && plan.fits(next, bytes) && is_wanted {
            plan.push(Proposal::new(file, Action::Move(next), "cold").within(range), bytes, Some(tier));
            self.history.put(Record { tier: next.0, is_dirty: true, ..record });
        } else if record.is_dirty {
            let action = Action::Move(if plan.fits(plan.slowest(), bytes) {
                plan.slowest()
            } else {
                plan.below(tier, bytes).unwrap_or(plan.slowest())
            });
            plan.push(Proposal::new(file, action, "cold").within(range), bytes, Some(tier));
            self.history.put(record.released());
        } else {
            plan.drop_copy(file, range, bytes, tier);
            self.history.put(record.released());
        }
    }

    /// Evicts a unit, and the cells around it that are no better: half a run saves no seek.
    fn evict_run(&mut self, victim: Record, value: f64, plan: &mut Plan) {
        self.evict(victim, plan);
        let mut bytes_left = self.share_bytes(Tier(victim.tier)) / RUN_PARTS;
        for next in self.run_around(&victim, value) {
            let Some(left) = bytes_left.checked_sub(next.held_bytes.into()).filter(|_| plan.may_lower())
            else {
                break;
            };
            bytes_left = left;
            self.evict(next, plan);
        }
    }

    /// The cells that should go with `victim`, the nearest first.
    fn run_around(&self, victim: &Record, value: f64) -> Vec<Record> {
        if victim.shape == Shape::File || (victim.shape == Shape::Short && !victim.is_dirty) {
            return Vec::new();
        }
        let (table, cells) = (&self.history.table, Geometry::span(victim.key.file(), 0..u64::MAX));
        let ahead = table.range(Key { at: victim.key.at + 1, ..victim.key }..cells.end);
        let behind = table.range(cells.start..victim.key).rev();
        let distance = |next: &Record| next.key.at.abs_diff(victim.key.at);
        let is_alike = |next: &&Record| {
            let tolerance = match (next.is_dirty && next.read == 0, victim.shape) {
                (true, _) => UNREAD_TOLERANCE,
                (false, Shape::Short) => 0.0,
                (false, _) => TOLERANCE,
            };
            (next.is_held(), next.tier, next.is_dirty) == (true, victim.tier, victim.is_dirty)
                && self.history.value(next) <= value * tolerance
        };
        let mut run: Vec<Record> = if victim.is_dirty {
            // What goes down together lies together, so a gap is no reason to stop.
            ahead.take(2 * RUN_CELLS).chain(behind.take(2 * RUN_CELLS)).filter(is_alike).copied().collect()
        } else {
            let joins =
                |(next, turn): (&Record, u64)| (distance(next) == turn && is_alike(&next)).then_some(*next);
            let (ahead, behind) = (ahead.take(RUN_CELLS).zip(1..), behind.take(RUN_CELLS).zip(1..));
            ahead.map_while(joins).chain(behind.map_while(joins)).collect()
        };
        run.sort_by_key(distance);
        run
    }

    /// Evicts units worth less than `value_max` until `bytes` fit in `tier`, and says if they do. Once
    /// it has to write to a slower tier, it frees a whole batch.
    pub(super) fn make_room(
        &mut self,
        tier: Tier,
        bytes: u64,
        value_max: f64,
        pool: &PoolView,
        plan: &mut Plan,
    ) -> bool {
        let needed =
            (bytes + self.headroom_bytes(tier, pool)) as i64 - self.overdraft_bytes(tier, pool) as i64;
        let mut wanted = needed;
        while plan.room_bytes(tier) < wanted && plan.may_lower() {
            let Some((victim, value)) = self.victim(tier, pool, plan).filter(|(_, value)| *value < value_max)
            else {
                break;
            };
            if victim.is_dirty {
                wanted = needed + self.batch_bytes(tier) as i64;
                self.awake_until = pool.now + AWAKE_TIME;
            }
            self.evict_run(victim, value, plan);
        }
        plan.room_bytes(tier) >= needed
    }

    /// While much of the tier is forgotten and requests come, it is kept a little over its capacity.
    /// The pool then reports what lies there, and that competes with what is remembered.
    fn overdraft_bytes(&self, tier: Tier, pool: &PoolView) -> u64 {
        let capacity_bytes = pool.tier(tier).capacity_bytes;
        let is_in_use = pool.now < self.used_at + IDLE_TIME;
        if is_in_use && self.history.forgotten_bytes > capacity_bytes / 16 { capacity_bytes / 100 } else { 0 }
    }

    /// While the disk is awake and has no readers, copies dirty data to it in disk order. Evictions are then
    /// free for a long time, and the disk can sleep through them.
    pub(super) fn clean(&mut self, pool: &PoolView, plan: &mut Plan) {
        let fast = pool.tier(FAST);
        let is_worth_it = fast.expected_bytes() > fast.capacity_bytes / 4 * 3
            && self.history.table.held_bytes(shelves(FAST, true)) > 4 * self.batch_bytes(FAST);
        if self.cleaning_from.is_none() && is_worth_it && self.is_awake(pool) {
            self.cleaning_from = Some(Key::default());
        }
        // Only readers count: writers do not wait for the disk, and would soon push all this down anyway.
        if self.missed_at.is_some_and(|at| pool.now < at + IDLE_TIME) || pool.queued > 0 || !plan.may_lower()
        {
            return;
        }
        let Some(from) = self.cleaning_from.take().filter(|_| !is_space_short(pool)) else { return };
        let (mut dirty, mut bytes) = (Vec::new(), 0);
        for (turn, record) in self.history.table.range(from..).enumerate() {
            if turn == CLEANING_STEP.0 || bytes >= CLEANING_STEP.1 || dirty.len() == 512 {
                self.cleaning_from = Some(record.key);
                break;
            }
            if record.is_dirty && record.is_on_fastest() {
                dirty.push(*record);
                bytes += u64::from(record.held_bytes);
            }
        }
        for record in dirty {
            let proposal = Proposal::new(record.key.file(), Action::Copy(pool.slowest()), "cleaned");
            plan.push(
                proposal.within(self.history.geometry.range(record.key)),
                record.held_bytes.into(),
                None,
            );
            self.history.put(Record { is_dirty: false, ..record });
        }
    }

    /// Gives the slowest tier back the space of second copies.
    pub(super) fn drop_second_copies(&mut self, pool: &PoolView, plan: &mut Plan) {
        if !is_space_short(pool) || pool.queued > 0 {
            return;
        }
        for shelf in shelves(FAST, false) {
            let sample: Vec<Record> =
                self.history.table.sample(shelf, 16, &mut self.history.random).copied().collect();
            for record in sample {
                // Of a unit that is only partly here, the rest would be brought up.
                if record.held_bytes == record.bytes && plan.may_raise() {
                    let proposal = Proposal::new(record.key.file(), Action::Move(FAST), "space is short");
                    plan.push(proposal.within(self.history.geometry.range(record.key)), 0, None);
                    self.history.put(Record { is_dirty: true, ..record });
                }
            }
        }
    }
}
