//! The mover: carries data from where it is to where it should be, for policies, users and upkeep.

mod by_hand;
mod proposals;
mod relocate;
mod sharers;
mod shed;
mod task;
mod unreadable;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

pub use by_hand::Moved;
use loris_interface::{Clock, VolumeId};
use parking_lot::Mutex;
use proposals::Driver;
use sharers::Lead;
use shed::Hands;
pub(crate) use shed::{SHED_BYTES, Shed};

use crate::base::Base;
use crate::checkpoint::Checkpointer;
use crate::data::Data;
use crate::inherit::Inheritance;
use crate::ledger::{Depth, Ledger};
use crate::members::{MemberId, Roster};
use crate::metadata::Metadata;
use crate::plugin::Action;
use crate::policies::Policies;
use crate::report::MoveStatus;
use crate::volumes::Volumes;

/// A disk counts as busy for this long after a request.
const BUSY_FOR: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    Place(Action),
    /// Meet the pin and the redundancy, and leave devices that are going, but stay in the same tiers.
    Conform,
    /// The same, and even out the devices of each tier.
    Rebalance,
    /// Leave one device, for any other that has room. A pin to a fast tier still holds.
    Vacate(MemberId),
}

impl Goal {
    /// Whether it makes a file what its settings and the devices call for, as the sweep does.
    fn conforms(self) -> bool {
        matches!(self, Self::Conform | Self::Rebalance)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Move<'a> {
    pub(crate) goal: Goal,
    pub(crate) reason: &'a str,
    /// How far its changes of metadata may reach into the last room.
    pub(crate) depth: Depth,
    pub(crate) snapshots: Snapshots,
}

/// What becomes of the snapshots that share the data which is moved.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Snapshots {
    /// Each is changed in the same step, so the old blocks are freed at once.
    TakenAlong,
    /// The same, until that has cost too much. The sweep then has them follow all at once.
    MayFollowLater,
    /// The file is in a snapshot, and the older ones are about to follow it.
    FollowLater,
}

pub(crate) struct Mover {
    clock: Arc<dyn Clock>,
    roster: Arc<Roster>,
    checkpointer: Arc<Checkpointer>,
    metadata: Arc<Metadata>,
    volumes: Arc<Volumes>,
    inheritance: Arc<Inheritance>,
    ledger: Arc<Ledger>,
    policies: Arc<Policies>,
    data: Arc<Data>,
    /// The cap on what it copies for policies.
    bytes_per_s: Option<u64>,
    driver: Mutex<Driver>,
    hands: Mutex<Hands>,
    /// For each volume, what moves in bulk have done to its snapshots.
    leads: Mutex<BTreeMap<VolumeId, Lead>>,
    paused: AtomicBool,
    promoted_bytes: AtomicU64,
    demoted_bytes: AtomicU64,
}

impl Mover {
    pub(crate) fn new(
        base: &Base,
        policies: Arc<Policies>,
        data: Arc<Data>,
        bytes_per_s: Option<u64>,
    ) -> Self {
        let Base { clock, roster, checkpointer, metadata, volumes, inheritance, ledger, .. } = base.clone();
        Self {
            clock,
            roster,
            checkpointer,
            metadata,
            volumes,
            inheritance,
            ledger,
            policies,
            data,
            bytes_per_s,
            driver: Mutex::default(),
            hands: Mutex::default(),
            leads: Mutex::default(),
            paused: false.into(),
            promoted_bytes: 0.into(),
            demoted_bytes: 0.into(),
        }
    }

    pub(crate) fn pause(&self, paused: bool) {
        self.paused.store(paused, Relaxed);
    }

    pub(crate) fn status(&self) -> MoveStatus {
        MoveStatus {
            promoted_bytes: self.promoted_bytes.load(Relaxed),
            demoted_bytes: self.demoted_bytes.load(Relaxed),
            ..self.policies.queue().status()
        }
    }
}
