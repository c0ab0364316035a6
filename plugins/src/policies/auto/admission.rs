//! What gets onto a fast tier: which writes, which reads, and what around them.

use std::ops::Range;

use loris_logical::plugin::{
    Access, AccessKind, Action, BLOCK_BYTES, PoolView, Proposal, Tier, TierSet, Write,
};

use super::eviction::is_space_short;
use super::price::Price;
use super::record::{LEVELS, Last, Record, Shape};
use super::{Auto, FAST};
use crate::parts::{Key, Plan};

/// A unit must be worth this many times what it displaces, so that noise in the forecast moves nothing.
const MARGIN: f64 = 1.3;
/// The same for a write of at least [`LONG_WRITE_BYTES`]. Shorter ones are always taken.
const WRITE_MARGIN: f64 = 1.3;
const LONG_WRITE_BYTES: u64 = 0;
/// Reads are not widened while the mover is this many proposals behind.
const QUEUED_MAX: usize = 64;
/// A file that grows past this in long writes is a stream, and worth waking a disk for.
const STREAM_BYTES: u64 = 16 << 20;
/// How many cells after a read are watched, and may be fetched with it.
const CELLS_AHEAD: u64 = 4;

const CHURN: f64 = 1.0;
const FETCH: f64 = 1.0;
impl Auto {
    /// Whether holding `after` on `tier` in place of `before` is worth the room and the copying.
    fn pays(&self, tier: Tier, before: &Record, after: &Record, is_in_hand: bool, pool: &PoolView) -> bool {
        let (history, bytes) = (&self.history, u64::from(after.held_bytes.saturating_sub(before.held_bytes)));
        let price = self.prices[tier.index()].get(pool.tier(tier)) * MARGIN;
        let gain = history.gain(after) - history.gain(before);
        let fetch = if is_in_hand { 0.0 } else { history.costs.fetch(bytes) * FETCH };
        history.forecast.profit(after.class(), gain, price * bytes as f64)
            > fetch + history.costs.fast_write(bytes) * CHURN
    }

    /// The fastest tier that wants a write.
    pub(super) fn destination(&self, write: &Write, pool: &PoolView) -> Tier {
        let history = &self.history;
        let key =
            history.geometry.keys(&write.file, &write.range).next().unwrap_or(Key::new(write.file.id, 0));
        let request = write.range.start..write.range.start.saturating_add(write.request_bytes);
        let mut record = history.after(history.get(key), AccessKind::Write, &request).released();
        if record.shape == Shape::File {
            record.bytes = write.file.size.max(1).next_multiple_of(BLOCK_BYTES) as u32;
        }
        let is_stream = record.shape == Shape::Long && write.file.size >= STREAM_BYTES;
        let bytes = if record.shape == Shape::File { record.bytes.into() } else { write.request_bytes };
        // What would be the next to go down may as well go there now, if the disk is turning anyway.
        let may_pass = is_stream || (bytes >= LONG_WRITE_BYTES && self.is_awake(pool));
        let value = history.value(&record);
        let wants = |&tier: &Tier| {
            !may_pass || value >= self.prices[tier.index()].get(pool.tier(tier)) * WRITE_MARGIN
        };
        (u8::from(!self.wear.allows_writes())..pool.slowest().0)
            .map(Tier)
            .find(wants)
            .unwrap_or(pool.slowest())
    }

    /// A record with `range` copied to `tier`, and the record as far as that tier has it now.
    fn raised(
        &self,
        record: Record,
        range: &Range<u64>,
        tier: Tier,
        access: &Access,
        pool: &PoolView,
    ) -> [Record; 2] {
        let before = if record.tier == tier.0 {
            record
        } else {
            Record { tier: tier.0, held: 0, held_bytes: 0, ..record }
        };
        let mut after = before;
        if record.shape == Shape::File {
            after.held_bytes =
                (u64::from(before.held_bytes) + range.end - range.start).min(record.bytes.into()) as u32;
        } else {
            let tiers = TierSet::from(tier).with(pool.slowest());
            self.history.geometry.locate(&mut after, &access.file, range, tiers, pool.slowest());
        }
        [before, after]
    }

    /// The record of a cell after the one that a read ends in, if being so near is the best to be said of it.
    fn approached(&self, last: &Record, was: Last, distance: u64) -> Option<Record> {
        let history = &self.history;
        let old = history.get(Key { at: last.key.at + distance, ..last.key });
        // The level tells the distances apart, and a reader that has come this way from one that has not.
        let uses = LEVELS[(distance - 1 + if was == Last::Approached { CELLS_AHEAD } else { 0 }) as usize];
        let new = Record { last: Last::Approached, uses, shape: last.shape, used_at: history.clock, ..old };
        (old.last == Last::Approached || old.uses == 0.0).then_some(new)
    }

