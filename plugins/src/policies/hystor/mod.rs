//! Hystor: the SSD keeps the chunks that cost the HDD most, and buffers writes.
//!
//! The *remap area* holds copies of the chunks that the block table recommends, in a resident list
//! of which each update replaces only a small part. The *write-back area* takes other writes: a
//! scrubber copies its dirty list to the HDD between two watermarks, and its clean list gives way to
//! new writes. Metadata comes first: both areas share what the pool's own leaves of the SSD.

mod table;

use std::time::Duration;

use loris_logical::plugin::{
    Access, AccessKind, Action, Destination, Event, FileView, Parameter, Plugin, Policy, PoolView, Proposal,
    Proposals, Setup, SpecError, Tier, Write,
};
use table::{BlockTable, inverse_bitmap};

use crate::parts::{Entry, Grain, Key, Ledger, Plan, Planner};

const CHUNK: Parameter<u64> = Parameter::chunk("chunk", "4K", "the unit of counting and of placement");
const INTERVAL: Parameter<Duration> =
    Parameter::time("interval", "5s", "how often the remap area is updated");
const UPDATE: Parameter<f64> =
    Parameter::share("update", "10%", "the most of the SSD that one update replaces");
const WRITE_BACK: Parameter<f64> =
    Parameter::share("write-back", "20%", "the write-back area's part of the SSD");
const HIGH: Parameter<f64> = Parameter::share("high", "70%", "scrub once this much of that area is dirty");
const LOW: Parameter<f64> = Parameter::share("low", "30%", "and until only this much is");
const SMALL_WRITES: Parameter<Option<u64>> =
    Parameter::size_or_off("small-writes", "off", "buffer only writes up to this size");

const FAST: Tier = Tier::FASTEST;
/// The resident list, with the least recently used or recommended at the bottom.
const REMAPPED: u8 = 0;
const CLEAN: u8 = 1;
const DIRTY: u8 = 2;
const SCRUBBING: u8 = 3;

pub(super) fn plugin() -> Plugin<dyn Policy> {
    Plugin::policy("hystor", "costly chunks are remapped to the SSD, which also buffers writes", Hystor::new)
        .with(&CHUNK)
        .with(&INTERVAL)
        .with(&UPDATE)
        .with(&WRITE_BACK)
        .with(&HIGH)
        .with(&LOW)
        .with(&SMALL_WRITES)
}

struct Hystor {
    grain: Grain,
    interval: Duration,
    update_share: f64,
    write_back_share: f64,
    high_share: f64,
    low_share: f64,
    write_bytes_max: u64,
    table: BlockTable,
    chunks: Ledger,
    planner: Planner,
    /// What the last update has yet to bring in, best last.
    updates: Vec<Key>,
    updated_at: Duration,
    /// Whether another update could change anything.
    is_stale: bool,
    is_scrubbing: bool,
}

fn part(bytes: u64, share: f64) -> u64 {
    (bytes as f64 * share) as u64
}

impl Hystor {
    fn new(setup: &Setup) -> Result<Self, SpecError> {
        let (high_share, low_share) = (setup.get(&HIGH)?, setup.get(&LOW)?);
        if low_share > high_share {
            return Err(SpecError::Invalid("the low watermark is above the high one; lower it".into()));
        }
        // The last eighth is for the list of candidates.
        let eighth_bytes = setup.context().statistics_bytes_max / 8;
        Ok(Self {
            grain: Grain::new(Some(setup.get(&CHUNK)?)),
            interval: setup.get(&INTERVAL)?,
            update_share: setup.get(&UPDATE)?,
            write_back_share: setup.get(&WRITE_BACK)?,
            high_share,
            low_share,
            write_bytes_max: setup.get(&SMALL_WRITES)?.unwrap_or(u64::MAX),
            table: BlockTable::new(2 * eighth_bytes),
            chunks: Ledger::new(0, 4, 5 * eighth_bytes),
            planner: Planner::default(),
            updates: Vec::new(),
            updated_at: Duration::ZERO,
            is_stale: false,
            is_scrubbing: false,
        })
    }

    fn buffered_bytes(&self) -> u64 {
        [CLEAN, DIRTY, SCRUBBING].map(|list| self.chunks.bytes(list)).iter().sum()
    }

