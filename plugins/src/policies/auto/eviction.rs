//! Making room, and keeping the slow tier asleep while doing so.

use std::time::Duration;

use loris_logical::plugin::{Action, PoolView, Proposal, Tier};

use super::record::{Record, Shape};
use super::table::shelves;
use super::{Auto, FAST};
use crate::parts::{Key, Plan};

/// How many units of each shelf compete to be the victim.
const SAMPLE: usize = 24;
/// While the disk sleeps, a dirty unit counts as this many times its value.
const SLEEPING_BIAS: f64 = 4.0;
/// The most of the fastest tier to keep free for writes.
const HEADROOM: f64 = 0.015;
/// It keeps free about what was written in this many seconds: freed room comes back only with a checkpoint.
const INFLOW_SECONDS: f64 = 5.0;
/// Dirty data goes down in batches of this part of a tier, within these bounds.
const BATCH_PARTS: u64 = 64;
const BATCH_BYTES: (u64, u64) = (256 << 10, 256 << 20);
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

    pub(super) fn add(&mut self, bytes: u64, now: Duration) {
        *self = Self { bytes: self.bytes(now) + bytes as f64, at: self.at.max(now) };
    }
}

pub(super) fn batch_bytes(tier: Tier, pool: &PoolView) -> u64 {
    let capacity_bytes = pool.tier(tier).capacity_bytes;
    (capacity_bytes / BATCH_PARTS).clamp(BATCH_BYTES.0, BATCH_BYTES.1).min(capacity_bytes / 8)
}

/// Whether the slowest tier cannot afford second copies.
pub(super) fn is_space_short(pool: &PoolView) -> bool {
    let slow = pool.tier(pool.slowest());
    slow.room_bytes() < (slow.capacity_bytes / 50).min(pool.tier(FAST).capacity_bytes)
}

impl Auto {
    pub(super) fn is_awake(&self, pool: &PoolView) -> bool {
        pool.now < self.awake_until || !pool.tier(pool.slowest()).rotational
    }

    /// The unit that `tier` would miss least. Clean ones go first while the disk sleeps.
    fn victim(&mut self, tier: Tier, pool: &PoolView, plan: &Plan) -> Option<(Record, f64)> {
        let clean = self.history.least(shelves(tier, false), SAMPLE);
        let has_place = plan.below(tier, batch_bytes(tier, pool).min(1 << 20)).is_some();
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

    /// The room that a tier keeps free: for a burst of writes, or for what comes down from above.
    pub(super) fn headroom_bytes(&self, tier: Tier, pool: &PoolView) -> u64 {
        if tier == FAST {
            (pool.tier(FAST).capacity_bytes as f64 * HEADROOM).min(self.inflow.bytes(pool.now)) as u64
        } else {
            2 * batch_bytes(FAST, pool).min(batch_bytes(tier, pool))
        }
    }

    fn evict(&mut self, record: Record, pool: &PoolView, plan: &mut Plan) {
        let (tier, bytes) = (Tier(record.tier), u64::from(record.held_bytes));
        let (file, range) = (record.key.file(), self.history.geometry.range(record.key));

        let next = Tier(tier.0 + 1);
        let is_wanted = self.history.value(&record) > self.prices[next.index()].get(pool.tier(next));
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
    fn evict_run(&mut self, victim: Record, value: f64, pool: &PoolView, plan: &mut Plan) {
        self.evict(victim, pool, plan);
        if matches!(victim.shape, Shape::File | Shape::Short) {
            return;
        }
        for direction in [1, -1] {
            for distance in 1..=16 {
                let at = victim.key.at.checked_add_signed(direction * distance).filter(|&at| at > 0);
                let next =
                    at.and_then(|at| self.history.table.get(Key { at, ..victim.key })).filter(|next| {
                        (next.is_held(), next.tier, next.is_dirty) == (true, victim.tier, victim.is_dirty)
                            && self.history.value(next) <= value * 1.1
                    });
                let Some(next) = next.filter(|_| plan.may_lower()) else { break };
                self.evict(next, pool, plan);
            }
        }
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
                wanted = needed + batch_bytes(tier, pool) as i64;
                self.awake_until = pool.now + AWAKE_TIME;
            }
            self.evict_run(victim, value, pool, plan);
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
            && self.history.table.held_bytes(shelves(FAST, true)) > 4 * batch_bytes(FAST, pool);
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
