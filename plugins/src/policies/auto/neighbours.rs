//! Fetching the neighbours of a miss in the same seek, where they tend to be read too.

use std::ops::Range;

use loris_logical::plugin::{Access, AccessKind, BLOCK_BYTES, PoolView, TierSet};

use super::eviction::is_space_short;
use super::history::BURST_REQUESTS;
use super::record::{LEVELS, Last, Record};
use super::{Auto, FAST};
use crate::parts::Key;

/// Reads are not widened while the mover is this many proposals behind.
const QUEUED_MAX: usize = 64;
/// Nor to more than this part of what the policy has of the fastest tier, which could not keep it.
const FETCHED_PARTS: u64 = 16;
/// How many cells after a read are watched, and may be fetched with it.
pub(super) const CELLS_AHEAD: u64 = 4;

impl Auto {
    /// The record of a cell after the one that a read ends in, if being so near is the best to be said of it.
    pub(super) fn approached(&self, last: &Record, was: Last, distance: u64) -> Option<Record> {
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
            && (range.start == 0
                || history.get(Key::new(read.file.id, 0)).age(history.clock) < BURST_REQUESTS);
        if is_stuck || is_followed || !self.wear.allows_promotions() || is_space_short(pool) {
            return range;
        }
        let bytes_max = Access::FETCHED_BYTES_MAX.min(self.share_bytes(FAST) / FETCHED_PARTS);
        let mut last = None;
        for key in geometry.keys(&read.file, &read.range) {
            let old = history.get(key);
            let mut record = history.after(old, AccessKind::Read, &read.range);
            geometry.locate(&mut record, &read.file, &(0..0), TierSet::EMPTY, pool.slowest());
            let [_, plain] = self.raised(record, &geometry.clip(key, &read.range), FAST, read, pool);
            if self.pays(FAST, &plain, &plain.filled(), false) {
                let unit = geometry.clip(key, &(0..read.file.size.next_multiple_of(BLOCK_BYTES)));
                range = range.start.min(unit.start)..range.end.max(unit.end);
            }
            last = Some((record, old.last));
        }
        if range.end - range.start > bytes_max {
            return read.range.clone();
        }
        let Some((record, was)) = last.filter(|(record, _)| record.key.at > 0) else { return range };
        for distance in 1..=CELLS_AHEAD {
            let Some(ahead) = self.approached(&record, was, distance).filter(|ahead| !ahead.is_held()) else {
                break;
            };
            let end = geometry.range(ahead.key).end.min(read.file.size.next_multiple_of(BLOCK_BYTES));
            if end.saturating_sub(range.start) > bytes_max || !self.pays(FAST, &ahead, &ahead.filled(), false)
            {
                break;
            }
            range.end = range.end.max(end);
        }
        range
    }
}
