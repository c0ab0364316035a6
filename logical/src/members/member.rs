//! One device of a pool.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};

use loris_interface::{DeviceId, DeviceKind, Error, Module, ModuleSpace, Result, VolumeId};
use parking_lot::{Mutex, RwLock};

use super::{Committed, Leaving, MemberEntry, MemberId, Replica, Trust};
use crate::plugin::Tier;
use crate::report::DeviceState;

const NAME_BYTES_MAX: usize = 400;

/// Whether a device holds blocks that nothing names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Garbage {
    None,
    Some,
    /// A walk that frees them is under way, and none have been added since it began.
    Collecting,
}

/// What changes about a member.
#[derive(Clone, Copy, Debug)]
struct Condition {
    /// Never `Draining`: a missing device can be leaving too.
    state: DeviceState,
    replica: Replica,
    /// How often `replica` has changed.
    replica_changes: u64,
    leaving: Option<Leaving>,
    /// The device that it is being replaced with, if that began in this mount.
    successor: Option<MemberId>,
    garbage: Garbage,
    committed: Committed,
    /// Set while it is not online.
    trust: Option<Trust>,
}

/// How the state that a device was found in compares with the one that the pool last gave it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Drift {
    #[default]
    None,
    /// It has forgotten checkpoints.
    Behind,
    /// It has checkpoints that the pool has gone on without.
    Ahead,
}

pub(crate) struct Member {
    pub(crate) id: MemberId,
    pub(crate) device: DeviceId,
    pub(crate) name: String,
    pub(crate) tier: Tier,
    pub(crate) kind: DeviceKind,
    pub(crate) module: Option<Arc<dyn Module>>,
    pub(crate) drift: Drift,
    condition: RwLock<Condition>,
    /// Volumes that have been made while it was out of service. What it has under their ids is something else.
    missed_volumes: RwLock<BTreeSet<VolumeId>>,
    /// Why a change that had to be made on it could not be.
    broken: OnceLock<String>,
    /// Reads under way, to find the idler half of a mirror.
    reads: AtomicU32,
    /// Bytes that writes under way are about to take.
    claimed_bytes: AtomicU64,
    /// The least tolerance of any range that relies on a write to it since the last cut.
    weakest_open: AtomicU8,
    /// The same for the checkpoint being committed.
    weakest_cut: AtomicU8,
    /// It is being drained, and what cannot be read from it may be given up.
    is_written_off: AtomicBool,
    /// Its last checkpoint before it was readmitted.
    returned_after: Mutex<Option<Committed>>,
}

impl Member {
    pub(crate) fn new(entry: &MemberEntry, state: DeviceState, module: Option<Arc<dyn Module>>) -> Self {
        let MemberEntry { id, device, tier, kind, replica, leaving, committed, trust, .. } = *entry;
        let garbage = if entry.has_garbage { Garbage::Some } else { Garbage::None };
        let condition = Condition {
            state,
            replica,
            replica_changes: 0,
            leaving,
            successor: None,
            garbage,
            committed,
            trust,
        };
        Self {
            id,
            device,
            name: module.as_ref().map_or_else(|| entry.name.clone(), |module| module.name().to_owned()),
            tier,
            kind,
            module,
            condition: RwLock::new(condition),
            drift: Drift::None,
            missed_volumes: RwLock::default(),
            broken: OnceLock::new(),
            reads: AtomicU32::new(0),
            claimed_bytes: AtomicU64::new(0),
            weakest_open: AtomicU8::new(u8::MAX),
            weakest_cut: AtomicU8::new(u8::MAX),
            is_written_off: false.into(),
            returned_after: Mutex::default(),
        }
    }

    pub(crate) fn with_drift(self, drift: Drift) -> Self {
        Self { drift, ..self }
    }

    /// A member on a freshly formatted module.
    pub(crate) fn blank(id: MemberId, tier: Tier, module: Arc<dyn Module>) -> Arc<Self> {
        let entry = MemberEntry {
            id,
            device: module.identity().device,
            name: String::new(),
            tier,
            kind: module.identity().kind,
            replica: Replica::None,
            leaving: None,
            has_garbage: false,
            committed: Committed::default(),
            spare: 0,
            is_returning: false,
            trust: None,
        };
        Arc::new(Self::new(&entry, DeviceState::Online, Some(module)))
    }

