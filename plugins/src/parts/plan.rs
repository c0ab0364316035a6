//! Turning decisions into proposals: counted against the room, merged, ordered, and not repeated.

use std::ops::Range;
use std::time::Duration;

use loris_logical::plugin::{
    Action, Event, FileId, PoolView, Proposal, Proposals, Refusal, TIERS_MAX, Tier, TierView,
};
use rangemap::RangeSet;

use super::Key;

/// Leaves room in the mover's queue for other policies on the same pool.
const QUEUED_MAX: usize = Proposals::QUEUED_MAX / 2;
const PAUSE_MIN: Duration = Duration::from_millis(250);
const PAUSE_MAX: Duration = Duration::from_secs(3600);

/// A pause that doubles for as long as the mover keeps refusing.
#[derive(Debug, Default)]
struct Backoff {
    until: Duration,
    pause: Duration,
}

impl Backoff {
    fn refused(&mut self, now: Duration) {
        // The rest of a batch is refused for the same reason, and does not count again.
        if now >= self.until {
            self.pause = (self.pause * 2).clamp(PAUSE_MIN, PAUSE_MAX);
            self.until = now + self.pause;
        }
    }
}

/// Remembers what the mover has yet to do for a policy, and when it last refused.
#[derive(Debug, Default)]
pub(crate) struct Planner {
    pending: RangeSet<Key>,
    up: Backoff,
    down: Backoff,
}

impl Planner {
    /// Starts the plan of one call.
    pub(crate) fn plan(&self, pool: &PoolView) -> Plan {
        let room = |tier: TierView| tier.capacity_bytes as i64 - tier.expected_bytes() as i64;
        Plan {
            room_bytes: std::array::from_fn(|index| room(pool.tier(Tier(index as u8)))),
            slowest: pool.slowest(),
            slots: QUEUED_MAX.saturating_sub(pool.queued),
            is_up_paused: pool.now < self.up.until,
            is_down_paused: pool.now < self.down.until,
            proposals: Vec::new(),
        }
    }

    /// Whether some of `range` is in the mover's queue.
    pub(crate) fn is_pending(&self, file: FileId, range: Range<u64>) -> bool {
        self.pending.overlaps(&Key::span(file, range))
    }

    /// Hands a plan to the mover: slower tiers first, since that makes room, and each in disk order.
    pub(crate) fn submit(&mut self, mut plan: Plan, proposals: &mut Proposals) {
        plan.proposals
            .sort_by_key(|next| (std::cmp::Reverse(next.action.tier()), next.file, next.range.start));
        plan.proposals.dedup_by(|next, last| {
            let joins =
                (last.file, last.action, last.range.end) == (next.file, next.action, next.range.start);
            if joins {
                last.range.end = next.range.end;
            }
            joins
        });
        for proposal in plan.proposals {
            self.pending.insert(Key::span(proposal.file, proposal.range.clone()));
            proposals.push(proposal);
        }
    }

    /// Takes note of the end of a proposal.
    pub(crate) fn notice(&mut self, event: &Event, pool: &PoolView) {
        let (Event::Done { proposal, .. } | Event::Refused { proposal, .. }) = event else { return };
        if !proposal.range.is_empty() {
            self.pending.remove(Key::span(proposal.file, proposal.range.clone()));
        }
        let backoff = if proposal.action.tier() == Tier::FASTEST { &mut self.up } else { &mut self.down };
        match event {
            Event::Refused { why: Refusal::Gone | Refusal::Pinned, .. } => {}
            Event::Refused { .. } => backoff.refused(pool.now),
            _ => backoff.pause = Duration::ZERO,
        }
    }
}

/// The proposals of one call, and the room that each tier will have after them.
#[derive(Debug)]
pub(crate) struct Plan {
    room_bytes: [i64; TIERS_MAX],
    slowest: Tier,
    slots: usize,
    is_up_paused: bool,
    is_down_paused: bool,
    proposals: Vec<Proposal>,
}

impl Plan {
    /// Negative for a tier over its capacity.
    pub(crate) fn room_bytes(&self, tier: Tier) -> i64 {
        self.room_bytes.get(tier.index()).copied().unwrap_or(0)
    }

    pub(crate) fn fits(&self, tier: Tier, bytes: u64) -> bool {
        i128::from(self.room_bytes(tier)) >= i128::from(bytes)
    }

    pub(crate) fn slowest(&self) -> Tier {
        self.slowest
    }

    /// Whether to propose more for the fastest tier. Half of the queue is kept for making room.
    pub(crate) fn may_raise(&self) -> bool {
        !self.is_up_paused && self.proposals.len() + QUEUED_MAX / 2 < self.slots
    }

    /// Whether to propose more for a slower tier.
    pub(crate) fn may_lower(&self) -> bool {
        !self.is_down_paused && self.proposals.len() < self.slots
    }

    /// The first tier below `tier` with room for `bytes`.
    pub(crate) fn below(&self, tier: Tier, bytes: u64) -> Option<Tier> {
        (tier.0 + 1..=self.slowest.0).map(Tier).find(|&lower| self.fits(lower, bytes))
    }

    /// Adds a proposal that brings `bytes` to its tier, and takes as much from `source`.
    pub(crate) fn push(&mut self, proposal: Proposal, bytes: u64, source: Option<Tier>) {
        let bytes = i64::try_from(bytes).unwrap_or(i64::MAX);
        self.count(proposal.action.tier(), -bytes);
        if let Some(source) = source {
            self.count(source, bytes);
        }
        if !proposal.range.is_empty() {
            self.proposals.push(proposal);
        }
    }

    /// Gives up a copy on `tier` of data that the slowest tier should have already.
    pub(crate) fn drop_copy(&mut self, file: FileId, range: Range<u64>, bytes: u64, tier: Tier) {
        self.count(tier, i64::try_from(bytes).unwrap_or(i64::MAX));
        self.push(Proposal::new(file, Action::Move(self.slowest), "cold").within(range), 0, None);
    }

    fn count(&mut self, tier: Tier, bytes: i64) {
        if let Some(room) = self.room_bytes.get_mut(tier.index()) {
            *room = room.saturating_add(bytes);
        }
    }
}
