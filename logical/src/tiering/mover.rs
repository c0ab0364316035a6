//! The queue of proposals, and the checks that each must pass.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use loris_interface::{BLOCK_BYTES, Error, FileId, FileType, Progress, Result};
use parking_lot::Mutex;

use super::catalog::PolicyId;
use super::{Goal, Move};
use crate::index::ranges::{ALL_BLOCKS, blocks_of, byte_count};
use crate::plugin::{Action, Event, PoolView, Proposal, Proposals, Refusal, TIERS_MAX, Tier};
use crate::{MoveStatus, Pool, PoolError};

const TICK: Duration = Duration::from_millis(250);
/// A disk counts as busy for this long after a request, and the mover then rests this many times as
/// long as it has just used it.
pub(super) const BUSY_FOR: Duration = Duration::from_secs(1);
const REST_FACTOR: f64 = 4.0;
/// Ranges that are looked at to estimate a proposal.
const ESTIMATED_SPANS_MAX: usize = 1024;
/// Proposals that need no copying are taken this many to a step.
const FREE_MOVES_MAX: usize = 64;

/// What one call of [`Pool::move_step`] did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Moved {
    /// The offset to go on from, unless the file is done.
    pub next: Option<u64>,
    /// The bytes that were copied.
    pub copied_bytes: u64,
}

/// How long background work waits for space that checkpoints are to free.
#[derive(Clone, Copy, Default)]
pub(crate) struct Patience {
    since_checkpoint: Option<u64>,
}

impl Patience {
    /// After `NoSpace`: whether a checkpoint is on its way, and few have come and gone in vain.
    pub(crate) fn lasts(&mut self, pool: &Pool) -> bool {
        let (open, committed) =
            (pool.flags.open_number.load(SeqCst), pool.flags.committed_number.load(SeqCst));
        pool.flags.awaited.load(SeqCst) && committed < *self.since_checkpoint.get_or_insert(open) + 3
    }
}

struct Queued {
    policy: PolicyId,
    proposal: Proposal,
    rest: Range<u64>,
    copied_bytes: u64,
    /// It has changed some placement.
    moved: bool,
    /// Some block could not be read.
    incomplete: bool,
    patience: Patience,
    /// What it is still expected to add to each tier, or if negative to take away.
    flow: [i64; TIERS_MAX],
}

#[derive(Default)]
struct Driver {
    current: Option<Queued>,
    ticked_at: Option<Duration>,
    /// Something has been carried out since the last tick.
    worked: bool,
    /// When the cap on bandwidth allows the next copy.
    not_before: Duration,
}

#[derive(Default)]
pub(super) struct Queue {
    waiting: Mutex<VecDeque<Queued>>,
    driver: Mutex<Driver>,
    length: AtomicUsize,
    incoming_bytes: [AtomicU64; TIERS_MAX],
    outgoing_bytes: [AtomicU64; TIERS_MAX],
    paused: AtomicBool,
    done: AtomicU64,
    refused: AtomicU64,
    promoted_bytes: AtomicU64,
    demoted_bytes: AtomicU64,
}

impl Queue {
    pub(super) fn describe(&self, view: &mut PoolView) {
        view.queued = self.length.load(Relaxed);
        for (rank, tier) in view.tiers.iter_mut().enumerate() {
            tier.incoming_bytes = self.incoming_bytes[rank].load(Relaxed);
            tier.outgoing_bytes = self.outgoing_bytes[rank].load(Relaxed);
        }
    }

    pub(super) fn count_copy(&self, upwards: bool, bytes: u64) {
        if upwards { &self.promoted_bytes } else { &self.demoted_bytes }.fetch_add(bytes, Relaxed);
    }

    fn expected(&self, rank: usize, flow: i64) -> &AtomicU64 {
        if flow > 0 { &self.incoming_bytes[rank] } else { &self.outgoing_bytes[rank] }
    }

    /// Takes up to `bytes` out of what a proposal is expected to do.
    fn settle(&self, queued: &mut Queued, bytes: u64) {
        for (rank, flow) in queued.flow.iter_mut().enumerate().filter(|(_, flow)| **flow != 0) {
            let settled = flow.unsigned_abs().min(bytes);
            self.expected(rank, *flow).fetch_sub(settled, Relaxed);
            *flow -= flow.signum() * settled as i64;
        }
    }
}

impl Pool {
    /// Queues a proposal. Reads only the index, so the caller may hold any file's lock.
    pub(super) fn submit(&self, policy: PolicyId, proposal: &Proposal) -> Result<(), Refusal> {
        let queue = &self.tiering.queue;
        let flow = self.estimate(proposal).inspect_err(|_| _ = queue.refused.fetch_add(1, Relaxed))?;
        for (rank, &flow) in flow.iter().enumerate() {
            queue.expected(rank, flow).fetch_add(flow.unsigned_abs(), Relaxed);
        }
        queue.length.fetch_add(1, Relaxed);
        let (proposal, rest) = (proposal.clone(), blocks_of(&proposal.range));
        queue.waiting.lock().push_back(Queued {
            policy,
            proposal,
            rest,
            copied_bytes: 0,
            moved: false,
            incomplete: false,
            patience: Patience::default(),
            flow,
        });
        Ok(())
    }

