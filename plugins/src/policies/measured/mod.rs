//! Measurement-driven migration: the tiers are peers, and each chunk goes where it is served fastest.
//!
//! A chunk counts its reads and writes. After a minimum of them it is a candidate if they cost more
//! than `1 + delta` times as much where it is as on another tier. Tokens pace the moves, and the most
//! active candidate goes first. Cold chunks make room by going to the largest tier. Requests longer
//! than a chunk move nothing, so that they keep the gain of striping.

mod latency;

use std::time::Duration;

use latency::Latencies;
use loris_logical::plugin::{
    Access, AccessKind, Action, Destination, Event, FileId, Parameter, Plugin, Policy, PoolView, Proposal,
    Proposals, Setup, SpecError, Tier, Write,
};

use super::stripe::{striped, with_room};
use crate::parts::{Entry, Grain, Key, Ledger, Plan, Planner};

const CHUNK: Parameter<u64> = Parameter::chunk("chunk", "64K", "the unit of counting and of moving");
const DELTA: Parameter<f64> =
    Parameter::number("delta", "1", "move when the cost here is over 1 + delta times the cost there");
const ACCESSES: Parameter<u32> =
    Parameter::count("accesses", "4", "the requests that a chunk needs before it moves");
const TOKENS: Parameter<u32> = Parameter::count("tokens", "50", "the most chunks to move in a second");
const ALLOCATION: Parameter<String> =
    Parameter::choice("allocation", &["striped", "flash-first", "disk-first"], "where new data goes");

const FAST: Tier = Tier::FASTEST;
const CANDIDATES_BYTES_MAX: u64 = 256 << 10;
const ELSEWHERE: u8 = 0;
const ON_FAST: u8 = 1;

pub(super) fn plugin() -> Plugin<dyn Policy> {
    Plugin::policy("measured", "chunks go to the tier where their measured latency is lowest", Measured::new)
        .with(&CHUNK)
        .with(&DELTA)
        .with(&ACCESSES)
        .with(&TOKENS)
        .with(&ALLOCATION)
}

/// A chunk's requests since it last moved, and the tier that served the latest.
#[derive(Clone, Copy, Debug, Default)]
struct Counters {
    reads: u8,
    writes: u8,
    tier: u8,
}

impl Counters {
    fn count(&mut self, kind: AccessKind) {
        if self.reads.max(self.writes) == u8::MAX {
            (self.reads, self.writes) = (self.reads / 2, self.writes / 2);
        }
        *(if kind == AccessKind::Read { &mut self.reads } else { &mut self.writes }) += 1;
    }

    fn requests(self) -> u32 {
        u32::from(self.reads) + u32::from(self.writes)
    }
}

struct Measured {
    grain: Grain,
    delta: f64,
    accesses_min: u32,
    tokens_per_s: f64,
    /// The tier that new data starts from, or `None` to stripe it.
    allocation: Option<fn(&PoolView) -> Tier>,
    latencies: Latencies,
    chunks: Ledger<Counters>,
    /// Ranked by their requests.
    candidates: Ledger,
    tokens: f64,
    tokens_at: Duration,
    planner: Planner,
}

impl Measured {
    fn new(setup: &Setup) -> Result<Self, SpecError> {
        let bytes_max = setup.context().statistics_bytes_max;
        let candidates_bytes = CANDIDATES_BYTES_MAX.min(bytes_max / 8);
        let accesses_min = setup.get(&ACCESSES)?;
        if accesses_min > u32::from(u8::MAX) {
            return Err(SpecError::Invalid(
                "accesses is at most 255, since a chunk's counters are bytes".into(),
            ));
        }
        Ok(Self {
            grain: Grain::new(Some(setup.get(&CHUNK)?)),
            delta: setup.get(&DELTA)?,
            accesses_min,
            tokens_per_s: setup.get(&TOKENS)?.into(),
            allocation: match setup.get(&ALLOCATION)?.as_str() {
                "flash-first" => Some(|pool| with_room(FAST, pool)),
                "disk-first" => Some(PoolView::slowest),
                _ => None,
            },
            latencies: Latencies::default(),
            chunks: Ledger::new(1, 1, bytes_max - candidates_bytes),
            candidates: Ledger::new(1, 0, candidates_bytes),
            tokens: 0.0,
            tokens_at: Duration::ZERO,
            planner: Planner::default(),
        })
    }

    fn better_tier(&self, counters: Counters, pool: &PoolView) -> Option<Tier> {
        let cost = |tier: Tier| self.latencies.cost(tier, counters.reads, counters.writes);
        let best = (0..=pool.slowest().0).map(Tier).min_by(|a, b| cost(*a).total_cmp(&cost(*b)))?;
        let pays = cost(Tier(counters.tier)) > (1.0 + self.delta) * cost(best);
        (pays && counters.requests() >= self.accesses_min).then_some(best)
    }

    /// Records that a chunk is on `tier`, with no requests there so far.
    fn settle(&mut self, key: Key, bytes: u64, tier: Tier) {
        let list = if tier == FAST { ON_FAST } else { ELSEWHERE };
        self.chunks
            .put(key, Entry::new(list, bytes).holding(Counters { tier: tier.0, ..Counters::default() }));
    }

