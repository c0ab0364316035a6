//! `auto`: the fastest tier holds whatever is forecast to save the most disk time per byte.
//!
//! | Module      | Does                                                                         |
//! |-------------|------------------------------------------------------------------------------|
//! | `geometry`  | cuts files into units: small files whole, large ones in cells                |
//! | `record`    | what is known of a unit, and the class that it falls in                      |
//! | `table`     | holds the records within the budget, and draws samples of them               |
//! | `forecast`  | learns how soon the units of each class and age are read                     |
//! | `walks`     | tells a walk over a tree from other reads                                    |
//! | `costs`     | measures what a seek and a transfer cost                                     |
//! | `history`   | follows requests, and values a unit by the last two                          |
//! | `price`     | says what room on a tier is worth                                            |
//! | `admission` | places writes, and copies up what a read fetched if that pays                |
//! | `neighbours`| widens a miss to the blocks around it                                        |
//! | `eviction`  | drops the least valuable of a sample; writes down in batches and when idle   |
//! | `sharing`   | leaves room to other policies whose files keep the disk busy                 |
//! | `wear`      | keeps to the daily limit on writes                                           |
//! | `saved`     | carries heat from one mount to the next                                      |

mod admission;
mod costs;
mod eviction;
mod forecast;
mod geometry;
mod history;
mod neighbours;
mod price;
mod record;
mod saved;
mod sharing;
mod table;
mod walks;
mod wear;

use std::ops::Range;
use std::time::Duration;

use eviction::{AWAKE_TIME, Inflow};
use geometry::Geometry;
use history::History;
use loris_logical::plugin::{
    Access, AccessKind, Action, Destination, Event, FileId, FileView, Parameter, Plugin, Policy, PoolView,
    Proposal, Proposals, Refusal, Setup, SpecError, TIERS_MAX, Tier, TierSet, Write,
};
use price::Price;
use record::{Last, Record, Shape};
use saved::Saved;
use sharing::Sharing;
use table::shelves;
use wear::Wear;

use crate::parts::{Key, Planner};

const DAILY_WRITES: Parameter<Option<u64>> = Parameter::size_or_off(
    "daily-writes",
    "off",
    "keep file data off the SSD once it has taken this much in a day",
);
const FAST: Tier = Tier::FASTEST;
/// Metadata may grow by up to this much after a mount before it alone is a reason to evict.
const GROWTH_BYTES_MAX: u64 = 256 << 20;

pub(super) fn plugin() -> Plugin<dyn Policy> {
    Plugin::policy("auto", "learns what saves the most HDD time per SSD byte; needs no tuning", Auto::new)
        .with(&DAILY_WRITES)
}

struct Auto {
    history: History,
    planner: Planner,
    wear: Wear,
    inflow: Inflow,
    prices: [Price; TIERS_MAX],
    sharing: Sharing,
    used_at: Duration,
    /// What the fastest tier held at the first tick.
    untouched_bytes: Option<u64>,
    has_served: bool,
    awake_until: Duration,
    /// When the slowest tier last served a read.
    missed_at: Option<Duration>,
    /// How far a pass of cleaning has come.
    cleaning_from: Option<Key>,
    /// The size of cells depends on the pool, which is first seen in a call. Until then this waits.
    restored: Option<Saved>,
    has_started: bool,
}

impl Auto {
    fn new(setup: &Setup) -> Result<Self, SpecError> {
        Ok(Self {
            history: History::new(setup.context()),
            planner: Planner::default(),
            wear: Wear::new(setup.get(&DAILY_WRITES)?),
            prices: Default::default(),
            inflow: Inflow::default(),
            sharing: Sharing::default(),
            used_at: Duration::ZERO,
            untouched_bytes: None,
            has_served: false,
            awake_until: Duration::ZERO,
            missed_at: None,
            cleaning_from: None,
            restored: None,
            has_started: false,
        })
    }

    /// Opens every call.
    fn look_at(&mut self, pool: &PoolView) {
        if !std::mem::replace(&mut self.has_started, true) {
            self.history.geometry =
                Geometry::new(pool.tier(FAST).capacity_bytes, self.history.table.records_max());
            if let Some(saved) = self.restored.take() {
                saved.apply(&mut self.history);
            }
        }
        self.wear.update(pool);
        for tier in (0..pool.slowest().0).map(Tier) {
            let held_bytes =
                self.history.table.held_bytes(shelves(tier, false).start..shelves(tier, true).end);
            let forgotten_bytes = if tier == FAST { self.history.forgotten_bytes } else { 0 };
            self.prices[tier.index()].survey(pool.tier(tier), held_bytes + forgotten_bytes);
        }
    }

