//! Verifies every block of a pool that is in use, and repairs what has a good copy.
//!
//! A pool has at most one scrub, the *run*. Whoever wants it done *follows* it and drives its
//! rounds; with no follower it rests, or upkeep drives it.
//!
//! | Module     | Job                                                        |
//! |------------|------------------------------------------------------------|
//! | `run`      | the place on each device, and what has been found          |
//! | `pace`     | the rate on one device, and the time left                  |
//! | `round`    | reading all devices side by side                           |
//! | `findings` | what is done about each thing found                        |
//! | `errors`   | the devices' error counts, and which a scrub has followed  |
//! | `store`    | keeping all that in the meta index                         |
//!
//! Lock order: `driving`, the gate, the store's lock, then `state`, which is a leaf.

mod errors;
mod findings;
mod pace;
mod round;
mod run;
mod store;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use errors::Errors;
use findings::Handler;
use loris_interface::{Clock, Progress, Result};
use parking_lot::Mutex;
use round::Slice;
use run::{Ended, Run};
use store::Store;

use super::Counter;
use crate::base::Base;
use crate::checkpoint::{Changing, Checkpointer};
use crate::data::Data;
use crate::members::{Member, Roster};
use crate::report::{DeviceErrors, LastScrub, ScrubOptions, ScrubReport, ScrubState, ScrubStatus, ScrubStop};

/// Where a run leaves its result. Each of its followers holds one.
type Outcome = Arc<OnceLock<ScrubReport>>;

/// A scrub under way. Start from the default and pass it to [`Pool::scrub_step`](crate::Pool::scrub_step) until that is idle.
#[derive(Clone, Debug, Default)]
pub struct Scrub {
    /// What it has found so far.
    pub report: ScrubReport,
    outcome: Option<Outcome>,
}

/// All that outlasts a mount.
#[derive(Default)]
struct State {
    run: Option<Run>,
    last: Option<Ended>,
    errors: Errors,
}

pub(crate) struct Scrubber {
    clock: Arc<dyn Clock>,
    roster: Arc<Roster>,
    checkpointer: Arc<Checkpointer>,
    handler: Handler,
    store: Store,
    /// Held through a round, so that no two read the same place.
    driving: Mutex<()>,
    state: Mutex<State>,
}

impl Scrubber {
    pub(crate) fn new(base: &Base, data: Arc<Data>, counter: Arc<Counter>) -> Self {
        let Base { clock, roster, checkpointer, .. } = base.clone();
        let (store, state) = Store::open(base);
        let (handler, driving, state) =
            (Handler::new(base, data, counter), Mutex::new(()), Mutex::new(state));
        Self { clock, roster, checkpointer, handler, store, driving, state }
    }

    /// Follows the run, and begins one if there is none.
    pub(crate) fn follow(&self, options: ScrubOptions) -> Result<Scrub> {
        let _driving = self.driving.lock();
        self.checkpointer.check_running()?;
        let (members, doubted) = (self.roster.members(), self.handler.listed_as_damaged());
        let (id, now) = (self.checkpointer.random(), self.clock.wall().seconds);
        let mut state = self.state.lock();
        let mut run = match state.run.take() {
            Some(run) if !options.restart => run,
            // The followers of a run that is started afresh follow the new one.
            old => Run::new(id, now, doubted, old.map(|old| old.outcome)),
        };
        run.take_up(options.bytes_per_s);
        let report = ScrubReport { resumed_bytes: run.verified_bytes(), ..run.report(&members) };
        let scrub = Scrub { report, outcome: Some(run.outcome.clone()) };
        state.run = Some(run);
        drop(state);
        self.store.hurry();
        self.save_if_due();
        Ok(scrub)
    }

    /// Stops following the run. If no one else does, it rests.
    pub(crate) fn leave(&self, scrub: Scrub, stop: ScrubStop) {
        let Some(outcome) = scrub.outcome else { return };
        let mut state = self.state.lock();
        let run = state.run.as_mut().filter(|run| Arc::ptr_eq(&run.outcome, &outcome));
        drop(outcome);
        if let Some(run) = run.filter(|run| !run.is_followed()) {
            run.rest(stop);
        }
        drop(state);
        self.store.hurry();
        self.save_if_due();
    }

    /// Verifies about a mebibyte of each device. Idle once the scrub is over.
    pub(crate) fn step(&self, scrub: &mut Scrub) -> Result<Progress> {
        if scrub.outcome.is_none() {
            *scrub = self.follow(ScrubOptions { bytes_per_s: None, restart: true })?;
        }
        Ok(self.drive(scrub, Slice::STEP)?.map_or(Progress::Idle, |_| Progress::Worked))
    }

    /// One round. Returns how long it is until the next is due, or `None` once the scrub is over.
    pub(crate) fn advance(&self, scrub: &mut Scrub) -> Result<Option<Duration>> {
        if scrub.outcome.is_none() {
            *scrub = self.follow(ScrubOptions::default())?;
        }
        self.drive(scrub, Slice::FOLLOWED)
    }

    fn drive(&self, scrub: &mut Scrub, slice: Slice) -> Result<Option<Duration>> {
        let driving = self.driving.lock();
        let result = || scrub.outcome.as_ref().and_then(|outcome| outcome.get());
        let wait = if result().is_some() { None } else { self.round(&driving, slice)? };
        let members = self.roster.members();
        let report = result().cloned().or_else(|| Some(self.state.lock().run.as_ref()?.report(&members)));
        self.save_if_due();
        // Another follower gets its turn, and so its progress and its chance to stop.
        parking_lot::MutexGuard::unlock_fair(driving);
        scrub.report =
            ScrubReport { resumed_bytes: scrub.report.resumed_bytes, ..report.unwrap_or_default() };
        Ok(wait)
    }

    /// One step of background work: if it `may_run`, a round of a run that goes on by itself, and saving what is due.
    pub(crate) fn tend(&self, may_run: bool) -> Progress {
        let mut progress = Progress::Idle;
        if let Some(driving) = self.driving.try_lock()
            && self.state.lock().run.as_ref().is_some_and(|run| run.state() == ScrubState::Background)
            && may_run
        {
            match self.round(&driving, Slice::BACKGROUND) {
                Ok(None | Some(Duration::ZERO)) => progress = Progress::Worked,
                Ok(Some(_)) => {}
                Err(error) => tracing::warn!(%error, "the scrub cannot go on"),
            }
        }
        self.save_if_due();
        progress
    }

    fn save_if_due(&self) {
        if self.store.is_due(&self.state)
            && let Err(error) = self.checkpointer.enter().and_then(|guard| self.save(&guard))
        {
            tracing::debug!(%error, "cannot save the scrub's place and the error counts");
        }
    }

    /// Stores what must outlast an unmount.
    pub(crate) fn save(&self, guard: &Changing<'_>) -> Result<()> {
        self.store.save(guard, &self.state)
    }

    /// The scrub that has begun and not ended, if there is one.
    pub(crate) fn status(&self) -> Option<ScrubStatus> {
        let (members, now) = (self.roster.members(), self.clock.now());
        let status = self.state.lock().run.as_ref()?.status(&members, now);
        let is_halted = self.checkpointer.halted().is_some();
        Some(if is_halted {
            ScrubStatus { state: ScrubState::Paused, left_s: None, ..status }
        } else {
            status
        })
    }

    pub(crate) fn last(&self) -> Option<LastScrub> {
        self.state.lock().last.as_ref().map(Ended::status)
    }

    pub(crate) fn errors(&self, member: &Member) -> DeviceErrors {
        self.state.lock().errors.of(member).status()
    }
}
