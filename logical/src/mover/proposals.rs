//! Carrying out what policies propose, at a pace that leaves the devices to their users.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use loris_interface::{Error, FileType, Progress};

use super::{BUSY_FOR, Goal, Move, Mover, Snapshots};
use crate::checkpoint::Patience;
use crate::index::ranges::blocks_of;
use crate::ledger::Depth;
use crate::plugin::{FileView, Refusal, Tier};
use crate::policies::Queued;

const TICK: Duration = Duration::from_millis(250);
/// After a copy to a busy disk, the mover rests this many times as long as it has just used it.
const REST_FACTOR: f64 = 4.0;
/// Proposals that need no copying are taken this many to a step.
const FREE_MOVES_MAX: usize = 64;

/// After so many proposals in a row that had no room, policies are not asked until something happens.
const VAIN_PROPOSALS_MAX: u32 = 64;

/// The proposal under way.
struct Current {
    queued: Queued,
    rest: Range<u64>,
    copied_bytes: u64,
    /// It has changed some placement.
    moved: bool,
    /// Some block could not be read.
    incomplete: bool,
    patience: Patience,
}

impl Current {
    fn new(queued: Queued) -> Self {
        let rest = blocks_of(&queued.proposal.range);
        Self { queued, rest, copied_bytes: 0, moved: false, incomplete: false, patience: Patience::default() }
    }
}

#[derive(Default)]
pub(super) struct Driver {
    current: Option<Current>,
    ticked_at: Option<Duration>,
    /// Something has been carried out since the last tick.
    worked: bool,
    /// When the cap on bandwidth allows the next copy.
    not_before: Duration,
    /// The proposals in a row that had no room, and the count of checkpoints and the time at the first.
    in_vain: Option<(u32, u64, Duration)>,
}

enum Advance {
    /// For space that the next checkpoint frees.
    Waiting,
    Partly,
    Done(FileView),
}

impl Mover {
    /// About a mebibyte of copying, or a tick of the policies.
    pub(crate) fn step(&self) -> Progress {
        let runs = self.checkpointer.halted().is_none() && !self.paused.load(Relaxed);
        let Some(mut driver) = self.driver.try_lock().filter(|_| runs) else { return Progress::Idle };
        let (now, queue) = (self.clock.now(), self.policies.queue());
        let ran_dry = driver.worked && queue.status().queued == 0;
        if ran_dry || driver.ticked_at.is_none_or(|at| now.saturating_sub(at) >= TICK) {
            (driver.ticked_at, driver.worked) = (Some(now), false);
            if !self.is_asking_in_vain(&mut driver) {
                self.policies.tick();
            }
        }
        let mut progress = Progress::Idle;
        for _ in 0..FREE_MOVES_MAX {
            // A wait of more than a tick is left to whoever drives the steps.
            let wait = driver.not_before.saturating_sub(self.clock.now());
            let next =
                (wait <= TICK).then(|| driver.current.take().or_else(|| queue.take().map(Current::new)));
            let Some(mut current) = next.flatten() else { break };
            if !wait.is_zero() {
                self.clock.sleep(wait);
            }
            let (target, copied_before) = (current.queued.proposal.action.tier(), current.copied_bytes);
            let outcome = self.advance(&mut current);
            let copied_bytes = current.copied_bytes - copied_before;
            match outcome {
                Ok(Advance::Waiting) => {
                    driver.current = Some(current);
                    break;
                }
                Ok(Advance::Partly) => driver.current = Some(current),
                Ok(Advance::Done(file)) => {
                    driver.worked |= current.moved;
                    driver.in_vain = driver.in_vain.filter(|_| !current.moved);
                    self.policies.conclude(current.queued, Ok(file), current.copied_bytes);
                }
                Err(why) => {
                    if why == Refusal::NoSpace {
                        driver.in_vain.get_or_insert((0, self.checkpointer.count(), now)).0 += 1;
                    }
                    self.policies.conclude(current.queued, Err(why), current.copied_bytes);
                }
            }
            progress = Progress::Worked;
            if copied_bytes > 0 {
                driver.not_before = self.clock.now() + self.rest_after(copied_bytes, target);
                break;
            }
        }
        progress
    }