    /// The sizes of the remap and write-back areas: together, what is not another's and can be tracked.
    fn areas(&self, pool: &PoolView) -> (u64, u64) {
        let fast = pool.tier(FAST);
        let others_bytes =
            fast.expected_bytes().saturating_sub(self.chunks.bytes(REMAPPED) + self.buffered_bytes());
        let trackable_bytes = (self.chunks.entries_max() as u64 / 8 * 7).saturating_mul(self.grain.bytes());
        let bytes = fast.capacity_bytes.saturating_sub(others_bytes).min(trackable_bytes);
        let write_back_bytes = part(bytes, self.write_back_share);
        (bytes.saturating_sub(write_back_bytes), write_back_bytes)
    }

    fn evict(&mut self, list: u8, plan: &mut Plan) -> bool {
        let Some((key, entry)) = self.chunks.lowest(list).filter(|_| plan.may_lower()) else { return false };
        self.chunks.remove(key);
        plan.drop_copy(key.file(), self.grain.range(key.at), entry.bytes, FAST);
        true
    }

    fn tend_write_back_area(&mut self, pool: &PoolView, plan: &mut Plan) {
        let (_, area_bytes) = self.areas(pool);
        self.is_scrubbing |= self.chunks.bytes(DIRTY) >= part(area_bytes, self.high_share);
        while self.is_scrubbing && plan.may_lower() {
            self.is_scrubbing = self.chunks.bytes(DIRTY) > part(area_bytes, self.low_share);
            let Some((key, entry)) = self.chunks.lowest(DIRTY).filter(|_| self.is_scrubbing) else { break };
            self.chunks.amend(key, entry.in_list(SCRUBBING));
            let proposal = Proposal::new(key.file(), Action::Copy(pool.slowest()), "scrubbed");
            plan.push(proposal.within(self.grain.range(key.at)), 0, None);
        }
        while self.buffered_bytes() > area_bytes && self.evict(CLEAN, plan) {}
    }

    /// Puts the recommended chunks at the top of the resident list, and notes which must be fetched.
    fn update(&mut self, pool: &PoolView) {
        let (remap_bytes, write_back_bytes) = self.areas(pool);
        let mut candidates = self.table.candidates(remap_bytes / self.grain.bytes());
        candidates.sort_by_key(|&(_, counter)| counter);
        self.updates.clear();
        for (key, _) in candidates {
            match self.chunks.get(key) {
                Some(entry) if entry.list == REMAPPED => self.chunks.put(key, entry),
                _ => self.updates.push(key),
            }
        }
        let count = (part(remap_bytes + write_back_bytes, self.update_share) / self.grain.bytes()).max(1);
        let surplus = self.updates.len().saturating_sub(usize::try_from(count).unwrap_or(usize::MAX));
        self.updates.drain(..surplus);
        (self.updated_at, self.is_stale) = (pool.now, surplus > 0);
    }

    fn remap(&mut self, remap_bytes: u64, plan: &mut Plan) {
        let bytes = self.grain.bytes();
        while plan.may_raise()
            && let Some(key) = self.updates.pop()
        {
            while self.chunks.bytes(REMAPPED) + bytes > remap_bytes && self.evict(REMAPPED, plan) {}
            if let Some(entry) = self.chunks.get(key) {
                self.chunks.put(key, entry.in_list(REMAPPED));
            } else if plan.fits(FAST, bytes) {
                self.chunks.put(key, Entry::new(REMAPPED, bytes));
                let proposal = Proposal::new(key.file(), Action::Copy(FAST), "costly");
                plan.push(proposal.within(self.grain.range(key.at)), bytes, None);
            }
        }
    }

    /// Takes into the resident list what is on the SSD and in no list.
    fn adopt(&mut self, file: &FileView, range: &std::ops::Range<u64>) {
        for index in self.grain.touched_in(file, range) {
            let (key, bytes) = (Key::new(file.id, index), self.grain.unit_bytes(file, index));
            match self.chunks.get(key) {
                Some(entry) => self.chunks.amend(key, entry.sized(bytes)),
                None if self.planner.is_pending(file.id, self.grain.range(index)) => {}
                None => self.chunks.put(key, Entry::new(REMAPPED, bytes)),
            }
        }
    }

