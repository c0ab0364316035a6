//! Following requests: keeping each unit's record, feeding the forecast, and putting a value on units.

use std::ops::Range;

use fastrand::Rng;
use loris_logical::plugin::{Access, AccessKind, Context, FileView, PoolView, Tier, TierSet};

use super::costs::Costs;
use super::forecast::Forecast;
use super::geometry::{Geometry, PARTS};
use super::record::{Last, Record, Shape};
use super::table::{GHOSTS, Table, shelves};
use super::walks::Walks;
use crate::parts::Key;

/// A unit that is used again within this many requests is still in the same use.
pub(super) const BURST_REQUESTS: u64 = 32;
/// What a write saves against a read: the slow tier writes in batches, and seldom seeks for one.
const WRITE_WEIGHT: f64 = 0.05;
/// And a step of a walk: it lies near the last, and seldom has anyone waiting for it.
const PASSING_WEIGHT: f64 = 0.2;
/// The waiting units are counted by sample, once in this many requests.
const CENSUS_REQUESTS: u64 = 8;
/// A use counts half after this many requests per known unit, and the forecast's evidence after this many reads.
const USES_HALF_LIFE: f64 = 16.0;
const EVIDENCE_HALF_LIFE: f64 = 2.0;
/// The longest time between revisions of the forecast, in requests.
const REVISION_REQUESTS_MAX: u64 = 512;

#[derive(Debug)]
pub(super) struct History {
    pub(super) table: Table,
    pub(super) geometry: Geometry,
    pub(super) forecast: Forecast,
    pub(super) costs: Costs,
    walks: Walks,
    pub(super) random: Rng,
    /// Counts requests, so that an idle night makes nothing cold.
    pub(super) clock: u64,
    /// About how much the fastest tier holds that the table had no room for.
    pub(super) forgotten_bytes: u64,
    /// The weight of the requests since the last census, since the last revision, and of all.
    uncounted: f64,
    unrevised: f64,
    total: f64,
}

impl History {
    pub(super) fn new(context: &Context) -> Self {
        let table = Table::new(context.statistics_bytes_max);
        Self {
            geometry: Geometry::new(0, table.records_max()),
            table,
            forecast: Forecast::default(),
            costs: Costs::default(),
            walks: Walks::default(),
            random: Rng::with_seed(context.seed),
            clock: 0,
            forgotten_bytes: 0,
            uncounted: 0.0,
            unrevised: 0.0,
            total: 0.0,
        }
    }

    pub(super) fn get(&self, key: Key) -> Record {
        self.table.get(key).unwrap_or_else(|| self.geometry.blank(key, self.clock))
    }

    /// Stores a record, in place of one of little value if the table is full.
    pub(super) fn put(&mut self, record: Record) {
        while !self.table.put(record) {
            // Ghosts keep a quarter of the table, or nothing new could prove itself.
            let has_ghosts = self.table.count(GHOSTS) > self.table.len() / 4;
            let all = 1..shelves(Tier(7), true).end;
            let Some((least, _)) = self.least(if has_ghosts { GHOSTS..GHOSTS + 1 } else { all }, 8) else {
                return;
            };
            self.table.remove(least.key);
            self.forgotten_bytes += u64::from(least.held_bytes);
        }
    }

    /// The least valuable of `count` records from each of `shelves`, and its value.
    pub(super) fn least(&mut self, shelves: Range<usize>, count: usize) -> Option<(Record, f64)> {
        let mut random = self.random.fork();
        shelves
            .filter_map(|shelf| self.table.least(shelf, count, &mut random, |record| self.value(record)))
            .min_by(|a, b| a.1.total_cmp(&b.1).then(a.0.used_at.cmp(&b.0.used_at)))
            .map(|(record, value)| (*record, value))
    }

    /// What the next read of a unit is expected to save, in seeks, through what is held of it.
    pub(super) fn gain(&self, record: &Record) -> f64 {
        let share = f64::from(record.held_bytes) / f64::from(record.bytes.max(1));
        if record.shape == Shape::File {
            let transfer = self.costs.transfer(record.held_bytes.into());
            let splits = f64::from(record.splits);
            // What was written later than the rest lies apart from it on the disk, and has a seek of its own.
            let is_apart = record.is_dirty && record.held_bytes < record.bytes;
            return transfer + if is_apart { 1.0 } else { (1.0 + splits) * share };
        }
        if record.read == 0 {
            return share;
        }
        let parts = |mask: u16| f64::from(mask.count_ones());
        let per_unread = self.forecast.spread(record.class()) / f64::from(PARTS);
        let per_read = (1.0 - per_unread * parts(!record.read)) / parts(record.read);
        let per_read = per_read.min(self.forecast.loyalty(record.class()) / f64::from(PARTS));
        per_unread * parts(record.held & !record.read) + per_read * parts(record.held & record.read)
    }

