//! The background work that makes every file what its settings and the devices call for.
//!
//! It converts redundancy, honours pins, and drains and rebuilds devices. The counts of placements
//! say which volumes need a *pass* over their files, and each volume's record says how far its pass
//! has come. Snapshots are not changed file by file where they can *follow* their source all at once.

mod attempts;
mod candidates;
mod conform;
mod departure;
mod follow;
mod pass;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use attempts::Attempts;
use conform::{Conformer, Cursor, Outcome};
use follow::{Follow, Follower};
use loris_interface::{Clock, FileNumber, Progress, Result, VolumeId};
use parking_lot::Mutex;
use pass::Pass;

use super::{Devices, Replicas, Walk};
use crate::base::Base;
use crate::catalog::CatalogStore;
use crate::checkpoint::Checkpointer;
use crate::data::Data;
use crate::members::Roster;
use crate::mover::{Mover, Snapshots};
use crate::report::{DeviceState, JobStatus};
use crate::sweep_queue::SweepQueue;
use crate::volumes::{SweepState, Volume, Volumes};

/// From this many snapshots that need a pass, having them follow one another is cheaper.
const FOLLOWERS_MIN: usize = 3;
/// Snapshots follow a user's moves once those have paused for this long.
const MOVES_PAUSE: Duration = Duration::from_millis(500);
/// One round may have begun before a request, and the next may only finish the pass of an earlier mount.
const ROUNDS_TO_SERVE: u64 = 3;

enum Job {
    Pass(Pass),
    Follow(Box<Follow>),
}

#[derive(Default)]
struct Driver {
    job: Option<Job>,
    /// Volumes take turns in order of id, so that none holds up the rest.
    next_volume: VolumeId,
    /// The queued file being worked on.
    single: Option<Cursor>,
}

pub(crate) struct Sweep {
    clock: Arc<dyn Clock>,
    roster: Arc<Roster>,
    checkpointer: Arc<Checkpointer>,
    catalog: Arc<CatalogStore>,
    volumes: Arc<Volumes>,
    queue: Arc<SweepQueue>,
    mover: Arc<Mover>,
    replicas: Arc<Replicas>,
    devices: Arc<Devices>,
    attempts: Attempts,
    conformer: Conformer,
    follower: Follower,
    driver: Mutex<Driver>,
    /// It has done some work since it was last at rest.
    is_awake: AtomicBool,
    /// How often the turn has come back to the first volume that needs it.
    rounds: AtomicU64,
}

impl Sweep {
    pub(crate) fn new(
        base: &Base,
        data: Arc<Data>,
        mover: Arc<Mover>,
        replicas: Arc<Replicas>,
        devices: Arc<Devices>,
    ) -> Self {
        let Base { clock, roster, checkpointer, catalog, volumes, sweep_queue: queue, .. } = base.clone();
        Self {
            attempts: Attempts::new(base),
            conformer: Conformer::new(base, mover.clone(), replicas.clone()),
            follower: Follower::new(base, data, mover.clone()),
            clock,
            roster,
            checkpointer,
            catalog,
            volumes,
            queue,
            mover,
            replicas,
            devices,
            driver: Mutex::default(),
            is_awake: false.into(),
            rounds: 0.into(),
        }
    }

    pub(crate) fn is_awake(&self) -> bool {
        self.is_awake.load(SeqCst)
    }

    pub(crate) fn is_pending(&self) -> bool {
        self.is_awake()
            || self.queue.is_pending()
            || (self.may_run()
                && (self.roster.members().iter().any(|member| member.leaving().is_some()) || self.has_job()))
    }

    pub(crate) fn rounds(&self) -> u64 {
        self.rounds.load(SeqCst)
    }

    /// Whether all that is left to do has been asked for since it had made so many `rounds`. Clients
    /// that keep asking for passes may never let it come to rest.
    pub(crate) fn has_served(&self, rounds: u64) -> bool {
        let is_needy = |volume: &Arc<Volume>| self.leads(volume) || self.attempts.has_data_to_move(volume);
        self.rounds() >= rounds + ROUNDS_TO_SERVE
            && self.roster.members().iter().all(|member| member.leaving().is_none())
            && !self.volumes.all().iter().any(is_needy)
    }

    /// How many of the files that wait for a pass it has passed.
    pub(crate) fn progress(&self) -> JobStatus {
        let mut progress = JobStatus::default();
        for volume in self.volumes.all() {
            let (files, last_file, next) =
                volume.with(|record| (record.totals.files, record.last_file, record.facts.sweep.next));
            // Snapshots mostly follow their source, which costs little.
            let is_counted = next.is_some() || !volume.with(|record| record.snapshot);
            let share = match next {
                Some(next) => (next.0.saturating_sub(1) as f64 / last_file.max(1) as f64).min(1.0),
                None => f64::from(u8::from(!self.attempts.needs_pass(&volume))),
            };
            if is_counted {
                progress.total = progress.total.saturating_add(files);
                progress.done = progress.done.saturating_add((files as f64 * share) as u64);
            }
        }
        progress
    }

    /// It waits until it is known what each device has.
    fn may_run(&self) -> bool {
        self.roster.members().iter().all(|member| member.state() != DeviceState::Stale)
    }

    fn has_job(&self) -> bool {
        self.volumes.all().iter().any(|volume| self.attempts.needs_pass(volume) || self.leads(volume))
    }

    /// Whether the snapshots of `volume` have to follow it, and can.
    fn leads(&self, volume: &Volume) -> bool {
        let sweep = volume.with(|record| record.facts.sweep);
        (sweep.is_ahead || (sweep.is_followed && self.attempts.may_follow(volume)))
            && self.volumes.can_replace_snapshots(volume)
    }