    /// Whether the policies keep proposing what does not fit, in a pool that nobody is using.
    fn is_asking_in_vain(&self, driver: &mut Driver) -> bool {
        driver.in_vain = driver.in_vain.filter(|&(_, checkpoints, since)| {
            let (view, quiet) = (self.policies.view(), self.clock.now().saturating_sub(since));
            checkpoints == self.checkpointer.count()
                && view.tiers.iter().all(|tier| tier.idle + TICK >= quiet)
        });
        driver.in_vain.is_some_and(|(proposals, ..)| proposals >= VAIN_PROPOSALS_MAX)
    }

    /// How long the mover pauses after a copy: for the cap on its bandwidth, and to leave a busy
    /// disk to its users when nobody waits for the room that the copy makes.
    fn rest_after(&self, copied_bytes: u64, target: Tier) -> Duration {
        let capped_s = self.bytes_per_s.map_or(0.0, |rate| copied_bytes as f64 / rate.max(1) as f64);
        let view = self.policies.view();
        let tier = view.tier(target);
        let pressed = view.tiers[..target.index()]
            .iter()
            .any(|above| above.used_bytes > above.capacity_bytes || above.incoming_bytes > 0);
        let busy = tier.rotational && tier.idle < BUSY_FOR && !pressed;
        let device_s = copied_bytes as f64 * tier.stats.write_time.as_secs_f64()
            / tier.stats.written_bytes.max(1) as f64;
        Duration::from_secs_f64(capped_s.max(if busy { (REST_FACTOR * device_s).min(1.0) } else { 0.0 }))
    }

    fn advance(&self, current: &mut Current) -> Result<Advance, Refusal> {
        let (policy, action, reason) =
            (current.queued.policy, current.queued.proposal.action, current.queued.proposal.reason);
        let file = self.volumes.file(current.queued.proposal.file).map_err(|_| Refusal::Gone)?;
        let view = || {
            let state = file.state.read();
            let record = state
                .record
                .as_ref()
                .filter(|record| record.file_type == FileType::Data)
                .ok_or(Refusal::Gone)?;
            match self.policies.governor(&file, record) {
                Some(governor) if governor == policy => Ok(record.view(file.id)),
                Some(_) => Err(Refusal::Gone),
                None => Err(Refusal::Pinned),
            }
        };
        view()?;
        let incoming_bytes = current.queued.incoming_bytes().min(1 << 20);
        if incoming_bytes > 0 && !self.ledger.tier_can_take(action.tier(), incoming_bytes) {
            return Err(Refusal::NoSpace);
        }
        let request = Move {
            goal: Goal::Place(action),
            reason,
            depth: Depth::Growth,
            snapshots: Snapshots::TakenAlong,
        };
        let step = match self.relocate(&file, current.rest.clone(), request) {
            Ok(step) => step,
            Err(Error::NoSpace) if current.patience.lasts(&self.checkpointer) => return Ok(Advance::Waiting),
            Err(Error::NoSpace) => return Err(Refusal::NoSpace),
            Err(Error::NoFile(_) | Error::NoVolume(_)) => return Err(Refusal::Gone),
            Err(_) => return Err(Refusal::Failed),
        };
        let outcome = step.next.map_or_else(|| view().map(Advance::Done), |_| Ok(Advance::Partly));
        self.policies.queue().settle(&mut current.queued, step.copied_bytes + step.dropped_bytes);
        current.copied_bytes += step.copied_bytes;
        current.moved |= step.copied_bytes + step.dropped_bytes > 0;
        current.incomplete |= step.unreadable;
        (current.rest.start, current.patience) = (step.next.unwrap_or(current.rest.end), Patience::default());
        if step.next.is_none() && current.incomplete { Err(Refusal::Failed) } else { outcome }
    }
}