    /// The seeks that a unit is expected to save, per byte that it takes and per request.
    pub(super) fn value(&self, record: &Record) -> f64 {
        let record = if record.is_held() { record } else { &record.filled() };
        let promise = self.forecast.promise(record.class(), record.age(self.clock));
        promise * self.gain(record) / f64::from(record.held_bytes.max(1))
    }

    fn is_burst(&self, record: &Record, kind: AccessKind) -> bool {
        let is_same_kind = match record.last {
            Last::Read | Last::Passed => kind == AccessKind::Read,
            Last::Written | Last::Rewritten => kind == AccessKind::Write,
            Last::Found | Last::Approached => false,
        };
        is_same_kind && record.age(self.clock) <= BURST_REQUESTS
    }

    /// What a request for `range` makes of a record.
    pub(super) fn after(&self, old: Record, kind: AccessKind, range: &Range<u64>) -> Record {
        let mask = self.geometry.mask(old.key, range);
        let (last, read) = match kind {
            AccessKind::Read => (Last::Read, old.read | mask),
            AccessKind::Write => (if old.read == 0 { Last::Written } else { Last::Rewritten }, old.read),
        };
        let is_creation = kind == AccessKind::Write && old.last == Last::Found;
        let is_rest =
            self.is_burst(&old, kind) && (kind == AccessKind::Write || !self.is_repeat(&old, range));
        let half_life = USES_HALF_LIFE * self.table.len().max(1024) as f64;
        let kept = (-(old.age(self.clock) as f64) / half_life).exp2() as f32;
        let uses = if old.last == Last::Approached { 0.0 } else { old.uses * kept };
        let shape = if old.key.at == 0 { Shape::File } else { Shape::of_request(range.end - range.start) };
        // A long read that runs over a hot spot says nothing about it.
        if shape == Shape::Long
            && matches!(old.shape, Shape::Short | Shape::Medium)
            && uses >= 2.0
            && kind == AccessKind::Read
        {
            return old;
        }
        let last = if is_rest && old.last == Last::Passed { old.last } else { last };
        let uses = uses + f32::from(u8::from(!is_creation && !is_rest));
        Record { uses, last, read, shape, used_at: self.clock, ..old }
    }

    /// Whether a read goes over what was read before, rather than on from it.
    fn is_repeat(&self, record: &Record, range: &Range<u64>) -> bool {
        if record.key.at == 0 {
            range.start == 0
        } else {
            self.geometry.mask(record.key, range) & !record.read == 0
        }
    }

    /// Tells the forecast that a request came for a unit with this record.
    fn learn(&mut self, old: &Record, access: &Access, is_passing: bool) {
        let (class, age) = (old.class(), old.age(self.clock));
        let is_burst = self.is_burst(old, access.kind);
        let own = self.geometry.clip(old.key, &access.range);
        let share = (own.end - own.start) as f64 / (access.range.end - access.range.start).max(1) as f64;
        let weight = match (access.kind, old.shape) {
            // Only a write that replaces one still held back saves anything.
            (AccessKind::Write, _) if is_burst || !matches!(old.last, Last::Written | Last::Rewritten) => {
                return;
            }
            (AccessKind::Write, Shape::File) if access.range.start > 0 => return,
            (AccessKind::Write, _) => WRITE_WEIGHT * share,
            (AccessKind::Read, Shape::File) if is_burst && access.range.start > 0 => return,
            (AccessKind::Read, Shape::File) if is_passing => PASSING_WEIGHT,
            (AccessKind::Read, Shape::File) => 1.0,
            (AccessKind::Read, _) => {
                let unread = f64::from(old.read.count_zeros()) / f64::from(PARTS);
                self.forecast.count_place(class, unread, !self.is_repeat(old, &access.range));
                share + self.costs.transfer(own.end - own.start)
            }
        };
        self.forecast.count_read(class, age, weight);
    }