    pub(crate) fn step(&self) -> Progress {
        let Some(mut driver) = self.driver.try_lock() else { return Progress::Idle };
        let single = self.step_single(&mut driver.single);
        let walk = if self.may_run() { self.advance(&mut driver) } else { Ok(Walk::Ended) };
        if single == Progress::Worked || matches!(walk, Ok(Walk::Going)) {
            Progress::Worked
        } else {
            Progress::Idle
        }
    }

    fn advance(&self, driver: &mut Driver) -> Result<Walk> {
        let is_following = matches!(driver.job, Some(Job::Follow(_)));
        if !is_following && (self.follower.clean_up()? || self.see_to_departures(driver.job.is_some())?) {
            return Ok(Walk::Going);
        }
        let walk = match &mut driver.job {
            Some(Job::Pass(pass)) => self.step_pass(pass),
            Some(Job::Follow(follow)) => self.follower.step(follow, &self.conformer, &self.attempts),
            None => return self.choose(driver),
        };
        if !matches!(walk, Ok(Walk::Going | Walk::Waiting)) {
            driver.job = None;
            return walk.map(|_| Walk::Going);
        }
        walk
    }

    /// Begins the next job, or comes to rest.
    fn choose(&self, driver: &mut Driver) -> Result<Walk> {
        let (volumes, mut waits) = (self.volumes.all(), false);
        let (earlier, later) =
            volumes.split_at(volumes.partition_point(|volume| volume.id < driver.next_volume));
        // The snapshots of the volume that has just had its pass come before all else.
        let leader = earlier.last().filter(|volume| self.leads(volume) && !self.is_being_moved(volume));
        for volume in leader.into_iter().chain(later).chain(earlier) {
            let needs_pass = self.attempts.needs_pass(volume) && leader.is_none();
            let job = if needs_pass && !self.is_one_of_many(volume) {
                Job::Pass(self.begin_pass(volume))
            } else if needs_pass || (self.leads(volume) && (leader.is_some() || !self.is_being_moved(volume)))
            {
                Job::Follow(Box::new(self.follower.begin(volume, &self.attempts)))
            } else {
                waits |= self.leads(volume);
                continue;
            };
            self.is_awake.store(true, SeqCst);
            self.rounds.fetch_add(u64::from(leader.is_none() && volume.id < driver.next_volume), SeqCst);
            (driver.job, driver.next_volume) = (Some(job), VolumeId(volume.id.0 + 1));
            return Ok(Walk::Going);
        }
        if waits || !self.is_awake() {
            return Ok(Walk::Waiting);
        }
        driver.next_volume = VolumeId::FIRST;
        self.come_to_rest().map(|()| Walk::Going)
    }

    fn is_being_moved(&self, volume: &Volume) -> bool {
        self.mover.left_snapshots_at(volume.id).is_some_and(|at| self.clock.now() < at + MOVES_PAUSE)
    }

    /// Whether `volume` is among several snapshots of one source that all need a pass.
    fn is_one_of_many(&self, volume: &Volume) -> bool {
        let origin = |volume: &Volume| volume.with(|record| record.origin.filter(|_| record.snapshot));
        let is_alike =
            |other: &&Arc<Volume>| origin(other) == origin(volume) && self.attempts.needs_pass(other);
        origin(volume).is_some()
            && self.volumes.relatives(volume, FileNumber(0)).iter().filter(is_alike).count() + 1
                >= FOLLOWERS_MIN
            && self.attempts.may_follow(volume)
            && self.volumes.can_replace_snapshots(volume)
    }

    /// Forgets the redundancies that no file has any more.
    fn come_to_rest(&self) -> Result<()> {
        let _guard = self.checkpointer.exclude()?;
        let (mut in_use, mut is_settled) = (Vec::new(), true);
        for volume in self.volumes.all() {
            let facts = volume.with(|record| record.facts.clone());
            is_settled &=
                !facts.sweep.is_pending() && !facts.sweep.is_unfinished && volume.placements().is_some();
            in_use.extend(facts.redundancies);
        }
        if is_settled {
            self.catalog
                .amend(|catalog| catalog.redundancies.retain(|redundancy| in_use.contains(redundancy)));
        }
        self.queue.set_rebalance(false);
        self.mover.forget_leads();
        self.is_awake.store(false, SeqCst);
        self.checkpointer.request();
        Ok(())
    }

    /// One step for the files that were queued one by one.
    fn step_single(&self, single: &mut Option<Cursor>) -> Progress {
        let amend = |volume, change: fn(&mut SweepState)| {
            self.volumes.get(volume).iter().for_each(|volume| self.volumes.amend_sweep(volume, change));
        };
        self.queue.take_overflow(|volume| amend(volume, |sweep| sweep.is_wanted = true));
        let Some(mut cursor) = single.take().or_else(|| self.queue.take_file().map(Cursor::at)) else {
            return Progress::Idle;
        };
        let mut outcome = Outcome::default();
        let walk = self.conformer.step(&mut cursor, Snapshots::TakenAlong, &mut outcome);
        if outcome.obstacle.is_some() {
            amend(cursor.file.volume, |sweep| sweep.is_unfinished = true);
        }
        *single = match walk {
            Ok(Walk::Going | Walk::Waiting) => Some(cursor),
            Ok(Walk::Ended) | Err(_) => self.queue.take_file().map(Cursor::at),
        };
        if matches!(walk, Ok(Walk::Waiting)) { Progress::Idle } else { Progress::Worked }
    }
}
