//! Hot Random Off-loading: the SSD gets the files that are used often, at random, and are small.
//!
//! A request extends the one before it if it has the same type, starts where that ended and comes
//! within half a second; every other one is random. A file's value is its requests times its random
//! requests over its size. When the pool is idle, or on a schedule, a greedy knapsack chooses the
//! SSD's contents by value, and only the difference moves.

use std::collections::VecDeque;
use std::time::Duration;

use loris_logical::plugin::{
    Access, AccessKind, Action, Destination, Event, FileId, FileView, Parameter, Plugin, Policy, PoolView,
    Proposal, Proposals, Setup, SpecError, Tier, Write,
};

use crate::parts::{Entry, Key, Ledger, Plan, Planner};

const INTERVAL: Parameter<Option<Duration>> =
    Parameter::time_or_off("interval", "1m", "choose the SSD's contents this often, even when busy");
const IDLE: Parameter<Option<Duration>> =
    Parameter::time_or_off("idle", "10s", "also choose them once the pool has been idle this long");

const FAST: Tier = Tier::FASTEST;
const SEQUENTIAL_GAP_MAX: Duration = Duration::from_millis(500);
/// The paper works a day at a time. Earlier days count for half each.
const DAY: Duration = Duration::from_secs(86_400);
const OUT: u8 = 0;
const IN: u8 = 1;

pub(super) fn plugin() -> Plugin<dyn Policy> {
    let summary = "small, hot, randomly used files move up when the pool is idle";
    Plugin::policy("hro", summary, |setup| Hro::new(setup, History::benefit)).with(&INTERVAL).with(&IDLE)
}

pub(super) fn frequency_only() -> Plugin<dyn Policy> {
    let summary = "hro that ranks files by their number of requests alone";
    let build = |setup: &Setup| Hro::new(setup, |history, _| history.requests.into());
    Plugin::policy("hro-frequency", summary, build).with(&INTERVAL).with(&IDLE)
}

#[derive(Clone, Copy, Debug, Default)]
struct History {
    requests: u32,
    random_requests: u32,
    last_kind: AccessKind,
    last_time: Duration,
    last_end: u64,
}

impl History {
    fn record(&mut self, access: &Access) {
        let extends = self.requests > 0
            && (access.kind, access.range.start) == (self.last_kind, self.last_end)
            && access.time.saturating_sub(self.last_time) < SEQUENTIAL_GAP_MAX;
        self.requests = self.requests.saturating_add(1);
        self.random_requests = self.random_requests.saturating_add((!extends).into());
        (self.last_kind, self.last_time, self.last_end) = (access.kind, access.time, access.range.end);
    }

    fn benefit(&self, bytes: u64) -> f64 {
        f64::from(self.requests) * f64::from(self.random_requests) / bytes.max(1) as f64
    }
}

struct Hro {
    value: fn(&History, u64) -> f64,
    interval: Option<Duration>,
    idle: Option<Duration>,
    files: Ledger<History>,
    planner: Planner,
    /// What the last choice still has to bring up, best first, and to send down, worst last.
    rising: VecDeque<Key>,
    sinking: Vec<Key>,
    chosen_at: Duration,
    aged_at: Duration,
    /// When the last request came, if the last choice did not see it.
    used_at: Option<Duration>,
}

impl Hro {
    fn new(setup: &Setup, value: fn(&History, u64) -> f64) -> Result<Self, SpecError> {
        Ok(Self {
            value,
            interval: setup.get(&INTERVAL)?,
            idle: setup.get(&IDLE)?,
            // The rest is for the lists that a choice makes.
            files: Ledger::new(1, 1, setup.context().statistics_bytes_max / 4 * 3),
            planner: Planner::default(),
            rising: VecDeque::new(),
            sinking: Vec::new(),
            chosen_at: Duration::ZERO,
            aged_at: Duration::ZERO,
            used_at: None,
        })
    }

    fn update(&mut self, file: &FileView, change: impl FnOnce(&mut History)) {
        let key = Key::new(file.id, 0);
        let mut entry = self.files.get(key).unwrap_or_default();
        change(&mut entry.value);
        if !self.planner.is_pending(file.id, 0..u64::MAX) {
            entry.list = if file.bytes_on(FAST) > 0 { IN } else { OUT };
        }
        self.store(key, entry.sized(file.data_bytes));
    }

    fn store(&mut self, key: Key, entry: Entry<History>) {
        // The bits of floats that are not negative sort as the floats do.
        self.files.put(key, entry.scored((self.value)(&entry.value, entry.bytes).to_bits()));
    }

    fn age(&mut self) {
        let keys: Vec<Key> =
            self.files.ranked(OUT).chain(self.files.ranked(IN)).map(|(key, _)| key).collect();
        for key in keys {
            let Some(mut entry) = self.files.get(key) else { continue };
            entry.value.requests /= 2;
            entry.value.random_requests /= 2;
            self.store(key, entry);
        }
    }