    /// What a label would say of it now.
    pub(crate) fn entry(&self) -> MemberEntry {
        let Condition { replica, leaving, garbage, committed, trust, .. } = *self.condition.read();
        MemberEntry {
            id: self.id,
            device: self.device,
            name: self.name[..self.name.floor_char_boundary(NAME_BYTES_MAX)].to_owned(),
            tier: self.tier,
            kind: self.kind,
            replica,
            leaving,
            has_garbage: garbage != Garbage::None,
            committed,
            spare: self.weakest_cut.load(SeqCst),
            is_returning: self.returned_after.lock().is_some_and(|last| last == committed),
            trust,
        }
    }

    pub(crate) fn state(&self) -> DeviceState {
        self.condition.read().state
    }

    /// Its last checkpoint, and what it is known to hold if it is out of service.
    pub(crate) fn history(&self) -> (Committed, Option<Trust>) {
        let condition = self.condition.read();
        (condition.committed, condition.trust)
    }

    /// Its module, if it may be changed.
    pub(crate) fn online(&self) -> Option<&dyn Module> {
        self.module.as_deref().filter(|_| self.state() == DeviceState::Online && self.broken.get().is_none())
    }

    /// Its module, if file data of `volume` may be read from it. A failed one still returns only what
    /// it has verified, and no placement names a write that it missed.
    pub(crate) fn readable(&self, volume: VolumeId) -> Option<&dyn Module> {
        let has_it = || self.state() != DeviceState::Stale && !self.missed_volumes.read().contains(&volume);
        self.online().or_else(|| self.module.as_deref().filter(|_| has_it()))
    }

    /// The devices in service have been given `volume`.
    pub(crate) fn note_new_volume(&self, volume: VolumeId) {
        if self.module.is_some() && self.online().is_none() {
            self.missed_volumes.write().insert(volume);
        }
    }

    /// Whether new file data may go to it.
    pub(crate) fn takes_data(&self) -> bool {
        let condition = self.condition.read();
        condition.state == DeviceState::Online && condition.leaving.is_none() && self.broken.get().is_none()
    }

    /// For a change that the device must follow. One that cannot is out of step, and is not used
    /// again until it has been readmitted. Lack of space is the caller's problem, not the device's.
    pub(crate) fn must_follow(&self, result: Result<()>) -> Result<()> {
        match result {
            Err(Error::NoSpace) | Ok(()) => result,
            Err(error) => {
                self.broken.get_or_init(|| error.to_string());
                Ok(())
            }
        }
    }

    /// Why it has to be taken out of service, if it has.
    pub(crate) fn fault(&self) -> Option<&str> {
        let failed = self.module.as_ref().is_some_and(|module| module.health().failed);
        self.broken.get().map(String::as_str).or(failed.then_some("a write or a flush failed"))
    }

    /// Takes it out of service. Returns false if it was out already.
    pub(crate) fn fail(&self, trust: impl FnOnce() -> Trust) -> bool {
        let mut condition = self.condition.write();
        let online = condition.state == DeviceState::Online;
        if online {
            (condition.state, condition.trust) = (DeviceState::Failed, Some(trust()));
        }
        online
    }

    /// Puts a stale device back in service.
    pub(crate) fn readmit(&self) {
        let mut condition = self.condition.write();
        debug_assert_eq!(condition.replica, Replica::None, "its metadata is out of date");
        (condition.state, condition.trust, condition.garbage) = (DeviceState::Online, None, Garbage::Some);
        condition.leaving = condition.leaving.and(Some(Leaving::Draining));
        *self.returned_after.lock() = Some(condition.committed);
        self.weakest_open.store(u8::MAX, SeqCst);
        self.missed_volumes.write().clear();
    }

    /// The pool has committed. One that has failed meanwhile is known by the checkpoint before, and
    /// keeps that intact.
    pub(crate) fn release(&self, committed: Committed) {
        let mut condition = self.condition.write();
        if let (None, Some(module)) = (condition.trust, &self.module) {
            condition.committed = committed;
            module.release();
        }
    }