    /// What metadata, pins and other policies leave of `tier`.
    fn share_bytes(&self, tier: Tier) -> u64 {
        self.prices[tier.index()].share_bytes
    }

    /// Records are changed when a move is proposed. This catches up with what came of it, and with
    /// moves made by hand.
    fn finish(&mut self, proposal: &Proposal, file: &FileView, pool: &PoolView) {
        let (tier, slowest) = (proposal.action.tier(), pool.slowest());
        match proposal.action {
            Action::Copy(_) if tier == slowest => {}
            // A copy that redundancy keeps on a fast tier is not sent down again and again.
            Action::Move(_) if tier == slowest => self.release(proposal),
            Action::Copy(_) => {
                self.history.locate(file, &proposal.range, TierSet::from(tier).with(slowest), slowest)
            }
            _ => {
                self.release(proposal);
                self.history.locate(file, &proposal.range, tier.into(), slowest);
            }
        }
    }

    fn records_of(&self, proposal: &Proposal) -> Vec<Record> {
        let table = &self.history.table;
        let cells = Geometry::span(proposal.file, self.history.geometry.cells().touched(&proposal.range));
        table.get(Key::new(proposal.file, 0)).into_iter().chain(table.range(cells).copied()).collect()
    }

    fn release(&mut self, proposal: &Proposal) {
        for record in self.records_of(proposal).into_iter().filter(Record::is_held) {
            self.history.put(record.released());
        }
    }
}

impl Policy for Auto {
    fn place(&mut self, write: &Write, pool: &PoolView) -> Destination {
        self.look_at(pool);
        let tier = self.destination(write, pool);
        if tier == FAST && !write.held.contains(FAST) {
            self.inflow.add(write.range.end - write.range.start, self.share_bytes(FAST), pool.now);
        }
        Destination::on(tier)
    }

    fn read_around(&mut self, read: &Access, pool: &PoolView) -> Range<u64> {
        self.look_at(pool);
        self.worth_fetching(read, pool)
    }

    fn observe(&mut self, access: &Access, pool: &PoolView, proposals: &mut Proposals) {
        self.look_at(pool);
        if access.parts.is_empty() {
            return;
        }
        (self.used_at, self.has_served) = (pool.now, true);
        // Short writes that were let through to a waking disk must not keep it awake in turn.
        let is_on_disk = access.parts.iter().any(|(_, tiers)| tiers.fastest() == Some(pool.slowest()));
        let bytes = access.range.end - access.range.start;
        if is_on_disk && (access.kind == AccessKind::Read || Shape::of_request(bytes) == Shape::Long) {
            self.awake_until = pool.now + AWAKE_TIME;
        }
        if is_on_disk && access.kind == AccessKind::Read {
            self.missed_at = Some(pool.now);
            self.history.costs.see_miss(access);
        }
        if access.parts.iter().any(|(_, tiers)| tiers.contains(pool.slowest()))
            && (is_on_disk || access.kind == AccessKind::Write)
        {
            self.sharing.see_own(pool.now);
        }

        let mut plan = self.planner.plan(pool);
        if self.history.advance(access.kind, pool) {
            for tier in (0..pool.slowest().0).map(Tier) {
                (1..=8).for_each(|turn| self.reprice(tier, pool, &plan, 1.0 / f64::from(turn)));
            }
        }
        for tier in (0..pool.slowest().0).map(Tier) {
            // Only writes evict in batches, so without them less room counts as unused.
            let (headroom_bytes, batch_bytes) = (self.headroom_bytes(tier, pool), self.batch_bytes(tier));
            let has_spare_room = pool.tier(tier).room_bytes()
                > headroom_bytes + headroom_bytes.clamp(batch_bytes / 4, batch_bytes);
            let units = shelves(tier, false)
                .chain(shelves(tier, true))
                .map(|shelf| self.history.table.count(shelf))
                .sum();
            self.prices[tier.index()].advance(has_spare_room, units);
        }
        self.history.recut(&access.file);
        self.admit(access, pool, &mut plan);
        self.make_room(FAST, 0, f64::INFINITY, pool, &mut plan);
        self.planner.submit(plan, proposals);
    }