    /// What to read along with a miss: the rest of its units, and the cells ahead, as far as that pays.
    pub(super) fn worth_fetching(&self, read: &Access, pool: &PoolView) -> Range<u64> {
        let (history, geometry, mut range) = (&self.history, self.history.geometry, read.range.clone());
        let is_stuck = pool.queued > QUEUED_MAX
            || pool.tier(FAST).used_bytes > pool.tier(FAST).capacity_bytes
            || !self.planner.plan(pool).may_raise();
        // The rest of a file that is read from its start comes by itself.
        let is_followed = geometry.is_whole(&read.file)
            && (range.start == 0 || history.get(Key::new(read.file.id, 0)).age(history.clock) < 32);
        if is_stuck || is_followed || !self.wear.allows_promotions() || is_space_short(pool) {
            return range;
        }
        let mut last = None;
        for key in geometry.keys(&read.file, &read.range) {
            let old = history.get(key);
            let mut record = history.after(old, AccessKind::Read, &read.range);
            geometry.locate(&mut record, &read.file, &(0..0), TierSet::EMPTY, pool.slowest());
            let [_, plain] = self.raised(record, &geometry.clip(key, &read.range), FAST, read, pool);
            if self.pays(FAST, &plain, &plain.filled(), false, pool) {
                let unit = geometry.clip(key, &(0..read.file.size.next_multiple_of(BLOCK_BYTES)));
                range = range.start.min(unit.start)..range.end.max(unit.end);
            }
            last = Some((record, old.last));
        }
        let Some((record, was)) = last.filter(|(record, _)| record.key.at > 0) else { return range };
        for distance in 1..=CELLS_AHEAD {
            let Some(ahead) = self.approached(&record, was, distance).filter(|ahead| !ahead.is_held()) else {
                break;
            };
            let end = geometry.range(ahead.key).end.min(read.file.size.next_multiple_of(BLOCK_BYTES));
            if end - range.start > Access::FETCHED_BYTES_MAX
                || !self.pays(FAST, &ahead, &ahead.filled(), false, pool)
            {
                break;
            }
            range.end = range.end.max(end);
        }
        if range.end - range.start > Access::FETCHED_BYTES_MAX { read.range.clone() } else { range }
    }

    /// Follows a request, and copies up what it fetched from a slower tier if that pays.
    pub(super) fn admit(&mut self, access: &Access, pool: &PoolView, plan: &mut Plan) {
        let geometry = self.history.geometry;
        let mut last = None;
        for key in geometry.keys(&access.file, &access.range) {
            let was = self.history.get(key).last;
            let record = self.history.follow(key, access, pool.slowest());
            self.history.put(record);
            if access.kind == AccessKind::Read {
                self.promote(record, access, pool, plan);
                last = Some((record, was));
            }
        }
        let Some((record, was)) = last.filter(|(record, _)| record.key.at > 0) else { return };
        for distance in 1..=CELLS_AHEAD {
            let ahead = self.approached(&record, was, distance);
            let Some(ahead) = ahead.filter(|ahead| geometry.range(ahead.key).start < access.file.size) else {
                break;
            };
            self.history.put(ahead);
            self.promote(ahead, access, pool, plan);
        }
    }

    /// Copies what a read fetched of a unit to the fastest tier where that pays.
    fn promote(&mut self, record: Record, read: &Access, pool: &PoolView, plan: &mut Plan) {
        let (geometry, is_widened) = (self.history.geometry, !read.fetched.is_empty());
        let range = geometry.clip(record.key, if is_widened { &read.fetched } else { &read.range });
        let parts = read.parts.iter().filter(|(part, _)| part.start < range.end && range.start < part.end);
        let source =
            if is_widened { Some(pool.slowest()) } else { parts.filter_map(|part| part.1.fastest()).max() };
        let Some(source) = source.filter(|&source| source > FAST && !range.is_empty()) else { return };
        if is_space_short(pool) || !plan.may_raise() || self.planner.is_pending(read.file.id, range.clone()) {
            return;
        }
        let limit = if record.is_held() { source.0.min(record.tier + 1) } else { source.0 };
        for tier in (u8::from(!self.wear.allows_promotions())..limit).map(Tier) {
            let [before, after] = self.raised(record, &range, tier, read, pool);
            let bytes = u64::from(after.held_bytes.saturating_sub(before.held_bytes));
            if bytes == 0
                || !(is_widened
                    || Price::is_free(pool.tier(tier))
                    || self.pays(tier, &before, &after, true, pool))
            {
                continue;
            }
            // It is out of the running while room is made for it.
            self.history.put(record.released());
            let has_room = self.make_room(tier, bytes, self.history.value(&after), pool, plan);
            self.reprice(tier, pool, plan, 0.05);
            self.history.put(if has_room { after } else { record });
            if has_room {
                let proposal = Proposal::new(read.file.id, Action::Copy(tier), "likely to be read again");
                return plan.push(proposal.within(range), bytes, None);
            }
        }
    }
}