    fn migrate(&mut self, key: Key, entry: Entry<Counters>, to: Tier, reason: &'static str, plan: &mut Plan) {
        let proposal = Proposal::new(key.file(), Action::Move(to), reason).within(self.grain.range(key.at));
        plan.push(
            proposal,
            entry.bytes,
            Some(if entry.list == ON_FAST { FAST } else { Tier(entry.value.tier) }),
        );
        self.settle(key, entry.bytes, to);
    }

    fn make_room(&mut self, bytes: u64, pool: &PoolView, plan: &mut Plan) {
        let largest = (1..=pool.slowest().0).map(Tier).max_by_key(|&tier| pool.tier(tier).capacity_bytes);
        while !plan.fits(FAST, bytes)
            && plan.may_lower()
            && let Some((key, entry)) = self.chunks.lowest(ON_FAST)
            && let Some(to) = largest.filter(|&tier| plan.fits(tier, entry.bytes))
        {
            self.migrate(key, entry, to, "cold", plan);
        }
    }

    fn spend_tokens(&mut self, pool: &PoolView, proposals: &mut Proposals) {
        let elapsed = pool.now.saturating_sub(self.tokens_at);
        self.tokens_at += elapsed;
        self.tokens = (self.tokens + elapsed.as_secs_f64() * self.tokens_per_s).min(self.tokens_per_s);
        let mut plan = self.planner.plan(pool);
        self.make_room(0, pool, &mut plan);
        while self.tokens >= 1.0 && plan.may_raise() && plan.may_lower() {
            let Some((key, _)) = self.candidates.highest(0) else { break };
            self.candidates.remove(key);
            let Some(entry) = self.chunks.get(key) else { continue };
            let Some(to) = self.better_tier(entry.value, pool) else { continue };
            if to == FAST {
                self.make_room(entry.bytes, pool, &mut plan);
            }
            if plan.fits(to, entry.bytes) {
                self.migrate(key, entry, to, "served faster here", &mut plan);
                self.tokens -= 1.0;
            }
        }
        self.planner.submit(plan, proposals);
    }
}

impl Policy for Measured {
    fn place(&mut self, write: &Write, pool: &PoolView) -> Destination {
        if let Some(tier) = write.held.fastest() {
            return Destination::on(tier);
        }
        let known =
            |index| self.chunks.get(Key::new(write.file.id, index)).map(|entry| Tier(entry.value.tier));
        match (self.grain.run(&write.range, known), self.allocation) {
            ((Some(tier), bytes), _) => Destination::on(tier).first(bytes),
            ((None, bytes), Some(start)) => Destination::on(start(pool)).first(bytes),
            ((None, bytes), None) => {
                let destination = striped(self.grain, write, pool);
                destination.first(destination.bytes.min(bytes))
            }
        }
    }

    fn observe(&mut self, access: &Access, pool: &PoolView, proposals: &mut Proposals) {
        self.latencies.update(pool);
        let is_long = access.range.end - access.range.start > self.grain.bytes();
        for index in self.grain.touched(&access.range) {
            let Some(tier) = self.grain.holders(access, index).filter_map(|tiers| tiers.fastest()).max()
            else {
                continue;
            };
            if self.planner.is_pending(access.file.id, self.grain.range(index)) {
                continue;
            }
            let key = Key::new(access.file.id, index);
            let mut counters = self.chunks.get(key).unwrap_or_default().value;
            counters.tier = tier.0;
            counters.count(access.kind);
            let list = if self.grain.hit_and_miss(access, index).0 { ON_FAST } else { ELSEWHERE };
            self.chunks
                .put(key, Entry::new(list, self.grain.unit_bytes(&access.file, index)).holding(counters));
            if !is_long && self.better_tier(counters, pool).is_some() {
                self.candidates.put(key, Entry::new(0, 0).scored(counters.requests().into()));
            }
        }
        self.spend_tokens(pool, proposals);
    }

    fn notice(&mut self, event: &Event, pool: &PoolView) {
        self.planner.notice(event, pool);
        match event {
            Event::Resident { file, range, tiers, .. } if tiers.contains(FAST) => {
                for index in self.grain.touched_in(file, range) {
                    let key = Key::new(file.id, index);
                    if !self.chunks.is_resident(key)
                        && !self.planner.is_pending(file.id, self.grain.range(index))
                    {
                        self.settle(key, self.grain.unit_bytes(file, index), FAST);
                    }
                }
            }
            Event::Done { proposal, file, .. } => {
                for index in self.grain.touched_in(file, &proposal.range) {
                    self.settle(
                        Key::new(file.id, index),
                        self.grain.unit_bytes(file, index),
                        proposal.action.tier(),
                    );
                }
            }
            Event::Refused { proposal, .. } => {
                self.chunks.forget(proposal.file, self.grain.touched(&proposal.range))
            }
            Event::Discarded { file, range, .. } => {
                self.chunks.forget(file.id, self.grain.covered(file, range))
            }
            Event::Gone { file, .. } => self.chunks.forget(*file, 0..u64::MAX),
            _ => {}
        }
    }

    fn tick(&mut self, pool: &PoolView, proposals: &mut Proposals) {
        self.latencies.update(pool);
        self.spend_tokens(pool, proposals);
    }

    fn heat(&self, file: FileId) -> Option<f64> {
        self.chunks
            .within(file, 0..u64::MAX)
            .map(|(_, entry)| entry.value.requests().into())
            .reduce(|a, b| a + b)
    }
}
