//! Which replica to make or drop next.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::Replicas;
use crate::ledger::{Depth, Room, Rooms};
use crate::members::{Member, MemberId, Replica};

pub(super) enum Choice {
    Begin(Arc<Member>),
    Fill(Arc<Member>),
    Retire(Arc<Member>),
}

/// How things stood when a device did not keep a replica.
#[derive(Clone, Copy)]
struct Setback {
    reach_bytes: u64,
    metadata_pages: u64,
    /// The room of the replica is still being freed, so `reach_bytes` is too low.
    is_provisional: bool,
}

/// Only trying tells how large a replica is, since snapshots share pages. So a device that has been
/// tried is not tried again until it has clearly more room, or the pool less metadata.
#[derive(Default)]
pub(super) struct Setbacks {
    last: BTreeMap<MemberId, Setback>,
    /// Those that have been given a second try without that.
    retried: BTreeSet<MemberId>,
}

impl Setbacks {
    pub(super) fn forget(&mut self, member: MemberId) {
        self.last.remove(&member);
    }

    /// The same, unless `member` has had such a second try before.
    pub(super) fn forget_once(&mut self, member: MemberId) {
        if self.retried.insert(member) {
            self.forget(member);
        }
    }

    fn allow(&self, member: MemberId, now: Setback) -> bool {
        self.last.get(&member).is_none_or(|then| {
            let has_more_room = now.reach_bytes > then.reach_bytes + then.reach_bytes / 8 + (256 << 10);
            let needs_less = now.metadata_pages < then.metadata_pages - then.metadata_pages / 8;
            !then.is_provisional && (has_more_room || needs_less)
        })
    }
}

impl Replicas {
    /// How many devices of the slowest tier should have one.
    pub(super) fn wanted(&self) -> usize {
        usize::from(self.catalog.tolerance().max(1)) + 1
    }

    /// Forgets every setback, because the devices or the redundancy have changed.
    pub(crate) fn reconsider(&self) {
        *self.setbacks.lock() = Setbacks::default();
        *self.no_relief_before.lock() = Duration::ZERO;
    }

    /// The room that `member` would have if its file data went wherever it can.
    fn reach_bytes(&self, member: &Member, rooms: &Rooms) -> u64 {
        let room = rooms.of(member.id);
        let peers = rooms.for_data().filter(|(peer, _)| peer.tier == member.tier).count().max(1) as u64;
        let pinned_bytes =
            if member.tier == self.roster.slowest() { 0 } else { self.ledger.pinned_bytes(member.tier) };
        let unpinned_bytes = room.capacity_bytes().saturating_sub(pinned_bytes / peers);
        (room.unused_bytes() + rooms.open_bytes_beside(member.id))
            .min(unpinned_bytes.max(room.unused_bytes()))
    }

    fn standing(&self, member: &Member, rooms: &Rooms) -> Setback {
        Setback {
            reach_bytes: self.reach_bytes(member, rooms),
            metadata_pages: self.volumes.census().pages_max,
            is_provisional: false,
        }
    }

    /// The devices have freed all that was deleted, so it shows what room a dropped replica had.
    pub(crate) fn note_all_freed(&self) {
        let is_provisional = |member: &&Arc<Member>| {
            self.setbacks.lock().last.get(&member.id).is_some_and(|setback| setback.is_provisional)
        };
        self.roster
            .members()
            .iter()
            .filter(is_provisional)
            .for_each(|member| self.note_setback(member, false));
    }

    pub(super) fn note_setback(&self, member: &Member, is_provisional: bool) {
        let now = self.standing(member, &self.ledger.rooms(&self.roster.members()));
        let mut setbacks = self.setbacks.lock();
        let setback = setbacks.last.entry(member.id).or_insert(now);
        *setback = Setback { reach_bytes: setback.reach_bytes.max(now.reach_bytes), is_provisional, ..now };
    }

    pub(super) fn choose(&self) -> Option<Choice> {
        let members = self.roster.members();
        let rooms = self.ledger.rooms(&members);
        if let Some((member, _)) = rooms.iter().find(|(member, _)| member.replica() == Replica::Filling) {
            return Some(Choice::Fill(member.clone()));
        }
        let slow =
            || rooms.for_data().filter(|(member, _)| !members.is_fast(member) && member.replica().is_whole());
        let tightest = slow().min_by_key(|(_, room)| room.unused_bytes());
        if slow().count() > self.wanted() {
            return tightest.map(|(member, _)| Choice::Retire(member.clone()));
        }
        let least_bytes = self.ledger.replica_bytes_min();
        let is_wanted = |member: &Member, room: &Room| {
            let succeeds = tightest.is_some_and(|(_, tightest)| {
                (tightest.is_tight() || self.seeks_successor.load(SeqCst))
                    && room.eventual_bytes()
                        >= 2 * least_bytes + room.headroom_bytes().max(tightest.unused_bytes())
            });
            members.is_fast(member) || slow().count() < self.wanted() || succeeds
        };
        let may_fit = |member: &Member, room: &Room| {
            let standing = self.standing(member, &rooms);
            standing.reach_bytes >= least_bytes + room.headroom_bytes() / 2
                && self.setbacks.lock().allow(member.id, standing)
        };
        let candidates = rooms.for_data().filter(|(member, room)| {
            member.replica() == Replica::None && is_wanted(member, room) && may_fit(member, room)
        });
        // Safety comes before speed.
        let best =
            candidates.min_by_key(|(member, room)| (members.is_fast(member), Reverse(room.unused_bytes())));
        best.map(|(member, _)| Choice::Begin(member.clone()))
    }

    /// Whether the pool should give up the replica on `member` rather than refuse `bytes` of metadata.
    pub(super) fn can_spare(&self, member: &Member, rooms: &Rooms, bytes: u64) -> bool {
        let slowest = self.roster.slowest();
        let stays = |other: &Member| other.id != member.id && other.takes_data();
        let others =
            || rooms.replicas().filter(|(other, room)| stays(other) && self.ledger.can_rely_on(room, bytes));
        // A pool that is simply full keeps its second replica. One that has outgrown a device cannot.
        let outgrown = rooms.open_bytes_beside(member.id) >= bytes.max(1 << 20);
        let needed = if outgrown { usize::from(self.catalog.tolerance()) + 1 } else { self.wanted() };
        others().count() >= needed && others().any(|(other, _)| other.tier == slowest)
    }

    /// A fast replica that is all that keeps a removal from going ahead. It has kept no room for
    /// unsharing, and the pool has come to rely on it because a disk is gone.
    pub(super) fn blocks_removal<'a>(&self, rooms: &'a Rooms) -> Option<&'a Arc<Member>> {
        let slowest = self.roster.slowest();
        let slow = || rooms.replicas().filter(|(member, _)| member.tier == slowest);
        let slow_have_room = slow().count() > 0 && slow().all(|(_, room)| room.bears(Depth::Removal, 0));
        let mut blockers = rooms.replicas().filter(|(_, room)| !room.could_remove());
        blockers.find(|(member, _)| slow_have_room && member.tier != slowest).map(|(member, _)| member)
    }
}