    /// The greedy knapsack, over the files that the budget lets it remember.
    fn choose(&mut self, pool: &PoolView) {
        let fast = pool.tier(FAST);
        let others_bytes = fast.expected_bytes().saturating_sub(self.files.bytes(IN));
        let mut left_bytes = fast.capacity_bytes.saturating_sub(others_bytes);
        let mut inside = self.files.ranked(IN).rev().peekable();
        let mut outside = self.files.ranked(OUT).rev().take_while(|(_, entry)| entry.score > 0).peekable();
        self.rising.clear();
        self.sinking.clear();
        // Of two equals the one on the SSD comes first, so that a tie moves nothing.
        while let Some((key, entry)) = inside
            .next_if(|(_, entry)| outside.peek().is_none_or(|(_, rival)| entry.score >= rival.score))
            .or_else(|| outside.next())
        {
            let fits = entry.bytes <= left_bytes;
            left_bytes -= if fits { entry.bytes } else { 0 };
            match (fits, entry.list) {
                (true, OUT) if entry.bytes > 0 => self.rising.push_back(key),
                (false, IN) => self.sinking.push(key),
                _ => {}
            }
        }
    }

    fn is_due(&self, now: Duration) -> bool {
        let has_passed =
            |time: Option<Duration>, since| time.is_some_and(|time| now.saturating_sub(since) >= time);
        self.used_at.is_some_and(|used_at| {
            has_passed(self.idle, used_at) || has_passed(self.interval, self.chosen_at)
        })
    }

    /// Sends down what the last choice left out, and more if the tier is still over its capacity.
    fn lower(&mut self, plan: &mut Plan) {
        while plan.may_lower() && plan.below(FAST, 1).is_some() {
            let worst = || self.files.lowest(IN).filter(|_| !plan.fits(FAST, 0)).map(|(key, _)| key);
            let Some(key) = self.sinking.pop().or_else(worst) else { break };
            let Some(entry) = self.files.get(key).filter(|entry| entry.list == IN) else { continue };
            let action = Action::Move(plan.below(FAST, entry.bytes).unwrap_or(plan.slowest()));
            plan.push(Proposal::new(key.file(), action, "of little value"), entry.bytes, Some(FAST));
            self.files.amend(key, entry.in_list(OUT));
        }
    }

    fn raise(&mut self, plan: &mut Plan) {
        while self.sinking.is_empty()
            && plan.may_raise()
            && let Some(key) = self.rising.pop_front()
        {
            if let Some(entry) =
                self.files.get(key).filter(|entry| entry.list == OUT && plan.fits(FAST, entry.bytes))
            {
                plan.push(Proposal::new(key.file(), Action::Move(FAST), "hot and random"), entry.bytes, None);
                self.files.amend(key, entry.in_list(IN));
            }
        }
    }
}

impl Policy for Hro {
    fn place(&mut self, write: &Write, pool: &PoolView) -> Destination {
        Destination::on(write.held.fastest().or(write.file.tiers().fastest()).unwrap_or(pool.slowest()))
    }

    fn observe(&mut self, access: &Access, pool: &PoolView, _proposals: &mut Proposals) {
        self.update(&access.file, |history| history.record(access));
        self.used_at = Some(pool.now);
    }

    fn notice(&mut self, event: &Event, pool: &PoolView) {
        self.planner.notice(event, pool);
        match event {
            // A copy that redundancy keeps on the SSD is not sent down again and again.
            Event::Done { proposal, file, .. }
                if proposal.action.tier() != FAST && file.bytes_on(FAST) > 0 => {}
            Event::Done { file, .. } | Event::Resident { file, .. } | Event::Discarded { file, .. } => {
                self.update(file, |_| {});
            }
            Event::Refused { proposal, .. } => self.files.forget(proposal.file, 0..1),
            Event::Gone { file, .. } => self.files.forget(*file, 0..1),
            _ => {}
        }
    }

    fn tick(&mut self, pool: &PoolView, proposals: &mut Proposals) {
        if self.is_due(pool.now) {
            self.choose(pool);
            (self.chosen_at, self.used_at) = (pool.now, None);
            if pool.now.saturating_sub(self.aged_at) >= DAY {
                self.aged_at = pool.now;
                self.age();
            }
        }
        let mut plan = self.planner.plan(pool);
        self.lower(&mut plan);
        self.raise(&mut plan);
        self.planner.submit(plan, proposals);
    }

    fn heat(&self, file: FileId) -> Option<f64> {
        self.files.get(Key::new(file, 0)).map(|entry| f64::from_bits(entry.score))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_type_at_the_same_end_within_half_a_second_extends_a_request() {
        use AccessKind::{Read, Write};
        let mut history = History::default();
        let requests = [(Read, 0, 0), (Read, 1, 499), (Write, 2, 500), (Write, 4, 501), (Write, 5, 1001)];
        let counts = requests.map(|(kind, block, time_ms)| {
            let mut access = Access::default();
            access.kind = kind;
            access.range = block * 4096..(block + 1) * 4096;
            access.time = Duration::from_millis(time_ms);
            history.record(&access);
            history.random_requests
        });
        assert_eq!(counts, [1, 1, 2, 3, 4]);
        assert_eq!(history.benefit(10), 5.0 * 4.0 / 10.0);
    }
}
