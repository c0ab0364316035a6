//! What gets onto a fast tier: which writes, and which reads.

use std::ops::Range;

use loris_logical::plugin::{
    Access, AccessKind, Action, BLOCK_BYTES, PoolView, Proposal, Tier, TierSet, Write,
};

use super::eviction::is_space_short;
use super::neighbours::CELLS_AHEAD;
use super::record::{Last, Record, Shape};
use super::{Auto, FAST};
use crate::parts::{Key, Plan};

/// A unit must be worth this many times what it displaces, so that noise in the forecast moves nothing.
const MARGIN: f64 = 1.6;
/// A write has to go somewhere, so less is asked of it.
const WRITE_MARGIN: f64 = 1.3;
/// What a walk read displaces only units worth this part of it. The forecast for such files may rest
/// on a busy directory, whose first reads look like a walk.
const PASSED_TRUST: f64 = 0.1;
/// A file up to this size that is wholly on the fastest tier goes down in one piece.
const UNSPLIT_BYTES_MAX: u64 = 256 << 10;
/// A file that grows past this in long writes is a stream, and worth waking a disk for.
const STREAM_BYTES: u64 = 16 << 20;

impl Auto {
    /// Whether holding `after` on `tier` in place of `before` is worth the room and the copying.
    pub(super) fn pays(&self, tier: Tier, before: &Record, after: &Record, is_in_hand: bool) -> bool {
        let (history, bytes) = (&self.history, u64::from(after.held_bytes.saturating_sub(before.held_bytes)));
        let price = self.prices[tier.index()].get() * MARGIN;
        let gain = history.gain(after) - history.gain(before);
        let fetch = if is_in_hand { 0.0 } else { history.costs.fetch(bytes) };
        history.forecast.profit(after.class(), gain, price * bytes as f64)
            > fetch + history.costs.fast_write(bytes)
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

        // What would be the next to go down may as well go there now, if the disk is turning anyway.
        // Not the tail of a short file, though, which would then lie on the disk in two pieces.
        let is_tail = write.file.tiers() == FAST.into() && write.file.size <= UNSPLIT_BYTES_MAX;
        let may_pass = is_stream || (self.is_awake(pool) && !is_tail);
        let written_bytes = write.file.bytes_on(FAST) + write.request_bytes;
        if record.shape == Shape::File && written_bytes < record.bytes.into() {
            (record.held_bytes, record.is_dirty) = (written_bytes as u32, true);
        }
        let value = history.value(&record);
        let wants = |&tier: &Tier| !may_pass || value >= self.prices[tier.index()].get() * WRITE_MARGIN;
        (u8::from(!self.wear.allows_writes())..pool.slowest().0)
            .map(Tier)
            .find(wants)
            .unwrap_or(pool.slowest())
    }

    /// A record with `range` copied to `tier`, and the record as far as that tier has it now.
    pub(super) fn raised(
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
            } else {
                self.keep_in_one_piece(record, access, pool, plan);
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

    /// Drops what the slowest tier still has of a short file that is being written on the fastest.
    /// Writing all of it down later costs less than a seek, and leaves it in one piece.
    fn keep_in_one_piece(&self, record: Record, write: &Access, pool: &PoolView, plan: &mut Plan) {
        let file = &write.file;
        let is_split = record.is_dirty && (1..=UNSPLIT_BYTES_MAX).contains(&file.bytes_on(pool.slowest()));
        if record.shape == Shape::File
            && is_split
            && file.bytes_on(FAST) == file.data_bytes
            && plan.may_raise()
            && !self.planner.is_pending(file.id, 0..u64::MAX)
        {
            plan.push(Proposal::new(file.id, Action::Move(FAST), "being written"), 0, None);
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
                    || self.prices[tier.index()].is_free()
                    || self.pays(tier, &before, &after, true))
            {
                continue;
            }
            // It is out of the running while room is made for it.
            self.history.put(record.released());
            let trust = if record.last == Last::Passed { PASSED_TRUST } else { 1.0 };
            let has_room = self.make_room(tier, bytes, self.history.value(&after) * trust, pool, plan);
            self.reprice(tier, pool, plan, 0.05);
            self.history.put(if has_room { after } else { record });
            if has_room {
                let (file, reason) = (read.file.id, "likely to be read again");
                // A short file that lies in pieces leaves the disk, and will go back there in one.
                let is_joined = (record.shape, tier, after.held_bytes) == (Shape::File, FAST, after.bytes)
                    && (record.is_dirty || record.splits > 0)
                    && u64::from(after.bytes) <= UNSPLIT_BYTES_MAX;
                let proposal = if is_joined {
                    Proposal::new(file, Action::Move(tier), reason)
                } else {
                    Proposal::new(file, Action::Copy(tier), reason).within(range)
                };
                return plan.push(proposal, bytes, None);
            }
        }
    }
}
