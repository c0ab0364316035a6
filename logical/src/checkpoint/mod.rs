//! Pool-wide checkpoints, recovery from them, and the intent log between them.
//!
//! The [`Checkpointer`] owns the gate. Every change to a pool happens under one of its guards, and
//! every function that makes a change takes the guard as an argument.

mod commit;
mod failure;
mod format1;
pub(crate) mod label;
mod log;
pub(crate) mod recovery;

use std::ops::Deref;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::sync::{Arc, OnceLock};

use commit::Cut;
pub(crate) use commit::Summary;
use label::Label;
use loris_interface::{Clock, DeviceId, Result, Urgency};
use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::members::{Member, MemberId, Roster};

#[expect(dead_code, reason = "the guards work by being held")]
enum Hold<'a> {
    Shared(RwLockReadGuard<'a, ()>),
    Sole(RwLockWriteGuard<'a, ()>),
}

/// The right to make a change. No checkpoint is cut while one is held.
pub(crate) struct Changing<'a> {
    _hold: Hold<'a>,
}

/// The right to make a change that no other runs beside.
pub(crate) struct Exclusive<'a>(Changing<'a>);

impl<'a> Deref for Exclusive<'a> {
    type Target = Changing<'a>;

    fn deref(&self) -> &Changing<'a> {
        &self.0
    }
}

/// The numbers of two checkpoints.
#[derive(Clone, Copy)]
pub(crate) struct Numbers {
    /// The one that changes now belong to.
    pub(crate) open: u64,
    /// The last that is durable.
    pub(crate) committed: u64,
}

struct State {
    /// As last committed.
    label: Label,
    cut: Option<Cut>,
    random: ChaCha8Rng,
    /// Checkpoints since the mount.
    count: u64,
    /// The next checkpoint is the last before an unmount.
    closing: bool,
    /// Devices that have left the pool, and those of them whose leaving is committed.
    departing: Vec<DeviceId>,
    departed: Vec<DeviceId>,
}

pub(crate) struct Checkpointer {
    roster: Arc<Roster>,
    clock: Arc<dyn Clock>,
    gate: RwLock<()>,
    state: Mutex<State>,
    /// Why the pool takes no more changes.
    halted: OnceLock<Arc<str>>,
    /// The next checkpoint has something to save.
    changed: AtomicBool,
    /// Background work waits for it.
    awaited: AtomicBool,
    /// The members have changed, so all of them take part in it.
    members_changed: AtomicBool,
    open_number: AtomicU64,
    committed_number: AtomicU64,
    /// The checkpoint that makes the last record of the intent log needless.
    logged_number: AtomicU64,
    epoch: AtomicU64,
    last_stamp: AtomicU64,
    /// Devices that have failed since the last commit.
    failures: AtomicU8,
}

impl Checkpointer {
    /// Goes on from `label`. No checkpoint, abandoned or not, has a number above `last_number`.
    pub(crate) fn new(
        roster: Arc<Roster>,
        clock: Arc<dyn Clock>,
        label: Label,
        last_number: u64,
        seed: u64,
    ) -> Self {
        Self {
            roster,
            clock,
            gate: RwLock::new(()),
            halted: OnceLock::new(),
            changed: false.into(),
            awaited: false.into(),
            members_changed: false.into(),
            open_number: (last_number + 1).into(),
            committed_number: label.number.into(),
            logged_number: 0.into(),
            epoch: label.epoch.into(),
            last_stamp: label.last_stamp.into(),
            failures: 0.into(),
            state: Mutex::new(State {
                // Mixed with the label, so that mounts with one seed still draw different tags.
                random: ChaCha8Rng::seed_from_u64(seed ^ label.tag),
                label,
                cut: None,
                count: 0,
                closing: false,
                departing: Vec::new(),
                departed: Vec::new(),
            }),
        }
    }