    fn estimate(&self, Proposal { file, range, action, .. }: &Proposal) -> Result<[i64; TIERS_MAX], Refusal> {
        if range.is_empty() || action.tier() > self.slowest() {
            return Err(Refusal::Nonsense);
        } else if self.tiering.queue.length.load(Relaxed) >= Proposals::QUEUED_MAX {
            return Err(Refusal::Busy);
        }
        let volume = self.volume(file.volume).map_err(|_| Refusal::Gone)?;
        let record = volume.index.record(file.number).map_err(|_| Refusal::Failed)?.ok_or(Refusal::Gone)?;
        let mut flow = [0; TIERS_MAX];
        for span in volume
            .index
            .spans(file.number, blocks_of(range), ESTIMATED_SPANS_MAX)
            .map_err(|_| Refusal::Failed)?
        {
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

    /// One bounded step of the mover: about a mebibyte of copying, or a tick of the policies.
    pub fn step_mover(&self) -> Progress {
        let queue = &self.tiering.queue;
        let Some(mut driver) = queue.driver.try_lock().filter(|_| self.halted.get().is_none()) else {
            return Progress::Idle;
        };
        let now = self.options.clock.now();
        if queue.paused.load(Relaxed) {
            return Progress::Idle;
        }
        let ran_dry = driver.worked && queue.length.load(Relaxed) == 0;
        if ran_dry || driver.ticked_at.is_none_or(|at| now.saturating_sub(at) >= TICK) {
            (driver.ticked_at, driver.worked) = (Some(now), false);
            for policy in self.running_policies() {
                self.consult(policy, |policy, view, proposals| policy.tick(view, proposals));
            }
        }
        let mut progress = Progress::Idle;
        for _ in 0..FREE_MOVES_MAX {
            // A wait of more than a tick is left to whoever drives the steps.
            let wait = driver.not_before.saturating_sub(self.options.clock.now());
            let next =
                (wait <= TICK).then(|| driver.current.take().or_else(|| queue.waiting.lock().pop_front()));
            let Some(mut queued) = next.flatten() else { break };
            if !wait.is_zero() {
                self.options.clock.sleep(wait);
            }
            let target = queued.proposal.action.tier();
            let copied_before = queued.copied_bytes;
            let outcome = self.advance(&mut queued);
            let copied_bytes = queued.copied_bytes - copied_before;
            match outcome {
                Ok(Advance::Waiting) => {
                    driver.current = Some(queued);
                    break;
                }
                Ok(Advance::Partly) => driver.current = Some(queued),
                Ok(Advance::Done(file)) => {
                    driver.worked |= queued.moved;
                    self.conclude(queued, Ok(file));
                }
                Err(why) => self.conclude(queued, Err(why)),
            }
            progress = Progress::Worked;
            if copied_bytes > 0 {
                driver.not_before = self.options.clock.now() + self.rest_after(copied_bytes, target);
                break;
            }
        }
        progress
    }

    /// How long the mover pauses after a copy: for the cap on its bandwidth, and to leave a busy
    /// disk to its users when nobody waits for the room that the copy makes.
    fn rest_after(&self, copied_bytes: u64, target: Tier) -> Duration {
        let capped_s =
            self.options.move_bytes_per_s.map_or(0.0, |rate| copied_bytes as f64 / rate.max(1) as f64);
        let view = self.view();
        let tier = view.tier(target);
        let pressed = view.tiers[..target.index()]
            .iter()
            .any(|above| above.used_bytes > above.capacity_bytes || above.incoming_bytes > 0);
        let busy = tier.rotational && tier.idle < BUSY_FOR && !pressed;
        let device_s = copied_bytes as f64 * tier.stats.write_time.as_secs_f64()
            / tier.stats.written_bytes.max(1) as f64;
        Duration::from_secs_f64(capped_s.max(if busy { (REST_FACTOR * device_s).min(1.0) } else { 0.0 }))
    }

    fn advance(&self, queued: &mut Queued) -> Result<Advance, Refusal> {
        let (action, reason) = (queued.proposal.action, queued.proposal.reason);
        let file = self.file(queued.proposal.file).map_err(|_| Refusal::Gone)?;
        let view = |file: &crate::open_files::OpenFile| {
            let state = file.state.read();
            let record = state
                .record
                .as_ref()
                .filter(|record| record.file_type == FileType::Data)
                .ok_or(Refusal::Gone)?;
            match self.governor(file, record) {
                Some(policy) if policy == queued.policy => Ok(record.view(file.id)),
                Some(_) => Err(Refusal::Gone),
                None => Err(Refusal::Pinned),
            }
        };
        view(&file)?;
        let incoming_bytes = queued.flow[action.tier().index()].clamp(0, 1 << 20) as u64;
        if incoming_bytes > 0 && !self.tier_can_take(action.tier(), incoming_bytes) {
            return Err(Refusal::NoSpace);
        }
        let step = match self.relocate(&file, queued.rest.clone(), Move { goal: Goal::Place(action), reason })
        {
            Ok(step) => step,
            Err(Error::NoSpace) if queued.patience.lasts(self) => return Ok(Advance::Waiting),
            Err(Error::NoSpace) => return Err(Refusal::NoSpace),
            Err(Error::NoFile(_) | Error::NoVolume(_)) => return Err(Refusal::Gone),
            Err(_) => return Err(Refusal::Failed),
        };
        let outcome = step.next.map_or_else(|| view(&file).map(Advance::Done), |_| Ok(Advance::Partly));
        self.tiering.queue.settle(queued, step.copied_bytes + step.dropped_bytes);
        queued.copied_bytes += step.copied_bytes;
        queued.moved |= step.copied_bytes + step.dropped_bytes > 0;
        queued.incomplete |= step.unreadable;
        (queued.rest.start, queued.patience) = (step.next.unwrap_or(queued.rest.end), Patience::default());
        if step.next.is_none() && queued.incomplete { Err(Refusal::Failed) } else { outcome }
    }

    /// Policies may overshoot a tier's capacity by half its slack; the rest is for writes.
    fn tier_can_take(&self, tier: Tier, bytes: u64) -> bool {
        let members = self.members();
        let spaces = members.in_tier(tier).filter(|member| member.takes_data()).map(|member| member.space());
        let kept =
            |space: &crate::members::Room| if tier == members.slowest { 0 } else { space.slack_bytes() / 2 };
        spaces.map(|space| space.eventual_bytes().saturating_sub(kept(&space))).sum::<u64>() >= bytes
    }

    fn conclude(&self, mut queued: Queued, outcome: Result<crate::plugin::FileView, Refusal>) {
        let queue = &self.tiering.queue;
        queue.settle(&mut queued, u64::MAX);
        queue.length.fetch_sub(1, Relaxed);
        if outcome.is_ok() { &queue.done } else { &queue.refused }.fetch_add(1, Relaxed);
        let event = match outcome {
            Ok(file) => Event::done(queued.proposal, file, queued.copied_bytes),
            Err(why) => Event::refused(queued.proposal, why),
        };
        self.notify(queued.policy, &event);
    }

    /// Stops or resumes the moves that policies propose. Moves by hand and rebuilds go on.
    pub fn pause_moves(&self, paused: bool) {
        self.tiering.queue.paused.store(paused, Relaxed);
    }

    /// Moves about a mebibyte of `file`, from `offset` on, to `tier`; with `None`, to where its pin
    /// and redundancy want it. After `NoSpace`, a checkpoint and some background steps may help.
    pub fn move_step(&self, file: FileId, offset: u64, tier: Option<Tier>) -> Result<Moved, PoolError> {
        let file = self.file(file)?;
        let pin = self.inherited(&file)?.pin;
        if tier.is_some_and(|tier| tier > self.slowest()) {
            return Err(PoolError::Invalid("the pool has no tier of that rank"));
        } else if file.state.read().record()?.file_type == FileType::Metadata {
            return Ok(Moved::default());
        } else if pin.zip(tier).is_some_and(|(pin, tier)| pin != tier) {
            return Err(PoolError::Pinned);
        }
        let reason = if pin.is_some() {
            "pinned"
        } else if tier.is_some() {
            "moved by hand"
        } else {
            "converted"
        };
        let goal = tier.map_or(Goal::Conform, |tier| Goal::Place(Action::Move(tier)));
        let step =
            self.relocate_or_make_room(&file, offset / BLOCK_BYTES..ALL_BLOCKS.end, Move { goal, reason })?;
        if step.unreadable {
            return Err(Error::Lost { file: file.id, offset }.into());
        }
        let state = file.state.read();
        if let Some((tier, policy)) =
            tier.zip(self.governor(&file, state.record()?)).filter(|_| step.next.is_none())
        {
            let proposal = Proposal::new(file.id, Action::Move(tier), reason);
            self.notify(policy, &Event::done(proposal, state.record()?.view(file.id), step.copied_bytes));
        }
        Ok(Moved { next: step.next.map(|block| block * BLOCK_BYTES), copied_bytes: step.copied_bytes })
    }

    pub(crate) fn move_status(&self) -> MoveStatus {
        let queue = &self.tiering.queue;
        MoveStatus {
            queued: queue.length.load(Relaxed) as u64,
            done: queue.done.load(Relaxed),
            refused: queue.refused.load(Relaxed),
            promoted_bytes: queue.promoted_bytes.load(Relaxed),
            demoted_bytes: queue.demoted_bytes.load(Relaxed),
        }
    }
}

enum Advance {
    /// For space that the next checkpoint frees.
    Waiting,
    Partly,
    Done(crate::plugin::FileView),
}