    fn notice(&mut self, event: &Event, pool: &PoolView) {
        self.look_at(pool);
        self.planner.notice(event, pool);
        match event {
            Event::Done { proposal, file, copied_bytes, .. } => {
                let went_down = *copied_bytes > 0 && proposal.action.tier() == pool.slowest();
                if let Some(record) = self.history.table.get(Key::new(file.id, 0)).filter(|_| went_down) {
                    self.history.put(record.written_down(*copied_bytes, file, pool.slowest()));
                }
                self.finish(proposal, file, pool)
            }
            Event::Refused {
                proposal: Proposal { file, .. }, why: Refusal::Gone | Refusal::Pinned, ..
            }
            | Event::Gone { file, .. } => self.history.table.forget(Key::span(*file, 0..u64::MAX)),
            Event::Refused { proposal, .. } if proposal.action.tier() == FAST => {
                let geometry = self.history.geometry;
                for record in self.records_of(proposal).into_iter().filter(|record| !record.is_dirty) {
                    let held = record.held & !geometry.mask(record.key, &proposal.range);
                    self.history.put(Record {
                        held,
                        held_bytes: held.count_ones() * geometry.part_bytes() as u32,
                        ..record
                    });
                }
            }
            // What it left on a fast tier is learned again from a request, or from the pool's walk.
            Event::Refused { proposal, .. } if proposal.action != Action::Copy(pool.slowest()) => {
                self.release(proposal)
            }
            Event::Refused { proposal, .. } => {
                for record in self.records_of(proposal) {
                    self.history.put(Record { is_dirty: record.is_held(), ..record });
                }
            }
            Event::Resident { file, range, tiers, .. }
                if !self.planner.is_pending(file.id, range.clone()) =>
            {
                self.history.locate(file, range, *tiers, pool.slowest());
            }
            Event::Discarded { file, range, .. } => {
                self.history.recut(file);
                let cells = self.history.geometry.cells().covered(file, range);
                self.history.table.forget(Geometry::span(file.id, cells));
                self.history.locate(file, &(0..0), TierSet::EMPTY, pool.slowest());
            }
            _ => {}
        }
    }

    fn tick(&mut self, pool: &PoolView, proposals: &mut Proposals) {
        self.look_at(pool);
        // An SSD that was left over its capacity troubles nobody until requests come, or metadata grows.
        let used_bytes = pool.tier(FAST).used_bytes;
        let untouched_bytes = *self.untouched_bytes.get_or_insert(used_bytes);
        self.sharing.sample(pool);
        let has_grown =
            used_bytes > untouched_bytes + (pool.tier(FAST).capacity_bytes / 64).min(GROWTH_BYTES_MAX);
        if !self.has_served && !has_grown && self.sharing.offered_bytes(self.share_bytes(FAST), pool) == 0 {
            return;
        }
        let mut plan = self.planner.plan(pool);
        for tier in (0..pool.slowest().0).rev().map(Tier) {
            self.make_room(tier, 0, f64::INFINITY, pool, &mut plan);
        }
        self.clean(pool, &mut plan);
        self.drop_second_copies(pool, &mut plan);
        self.planner.submit(plan, proposals);
    }

    fn heat(&self, file: FileId) -> Option<f64> {
        let records = self.history.table.range(Key::span(file, 0..u64::MAX));
        records
            .filter(|record| record.last != Last::Approached)
            .map(|record| record.uses.into())
            .reduce(|a, b| a + b)
    }

    fn gauges(&self, _pool: &PoolView) -> Vec<(&'static str, f64)> {
        vec![
            ("dirty_bytes", self.history.table.held_bytes(shelves(FAST, true)) as f64),
            ("written_today_bytes", self.wear.today.written_bytes as f64),
        ]
    }

    fn save(&self) -> Vec<u8> {
        Saved::encode(&self.history, self.wear.today)
    }

    fn restore(&mut self, saved: &[u8]) {
        self.restored = Saved::decode(saved);
        self.wear.today = self.restored.as_ref().map_or(self.wear.today, |saved| saved.today);
    }
}