    fn end_scrub(&mut self, proposal: &Proposal, list: u8) {
        let chunks: Vec<_> = self.chunks.within(proposal.file, self.grain.touched(&proposal.range)).collect();
        for (key, entry) in chunks.into_iter().filter(|(_, entry)| entry.list == SCRUBBING) {
            self.chunks.amend(key, entry.in_list(list));
        }
    }
}

impl Policy for Hystor {
    fn place(&mut self, write: &Write, pool: &PoolView) -> Destination {
        let has_room = self.chunks.bytes(DIRTY) + self.chunks.bytes(SCRUBBING) < self.areas(pool).1;
        let is_buffered = has_room && write.request_bytes <= self.write_bytes_max;
        let (is_fast, bytes) = self.grain.run(&write.range, |index| {
            is_buffered || self.chunks.is_resident(Key::new(write.file.id, index))
        });
        Destination::on(if is_fast { FAST } else { pool.slowest() }).first(bytes)
    }

    fn observe(&mut self, access: &Access, pool: &PoolView, proposals: &mut Proposals) {
        let weight = inverse_bitmap(access.range.end - access.range.start);
        for index in self.grain.touched(&access.range) {
            let (key, (hit, miss)) =
                (Key::new(access.file.id, index), self.grain.hit_and_miss(access, index));
            if hit || miss {
                self.table.add(key, weight);
            }
            let list = match (self.chunks.list_of(key), access.kind) {
                _ if !hit => continue,
                (Some(REMAPPED), _) => REMAPPED,
                (_, AccessKind::Write) => DIRTY,
                (Some(CLEAN), AccessKind::Read) => CLEAN,
                (_, AccessKind::Read) => continue,
            };
            self.chunks.put(key, Entry::new(list, self.grain.unit_bytes(&access.file, index)));
        }
        self.is_stale = true;
        if access.kind == AccessKind::Write {
            let mut plan = self.planner.plan(pool);
            self.tend_write_back_area(pool, &mut plan);
            self.planner.submit(plan, proposals);
        }
    }

    fn notice(&mut self, event: &Event, pool: &PoolView) {
        self.planner.notice(event, pool);
        match event {
            Event::Done { proposal, file, .. } => match proposal.action {
                Action::Copy(FAST) | Action::Move(FAST) => self.adopt(file, &proposal.range),
                Action::Copy(_) => self.end_scrub(proposal, CLEAN),
                _ => self.chunks.forget(file.id, self.grain.touched(&proposal.range)),
            },
            Event::Refused { proposal, .. } => match proposal.action {
                Action::Copy(FAST) => self.chunks.forget(proposal.file, self.grain.touched(&proposal.range)),
                _ => self.end_scrub(proposal, DIRTY),
            },
            Event::Resident { file, range, tiers, .. } if tiers.contains(FAST) => self.adopt(file, range),
            Event::Discarded { file, range, .. } => {
                self.chunks.forget(file.id, self.grain.covered(file, range))
            }
            Event::Gone { file, .. } => {
                self.chunks.forget(*file, 0..u64::MAX);
                self.table.forget(*file);
            }
            _ => {}
        }
    }

    fn tick(&mut self, pool: &PoolView, proposals: &mut Proposals) {
        if self.is_stale
            && self.updates.is_empty()
            && pool.now.saturating_sub(self.updated_at) >= self.interval
        {
            self.update(pool);
        }
        let (remap_bytes, _) = self.areas(pool);
        let mut plan = self.planner.plan(pool);
        self.tend_write_back_area(pool, &mut plan);
        while !plan.fits(FAST, 0)
            && [CLEAN, REMAPPED, DIRTY].into_iter().any(|list| self.evict(list, &mut plan))
        {}
        self.remap(remap_bytes, &mut plan);
        self.planner.submit(plan, proposals);
    }

    fn gauges(&self, _pool: &PoolView) -> Vec<(&'static str, f64)> {
        let dirty_bytes = self.chunks.bytes(DIRTY) + self.chunks.bytes(SCRUBBING);
        vec![("remapped_bytes", self.chunks.bytes(REMAPPED) as f64), ("dirty_bytes", dirty_bytes as f64)]
    }
}