    /// Admits one change.
    pub(crate) fn enter(&self) -> Result<Changing<'_>> {
        let _hold = Hold::Shared(self.gate.read());
        self.check_running().map(|()| Changing { _hold })
    }

    /// Waits for the changes under way, and holds off all others.
    pub(crate) fn exclude(&self) -> Result<Exclusive<'_>> {
        let _hold = Hold::Sole(self.gate.write());
        self.check_running().map(|()| Exclusive(Changing { _hold }))
    }

    /// Notes that the next checkpoint has something to save.
    pub(crate) fn touch(&self) {
        if !self.changed.load(Relaxed) {
            self.changed.store(true, SeqCst);
        }
    }

    /// Asks for a checkpoint at the cache's next background step.
    pub(crate) fn request(&self) {
        self.touch();
        if !self.awaited.swap(true, SeqCst) {
            self.clock.ring();
        }
    }

    pub(crate) fn is_requested(&self) -> bool {
        self.awaited.load(SeqCst)
    }

    /// How soon those who have spoken want a checkpoint.
    pub(crate) fn urgency(&self) -> Urgency {
        if self.is_requested() {
            Urgency::Soon
        } else if self.changed.load(SeqCst) {
            Urgency::Changed
        } else {
            Urgency::Clean
        }
    }

    /// Has every member take part in the next checkpoint.
    pub(crate) fn involve_everyone(&self) {
        self.members_changed.store(true, SeqCst);
        self.touch();
    }

    pub(crate) fn involves_everyone(&self) -> bool {
        self.members_changed.load(SeqCst)
    }

    /// The next checkpoint is the last before an unmount.
    pub(crate) fn close(&self, _: &Changing<'_>) {
        self.state.lock().closing = true;
    }

    pub(crate) fn numbers(&self) -> Numbers {
        Numbers { open: self.open_number.load(SeqCst), committed: self.committed_number.load(SeqCst) }
    }

    pub(crate) fn note_logging(&self) {
        self.logged_number.store(self.open_number.load(SeqCst), SeqCst);
    }

    /// Whether the other devices have the newest checkpoint's metadata, and all that has been logged since.
    pub(crate) fn outlives(&self, member: &Member) -> bool {
        let (members, label) = (self.roster.members(), &self.state.lock().label);
        let is_other =
            |id: MemberId| id != member.id && members.by_id(id).is_some_and(|other| other.online().is_some());
        let mut holders = label.members.iter().filter(|entry| {
            is_other(entry.id)
                && entry.trust.is_none()
                && (entry.tier != label.slowest() || label.journal_bytes == 0)
        });
        let is_log_needed = self.logged_number.load(SeqCst) > label.number;
        holders.any(|entry| {
            entry.replica.is_whole() && members.replicas().any(|(other, _)| other.id == entry.id)
        }) && (!is_log_needed || label.log_members.iter().copied().any(is_other))
    }

    /// Checkpoints since the mount.
    pub(crate) fn count(&self) -> u64 {
        self.state.lock().count
    }

    /// A stamp that no contents have had.
    pub(crate) fn next_stamp(&self, _: &Changing<'_>) -> u64 {
        self.last_stamp.fetch_add(1, Relaxed) + 1
    }

    pub(crate) fn random(&self) -> u128 {
        self.state.lock().random.random()
    }

    /// `device` has left the roster.
    pub(crate) fn note_departure(&self, _: &Exclusive<'_>, device: DeviceId) {
        self.state.lock().departing.push(device);
        self.involve_everyone();
    }

    /// The devices whose leaving has been committed since the last call.
    pub(crate) fn take_departed(&self) -> Vec<DeviceId> {
        std::mem::take(&mut self.state.lock().departed)
    }
}

/// How long background work waits for space that checkpoints are to free.
#[derive(Clone, Copy, Default)]
pub(crate) struct Patience {
    since_checkpoint: Option<u64>,
}

impl Patience {
    /// After `NoSpace`: whether a checkpoint is on its way, and few have come and gone in vain.
    pub(crate) fn lasts(&mut self, checkpointer: &Checkpointer) -> bool {
        let Numbers { open, committed } = checkpointer.numbers();
        checkpointer.is_requested() && committed < *self.since_checkpoint.get_or_insert(open) + 3
    }
}