    /// The record of one unit after `access`, which the forecast learns from. Not yet stored.
    pub(super) fn follow(&mut self, key: Key, access: &Access, slowest: Tier) -> Record {
        let old = self.table.get(key);
        let is_unused = old.is_none_or(|old| {
            old.uses == 0.0 && old.last != Last::Passed || old.age(self.clock) > self.table.len() as u64 / 4
        });
        let is_opening = key.at == 0 && access.kind == AccessKind::Read && access.range.start == 0;
        let is_passing = is_opening && is_unused && self.walks.step(key.packed_file, self.table.len());
        if let Some(old) = &old {
            self.learn(old, access, is_passing);
        }
        let old = old.unwrap_or_else(|| self.geometry.blank(key, self.clock));
        let mut record = self.after(old, access.kind, &access.range);
        if is_passing {
            (record.last, record.uses) = (Last::Passed, (record.uses - 1.0).max(0.0));
        }
        let is_new_write = access.kind == AccessKind::Write && !self.is_burst(&old, access.kind);
        if key.at == 0 && is_new_write && access.is_on(slowest) {
            record = record.written_down(access.range.end - access.range.start, &access.file, slowest);
        }
        let unit = self.geometry.range(key);
        let first = access.parts.partition_point(|(part, _)| part.end <= unit.start);
        for (part, tiers) in access.parts[first..].iter().take_while(|(part, _)| part.start < unit.end) {
            self.geometry.locate(&mut record, &access.file, part, *tiers, slowest);
        }
        record
    }

    /// Notes that `tiers` hold `range`, outside any request.
    pub(super) fn locate(&mut self, file: &FileView, range: &Range<u64>, tiers: TierSet, slowest: Tier) {
        for key in self.geometry.keys(file, range) {
            let old = self.table.get(key);
            let mut record = old.unwrap_or_else(|| self.geometry.blank(key, self.clock));
            self.geometry.locate(&mut record, file, range, tiers, slowest);
            if old.is_none() {
                self.forgotten_bytes = self.forgotten_bytes.saturating_sub(record.held_bytes.into());
            }
            if old.is_some() || record.is_held() {
                self.put(record);
            }
        }
    }

    /// Keeps a file's records in step as it grows out of being one unit, or shrinks into it.
    pub(super) fn recut(&mut self, file: &FileView) {
        if self.geometry.is_whole(file) {
            return self.table.forget(Geometry::span(file.id, 0..u64::MAX));
        }
        let Some(whole) = self.table.remove(Key::new(file.id, 0)).filter(Record::is_held) else { return };
        for key in self.geometry.keys(file, &(0..whole.bytes.into())) {
            let bytes = self.geometry.cell_bytes as u32;
            self.put(Record { key, shape: Shape::Long, bytes, held_bytes: bytes, held: u16::MAX, ..whole });
        }
    }

    /// Lets one request's time pass. Returns whether the forecast was revised.
    pub(super) fn advance(&mut self, kind: AccessKind, pool: &PoolView) -> bool {
        let weight = if kind == AccessKind::Read { 1.0 } else { WRITE_WEIGHT };
        self.clock += 1;
        self.uncounted += weight;
        if !self.clock.is_multiple_of(CENSUS_REQUESTS) {
            return false;
        }
        let requests = std::mem::take(&mut self.uncounted);
        for shelf in 0..shelves(pool.slowest(), false).start {
            // Each shelf is sampled by its size, and every one that has anything at least once.
            let (units, count) =
                (self.table.count(shelf), 1 + 16 * self.table.count(shelf) / self.table.len().max(1));
            for record in self.table.sample(shelf, count, &mut self.random) {
                let waited = requests * units as f64 / count.min(units) as f64;
                self.forecast.count_wait(record.class(), record.age(self.clock), waited);
            }
        }
        self.unrevised += requests;
        self.total += requests;
        // Early on, each few requests change the picture.
        let is_due = self.unrevised >= (self.total / 8.0).clamp(32.0, REVISION_REQUESTS_MAX as f64);
        if is_due {
            let half_life = EVIDENCE_HALF_LIFE * self.table.len().max(4096) as f64;
            self.forecast.update(self.table.len(), (-std::mem::take(&mut self.unrevised) / half_life).exp2());
            self.costs.update(pool);
        }
        is_due
    }
}