    pub(crate) fn replica(&self) -> Replica {
        self.condition.read().replica
    }

    /// The same, with a count that tells whether it has changed and changed back.
    pub(crate) fn replica_version(&self) -> (Replica, u64) {
        let condition = self.condition.read();
        (condition.replica, condition.replica_changes)
    }

    pub(crate) fn set_replica(&self, replica: Replica) {
        let mut condition = self.condition.write();
        (condition.replica, condition.replica_changes) = (replica, condition.replica_changes + 1);
    }

    pub(crate) fn leaving(&self) -> Option<Leaving> {
        self.condition.read().leaving
    }

    pub(crate) fn successor(&self) -> Option<MemberId> {
        self.condition.read().successor
    }

    pub(crate) fn start_leaving(&self, successor: Option<MemberId>) {
        let mut condition = self.condition.write();
        condition.successor = successor;
        let gone = matches!(condition.state, DeviceState::Failed | DeviceState::Missing);
        condition.leaving = Some(if gone { Leaving::Abandoned } else { Leaving::Draining });
    }

    pub(crate) fn stay(&self) {
        self.condition.write().leaving = None;
        self.is_written_off.store(false, SeqCst);
    }

    pub(crate) fn is_written_off(&self) -> bool {
        self.is_written_off.load(SeqCst)
    }

    pub(crate) fn write_off(&self) {
        self.is_written_off.store(true, SeqCst);
    }

    pub(crate) fn has_garbage(&self) -> bool {
        self.condition.read().garbage != Garbage::None
    }

    pub(crate) fn note_garbage(&self) {
        self.condition.write().garbage = Garbage::Some;
    }

    pub(crate) fn begin_collecting(&self) {
        self.condition.write().garbage = Garbage::Collecting;
    }

    pub(crate) fn end_collecting(&self) {
        let mut condition = self.condition.write();
        if condition.garbage == Garbage::Collecting {
            condition.garbage = Garbage::None;
        }
    }

    /// All zeros unless it is in service.
    pub(crate) fn space(&self) -> ModuleSpace {
        self.online().map(Module::space).unwrap_or_default()
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        let space = self.space();
        space.capacity_bytes.saturating_sub(space.free_bytes + space.pending_bytes)
    }

    /// Holds `bytes` of its free space for a write under way.
    pub(crate) fn claim(self: &Arc<Self>, bytes: u64) -> Claim {
        self.claimed_bytes.fetch_add(bytes, Relaxed);
        Claim { member: self.clone(), bytes }
    }

    pub(crate) fn claimed_bytes(&self) -> u64 {
        self.claimed_bytes.load(Relaxed)
    }

    /// Runs `read`, and counts it meanwhile.
    pub(crate) fn reading<T>(&self, read: impl FnOnce() -> T) -> T {
        self.reads.fetch_add(1, Relaxed);
        let result = read();
        self.reads.fetch_sub(1, Relaxed);
        result
    }

    pub(crate) fn reads_under_way(&self) -> u32 {
        self.reads.load(Relaxed)
    }

    /// A range that survives `tolerance` failures relies on a write to it that is not yet durable.
    pub(crate) fn note_reliance(&self, tolerance: u8) {
        self.weakest_open.fetch_min(tolerance, SeqCst);
    }

    /// The least tolerance that has been noted since its last commit.
    pub(crate) fn weakest_reliance(&self) -> u8 {
        self.weakest_open.load(SeqCst).min(self.weakest_cut.load(SeqCst))
    }

    pub(crate) fn note_cut(&self) {
        self.weakest_cut.store(self.weakest_open.swap(u8::MAX, SeqCst), SeqCst);
    }

    pub(crate) fn note_commit(&self) {
        self.weakest_cut.store(u8::MAX, SeqCst);
    }
}

pub(crate) struct Claim {
    member: Arc<Member>,
    bytes: u64,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.member.claimed_bytes.fetch_sub(self.bytes, Relaxed);
    }
}
