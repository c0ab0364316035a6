//! Which volumes need the sweep, and when what it could not do is worth another try.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use loris_interface::{Clock, VolumeId};
use parking_lot::Mutex;

use super::conform::Outcome;
use crate::base::Base;
use crate::catalog::CatalogStore;
use crate::index::placements::Placement;
use crate::ledger::Ledger;
use crate::members::{MemberId, Roster};
use crate::sweep_queue::SweepQueue;
use crate::volumes::{Volume, Volumes};

/// A device has clearly more room when it has gained this much, and a 256th of its size.
const GAIN_BYTES_MIN: u64 = 256 << 10;
/// Tries that are made for want of room take at most a fifth of the time.
const REST_FACTOR: u32 = 4;

/// How things stood when a job began.
#[derive(Clone, Copy)]
pub(super) struct Outset {
    changes: u64,
    at: Duration,
    needy_blocks: u64,
}

/// A job that has left some of its work undone.
struct Attempt {
    changes: u64,
    /// The room that each device had at its end.
    rooms: Vec<(MemberId, u64)>,
    not_before: Duration,
    obstacle: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Pass,
    /// For the snapshots of the volume.
    Follow,
}

pub(super) struct Attempts {
    clock: Arc<dyn Clock>,
    roster: Arc<Roster>,
    catalog: Arc<CatalogStore>,
    volumes: Arc<Volumes>,
    ledger: Arc<Ledger>,
    queue: Arc<SweepQueue>,
    last: Mutex<BTreeMap<(VolumeId, Kind), Attempt>>,
}

/// The volume whose snapshots follow together with `volume`, or after it.
pub(super) fn leader_of(volume: &Volume) -> VolumeId {
    volume.with(|record| record.origin.filter(|_| record.snapshot)).unwrap_or(volume.id)
}

impl Attempts {
    pub(super) fn new(base: &Base) -> Self {
        let Base { clock, roster, catalog, volumes, ledger, sweep_queue: queue, .. } = base.clone();
        Self { clock, roster, catalog, volumes, ledger, queue, last: Mutex::default() }
    }

    /// The blocks of `volume` that should be moved, or if `unreadable` those that may read again.
    fn needy_blocks(&self, volume: &Volume, unreadable: bool) -> u64 {
        let (members, due) = (self.roster.members(), self.catalog.redundancy().tolerance());
        let is_needy = |placement: &Placement| {
            placement.needs_moving(&members, due) || (unreadable && placement.is_unreadable())
        };
        volume.placements().map_or(0, |counts| counts.blocks(is_needy))
    }

    /// Whether something about `volume` is not as it should be.
    pub(super) fn has_work(&self, volume: &Volume) -> bool {
        let sweep = volume.with(|record| record.facts.sweep);
        sweep.is_pending() || sweep.is_unfinished || self.needy_blocks(volume, true) > 0
    }

    pub(super) fn needs_pass(&self, volume: &Volume) -> bool {
        volume.placements().is_some()
            && (volume.with(|record| record.facts.sweep.is_pending())
                || (self.has_work(volume) && self.is_worth_a_try(volume.id, Kind::Pass)))
    }

    pub(super) fn has_data_to_move(&self, volume: &Volume) -> bool {
        self.needy_blocks(volume, false) > 0 && self.is_worth_a_try(volume.id, Kind::Pass)
    }

    pub(super) fn may_follow(&self, volume: &Volume) -> bool {
        self.is_worth_a_try(leader_of(volume), Kind::Follow)
    }

    fn rooms(&self) -> Vec<(MemberId, u64, u64)> {
        let rooms = self.ledger.rooms(&self.roster.members());
        rooms
            .for_data()
            .map(|(member, room)| (member.id, room.eventual_bytes(), room.capacity_bytes()))
            .collect()
    }

    fn is_worth_a_try(&self, volume: VolumeId, kind: Kind) -> bool {
        let last = self.last.lock();
        let Some(attempt) =
            last.get(&(volume, kind)).filter(|attempt| attempt.changes == self.queue.changes())
        else {
            return true;
        };
        let has_gained = |&(member, bytes, capacity_bytes): &(MemberId, u64, u64)| {
            attempt
                .rooms
                .iter()
                .any(|then| then.0 == member && bytes >= then.1 + GAIN_BYTES_MIN.max(capacity_bytes / 256))
        };
        !attempt.rooms.is_empty()
            && self.clock.now() >= attempt.not_before
            && self.rooms().iter().any(has_gained)
    }

    /// Whether `volume` has had a whole pass since the devices last changed, and what stood in its way.
    pub(super) fn verdict(&self, volume: VolumeId) -> Option<Option<String>> {
        let last = self.last.lock();
        let attempt =
            last.get(&(volume, Kind::Pass)).filter(|attempt| attempt.changes == self.queue.changes())?;
        Some(attempt.obstacle.clone())
    }

    pub(super) fn outset(&self, volume: &Volume) -> Outset {
        Outset {
            changes: self.queue.changes(),
            at: self.clock.now(),
            needy_blocks: self.needy_blocks(volume, false),
        }
    }

    /// Whether a device has come, gone or come back since `outset`.
    pub(super) fn is_outdated(&self, outset: Outset) -> bool {
        outset.changes != self.queue.changes()
    }

    fn note(&self, key: (VolumeId, Kind), outset: Outset, obstacle: Option<String>, needs_room: bool) {
        let now = self.clock.now();
        let rooms = self
            .rooms()
            .into_iter()
            .filter(|_| needs_room)
            .map(|(member, bytes, _)| (member, bytes))
            .collect();
        let not_before = now + now.saturating_sub(outset.at) * REST_FACTOR;
        let mut last = self.last.lock();
        last.retain(|(volume, _), _| *volume == key.0 || self.volumes.get(*volume).is_ok());
        last.insert(key, Attempt { changes: outset.changes, rooms, not_before, obstacle });
    }

    /// Every file of `volume` has been tried since `outset`. One pass can make room for the next,
    /// so another follows at once for as long as they gain ground.
    pub(super) fn note_pass(&self, volume: &Volume, outset: Outset, outcome: &Outcome) {
        let needy_blocks = self.needy_blocks(volume, false);
        let has_gained = outcome.has_moved
            && (needy_blocks < outset.needy_blocks || (needy_blocks == 0 && outcome.obstacle.is_some()));
        if has_gained || !self.has_work(volume) {
            self.last.lock().remove(&(volume.id, Kind::Pass));
        } else {
            let needs_room = needy_blocks > 0 || outcome.obstacle.is_some();
            self.note((volume.id, Kind::Pass), outset, outcome.obstacle.clone(), needs_room);
        }
    }

    /// The snapshots of `leader` could not follow it. More room is no reason to try again, since
    /// the clones that were made for it give theirs back.
    pub(super) fn note_failed_follow(&self, leader: VolumeId, outset: Outset) {
        self.note((leader, Kind::Follow), outset, None, false);
    }
}
