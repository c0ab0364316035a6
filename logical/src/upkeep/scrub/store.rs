//! Keeps the scrub and the error counts in the meta index, as two attributes of the pool.
//!
//! All that a judgement rests on is in the first, which is small and changes as a whole. The second
//! has the run's lists, and is left out if there is no room for it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use loris_interface::{BLOCK_BYTES, Clock, Result};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::State;
use super::errors::{Errors, Table};
use super::run::{Ended, Lists, Run};
use crate::base::Base;
use crate::catalog::POOL_NUMBER;
use crate::checkpoint::{Changing, Checkpointer};
use crate::index::{decode, encode};
use crate::ledger::{Depth, Ledger};
use crate::members::Roster;
use crate::volumes::Volumes;

const STATE_KEY: &[u8] = b"scrub";
const LISTS_KEY: &[u8] = b"found";
/// The least time between two saves that no command has asked for.
const INTERVAL_MIN: Duration = Duration::from_secs(1);
/// A run's place is saved ever less often, down to once in this time.
const INTERVAL_MAX: Duration = Duration::from_secs(60);

type Stored = (Table, Option<Ended>, Option<Run>);

#[derive(Default)]
struct Saved {
    /// As the meta index has them.
    errors: Table,
    /// When a save was last tried.
    tried: Option<Duration>,
    /// When the run was last begun or taken up.
    since: Duration,
}

pub(super) struct Store {
    clock: Arc<dyn Clock>,
    roster: Arc<Roster>,
    checkpointer: Arc<Checkpointer>,
    volumes: Arc<Volumes>,
    ledger: Arc<Ledger>,
    /// The run has changed since it was saved.
    is_behind: AtomicBool,
    is_urgent: AtomicBool,
    /// Held through a save, so that an older state cannot overtake a newer one.
    saved: Mutex<Saved>,
}

impl Store {
    /// A pool that has neither attribute has had no scrub and no errors.
    pub(super) fn open(base: &Base) -> (Self, State) {
        let Base { clock, roster, checkpointer, volumes, ledger, warnings, .. } = base.clone();
        let stored = load::<Stored>(&volumes, STATE_KEY).unwrap_or_else(|error| {
            warnings.add(format!("the error counts and the last scrub cannot be read: {error}"));
            None
        });
        let (errors, last, mut run) = stored.unwrap_or_default();
        if let Some(run) = &mut run {
            let lists = load::<Lists>(&volumes, LISTS_KEY).ok().flatten();
            run.lists = lists.filter(|lists| lists.run == run.id).unwrap_or_default();
            (run.lists.run, run.goes_by_itself) = (run.id, !run.is_paused);
            if run.places.values().any(|place| place.unrepaired > 0) {
                // The lists may be older than the places.
                run.lists.doubted.clear();
            }
        }
        let saved = Mutex::new(Saved { errors: errors.clone(), tried: None, since: clock.now() });
        let (is_behind, is_urgent) = (false.into(), false.into());
        let store = Self { clock, roster, checkpointer, volumes, ledger, is_behind, is_urgent, saved };
        (store, State { run, last, errors: Errors(errors) })
    }

    pub(super) fn note_progress(&self) {
        self.is_behind.store(true, SeqCst);
    }

    /// The run has begun, stopped or ended, which is saved at the next chance.
    pub(super) fn hurry(&self) {
        self.note_progress();
        self.is_urgent.store(true, SeqCst);
    }

    /// It touches no device.
    pub(super) fn is_due(&self, state: &Mutex<State>) -> bool {
        if self.is_urgent.load(SeqCst) {
            return true;
        }
        let Some(saved) = self.saved.try_lock() else { return false };
        let (now, members) = (self.clock.now(), self.roster.members());
        let waited = saved.tried.map_or(Duration::MAX, |tried| now.saturating_sub(tried));
        let interval = (now.saturating_sub(saved.since) / 4).min(INTERVAL_MAX);
        waited >= INTERVAL_MIN
            && (self.is_behind.load(SeqCst) && waited >= interval
                || state.lock().errors.table(&members) != saved.errors)
    }

    /// Saves what has changed. What finds no room is tried again later.
    pub(super) fn save(&self, guard: &Changing<'_>, state: &Mutex<State>) -> Result<()> {
        let (mut saved, now, members) = (self.saved.lock(), self.clock.now(), self.roster.members());
        if self.is_urgent.swap(false, SeqCst) {
            saved.since = now;
        }
        let (was_behind, state) = (self.is_behind.swap(false, SeqCst), state.lock());
        let errors = state.errors.table(&members);
        if !was_behind && errors == saved.errors {
            return Ok(());
        }
        let stored = encode(&(&errors, &state.last, &state.run))?;
        let lists = state.run.as_ref().map(|run| encode(&run.lists)).transpose()?;
        drop(state);
        saved.tried = Some(now);
        if self.put(guard, STATE_KEY, Some(&stored), Depth::Remap)? {
            saved.errors = errors;
            self.put(guard, LISTS_KEY, lists.as_deref(), Depth::Growth)?;
        } else if was_behind {
            self.note_progress();
        }
        Ok(())
    }

    /// Returns whether the attribute now has the value. `growing` is how deep a longer one may reach.
    fn put(&self, guard: &Changing<'_>, key: &[u8], value: Option<&[u8]>, growing: Depth) -> Result<bool> {
        let index = self.volumes.meta_index();
        let Ok(old) = index.attribute(POOL_NUMBER, key) else { return Ok(false) };
        if old.as_deref() == value {
            return Ok(true);
        }
        let (old_bytes, bytes) = (old.map_or(0, |old| old.len()), value.map_or(0, <[u8]>::len));
        let depth = if bytes > old_bytes { growing } else { Depth::Rewrite };
        // The kind of reservation whose refusal starts no search for room.
        let pages = bytes.max(old_bytes) / BLOCK_BYTES as usize;
        let Ok(_room) = self.ledger.reserve_for_move(depth, pages) else { return Ok(false) };
        self.checkpointer.request();
        self.checkpointer.or_halt(index.set_attribute(guard, POOL_NUMBER, key, value)).map(|()| true)
    }
}

fn load<T: DeserializeOwned>(volumes: &Volumes, key: &[u8]) -> Result<Option<T>> {
    volumes.meta_index().attribute(POOL_NUMBER, key)?.map(|bytes| decode(&bytes)).transpose()
}
