//! The proposals that wait for the mover, and what they are expected to do to each tier.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::Mutex;

use super::Policies;
use crate::catalog::PolicyId;
use crate::index::ranges::{blocks_of, byte_count};
use crate::plugin::{Action, Event, FileView, PoolView, Proposal, Proposals, Refusal, TIERS_MAX};
use crate::report::MoveStatus;

/// Ranges that are looked at to estimate a proposal.
const ESTIMATED_SPANS_MAX: usize = 1024;

pub(crate) struct Queued {
    pub(crate) policy: PolicyId,
    pub(crate) proposal: Proposal,
    /// What it is still expected to add to each tier, or if negative to take away.
    flow: [i64; TIERS_MAX],
}

impl Queued {
    /// What it has yet to bring to the tier that it names.
    pub(crate) fn incoming_bytes(&self) -> u64 {
        self.flow[self.proposal.action.tier().index()].max(0).unsigned_abs()
    }
}

#[derive(Default)]
pub(crate) struct Queue {
    waiting: Mutex<VecDeque<Queued>>,
    /// Those that wait, and the one under way.
    length: AtomicUsize,
    incoming_bytes: [AtomicU64; TIERS_MAX],
    outgoing_bytes: [AtomicU64; TIERS_MAX],
    done: AtomicU64,
    refused: AtomicU64,
}

impl Queue {
    pub(super) fn describe(&self, view: &mut PoolView) {
        view.queued = self.length.load(Relaxed);
        for (rank, tier) in view.tiers.iter_mut().enumerate() {
            tier.incoming_bytes = self.incoming_bytes[rank].load(Relaxed);
            tier.outgoing_bytes = self.outgoing_bytes[rank].load(Relaxed);
        }
    }

    /// The counts of proposals.
    pub(crate) fn status(&self) -> MoveStatus {
        let (done, refused) = (self.done.load(Relaxed), self.refused.load(Relaxed));
        MoveStatus { queued: self.length.load(Relaxed) as u64, done, refused, ..MoveStatus::default() }
    }

    /// The next proposal, which counts as queued until it is [concluded](Policies::conclude).
    pub(crate) fn take(&self) -> Option<Queued> {
        self.waiting.lock().pop_front()
    }

    fn expected(&self, rank: usize, flow: i64) -> &AtomicU64 {
        if flow > 0 { &self.incoming_bytes[rank] } else { &self.outgoing_bytes[rank] }
    }

    /// Takes up to `bytes` out of what a proposal is expected to do.
    pub(crate) fn settle(&self, queued: &mut Queued, bytes: u64) {
        for (rank, flow) in queued.flow.iter_mut().enumerate().filter(|(_, flow)| **flow != 0) {
            let settled = flow.unsigned_abs().min(bytes);
            self.expected(rank, *flow).fetch_sub(settled, Relaxed);
            *flow -= flow.signum() * settled as i64;
        }
    }
}

impl Policies {
    /// Queues a proposal. Reads only the index, so the caller may hold any file's lock.
    pub(super) fn submit(&self, policy: PolicyId, proposal: &Proposal) -> Result<(), Refusal> {
        let queue = &self.queue;
        let flow = self.estimate(proposal).inspect_err(|_| _ = queue.refused.fetch_add(1, Relaxed))?;
        for (rank, &flow) in flow.iter().enumerate() {
            queue.expected(rank, flow).fetch_add(flow.unsigned_abs(), Relaxed);
        }
        queue.length.fetch_add(1, Relaxed);
        queue.waiting.lock().push_back(Queued { policy, proposal: proposal.clone(), flow });
        Ok(())
    }

    fn estimate(&self, Proposal { file, range, action, .. }: &Proposal) -> Result<[i64; TIERS_MAX], Refusal> {
        if range.is_empty() || action.tier() > self.roster.slowest() {
            return Err(Refusal::Nonsense);
        } else if self.queue.length.load(Relaxed) >= Proposals::QUEUED_MAX {
            return Err(Refusal::Busy);
        }
        let volume = self.volumes.get(file.volume).map_err(|_| Refusal::Gone)?;
        let record = volume.index.record(file.number).map_err(|_| Refusal::Failed)?.ok_or(Refusal::Gone)?;
        let spans = volume.index.spans(file.number, blocks_of(range), ESTIMATED_SPANS_MAX);
        let mut flow = [0; TIERS_MAX];
        for span in spans.map_err(|_| Refusal::Failed)? {
            let (held, bytes) = (record.tiers(span.holding.current()), byte_count(&span.blocks) as i64);
            if !held.is_empty() && !held.contains(action.tier()) {
                flow[action.tier().index()] += bytes;
            }
            for tier in held.without(action.tier()).iter().filter(|_| matches!(action, Action::Move(_))) {
                flow[tier.index()] -= bytes;
            }
        }
        Ok(flow)
    }

    /// Tells a policy how its proposal ended.
    pub(crate) fn conclude(&self, mut queued: Queued, outcome: Result<FileView, Refusal>, copied_bytes: u64) {
        self.queue.settle(&mut queued, u64::MAX);
        self.queue.length.fetch_sub(1, Relaxed);
        if outcome.is_ok() { &self.queue.done } else { &self.queue.refused }.fetch_add(1, Relaxed);
        let event = match outcome {
            Ok(file) => Event::done(queued.proposal, file, copied_bytes),
            Err(why) => Event::refused(queued.proposal, why),
        };
        self.notify(queued.policy, &event);
    }
}
