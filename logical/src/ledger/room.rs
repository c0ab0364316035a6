//! What each device has left, and for whom.
//!
//! From the top down, a device's free space is: what file data may take; the *headroom*, whose upper
//! half lets accepted writes land and metadata grow; on a replica, what unsharing may need; and the
//! module's reserve, for changes that free room or add next to nothing.

use std::sync::Arc;

use loris_interface::{HostSpace, ModuleSpace};
use smallvec::SmallVec;

use super::capacity::net_bytes;
use crate::members::{Member, MemberId};
use crate::settings::Redundancy;
use crate::volumes::Volume;

/// A page with its twin, and the most that the tree above it can take: a leaf and a share of the branches.
pub(super) const PAGE_COST_MAX: u64 = 17 << 10;
/// What a page takes when many are written together.
pub(super) const PAGE_COST: u64 = 9 << 10;
/// What a removal is charged, and a little more.
const REMOVAL_BYTES: u64 = 12 * PAGE_COST_MAX;
/// What file data leaves of a host, for metadata.
const HOST_HEADROOM_BYTES: u64 = 1 << 20;
/// What a checkpoint may take of a host, beyond the pages that it writes.
const HOST_BYTES_MIN: u64 = 512 << 10;

/// How deep into the last free space a change of metadata may reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Depth {
    /// It adds without bound.
    Growth,
    /// It may add a little, and is how a full pool is put in order: a punch, a drain, a setting.
    Remap,
    /// It replaces what is there.
    Rewrite,
    /// It deletes.
    Removal,
}

impl Depth {
    /// For upkeep that rewrites an entry of `volume`. No room is kept for changing a snapshot.
    pub(crate) fn of_upkeep(volume: &Volume) -> Self {
        if volume.with(|record| record.snapshot) { Self::Remap } else { Self::Rewrite }
    }
}

/// One device in service, at one moment.
#[derive(Clone, Copy, Default)]
pub(crate) struct Room {
    pub(super) space: ModuleSpace,
    /// Its share of the file system that holds it, if it is a sparse image.
    pub(super) host_bytes: Option<u64>,
    /// That file system is full, and next to nothing is left of what the image held there.
    pub(super) host_is_spent: bool,
    /// Promised to writes, all of which may come here.
    pub(super) promised_bytes: u64,
    /// Kept for the data of devices that are leaving.
    pub(super) held_bytes: u64,
    /// Set if it has a replica, or is getting one.
    pub(super) owes: Option<Owed>,
}

/// What a replica keeps room for.
#[derive(Clone, Copy, Default)]
pub(super) struct Owed {
    /// The pool must not lose it, so it keeps room for the worst case.
    pub(super) essential: bool,
    /// For good: copies of the pages that writable volumes share.
    pub(super) unsharing_bytes: u64,
    /// Until the next cut: the changes that have been accepted.
    pub(super) debt_bytes: u64,
}

impl Room {
    fn owed(&self) -> Owed {
        self.owes.unwrap_or_default()
    }

    pub(crate) fn capacity_bytes(&self) -> u64 {
        self.space.capacity_bytes
    }

    /// Freed, and free after the next checkpoint.
    pub(crate) fn pending_bytes(&self) -> u64 {
        self.space.pending_bytes
    }

    pub(crate) fn headroom_bytes(&self) -> u64 {
        (self.space.capacity_bytes / 64).clamp(512 << 10, 4 << 30).min(self.space.capacity_bytes)
    }

    /// Above what policies fill a tier to, so that writes land while they clean.
    pub(crate) fn slack_bytes(&self) -> u64 {
        (self.space.capacity_bytes / 12).min(4 << 30)
    }

    /// What it can hold, metadata included.
    pub(crate) fn usable_bytes(&self) -> u64 {
        (self.space.capacity_bytes - self.headroom_bytes()).saturating_sub(self.owed().unsharing_bytes)
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.space.capacity_bytes.saturating_sub(self.space.free_bytes + self.space.pending_bytes)
    }

    fn within_host(&self, bytes: u64, pending_bytes: u64) -> u64 {
        self.host_bytes
            .map_or(bytes, |host| bytes.min((host + pending_bytes).saturating_sub(HOST_HEADROOM_BYTES)))
    }

    /// What file data can take now.
    pub(crate) fn open_bytes(&self) -> u64 {
        let (owed, headroom) = (self.owed(), self.headroom_bytes());
        let kept = owed.unsharing_bytes + headroom.max(owed.debt_bytes + headroom / 2);
        self.within_host(self.space.free_bytes.saturating_sub(kept), 0).saturating_sub(self.held_bytes)
    }

    /// What it can take after the next checkpoint.
    pub(crate) fn eventual_bytes(&self) -> u64 {
        self.within_host(self.usable_bytes().saturating_sub(self.used_bytes()), self.space.pending_bytes)
            .saturating_sub(self.held_bytes)
    }

    /// What a write that has been accepted, and must land, can take. So can the tree nodes that
    /// freeing copies from a snapshot.
    pub(crate) fn last_bytes(&self) -> u64 {
        let owed = Some(self.owed()).filter(|owed| owed.essential).unwrap_or_default();
        self.space.free_bytes.saturating_sub(owed.unsharing_bytes + owed.debt_bytes)
    }

    /// What a move can take that frees as much on the same device.
    pub(crate) fn lendable_bytes(&self) -> u64 {
        self.within_host(self.last_bytes().saturating_sub(self.promised_bytes), 0)
    }

    /// What is left for changes of metadata at `depth`, before the debt. Negative if that is overdrawn.
    fn metadata_bytes(&self, depth: Depth) -> i128 {
        let ModuleSpace { free_bytes, reserve_bytes, .. } = self.space;
        let Owed { essential, unsharing_bytes, .. } = self.owed();
        let kept = match depth {
            Depth::Growth if essential => unsharing_bytes + self.headroom_bytes() / 2 + reserve_bytes,
            Depth::Growth | Depth::Remap => unsharing_bytes + (384 << 10),
            Depth::Rewrite => 256 << 10,
            Depth::Removal => 64 << 10,
        };
        i128::from(free_bytes + reserve_bytes) - i128::from(kept)
    }

    /// Whether its replica can take its debt, with `times` as much again.
    pub(crate) fn bears(&self, depth: Depth, times: u64) -> bool {
        self.metadata_bytes(depth) >= i128::from(self.owed().debt_bytes) * i128::from(1 + times)
    }

    /// Whether its replica could grow by `bytes` after the next checkpoint.
    pub(crate) fn could_grow(&self, bytes: u64) -> bool {
        self.shortfall_bytes(bytes) == 0
    }

    /// Whether its replica could take a removal after the next checkpoint.
    pub(crate) fn could_remove(&self) -> bool {
        self.metadata_bytes(Depth::Removal) + i128::from(self.space.pending_bytes) >= REMOVAL_BYTES.into()
    }

    /// What its replica lacks to grow by `bytes`.
    fn shortfall_bytes(&self, bytes: u64) -> u64 {
        let room = self.metadata_bytes(Depth::Growth) + i128::from(self.space.pending_bytes);
        (i128::from(bytes) - room).clamp(0, u64::MAX.into()) as u64
    }

    /// Whether metadata has eaten so far into the headroom that file data should make way.
    pub(crate) fn is_tight(&self) -> bool {
        let left = self.space.free_bytes + self.space.pending_bytes;
        left < self.owed().unsharing_bytes + self.headroom_bytes() / 4 * 3
    }

    /// Whether enough of its reserve is left for one more change of volumes, or one more delete.
    pub(crate) fn has_reserve(&self) -> bool {
        self.space.free_bytes + self.space.reserve_bytes >= 256 << 10
    }

    /// What is free or about to be, headroom included.
    pub(crate) fn unused_bytes(&self) -> u64 {
        self.space.free_bytes + self.space.pending_bytes
    }
}

/// The devices in service, in the order of the members.
pub(crate) struct Rooms(pub(super) SmallVec<[(Arc<Member>, Room); 4]>);

impl Rooms {
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Arc<Member>, &Room)> + Clone {
        self.0.iter().map(|(member, room)| (member, room))
    }

    /// No room at all for a device that is not in service.
    pub(crate) fn of(&self, member: MemberId) -> Room {
        self.0.iter().find(|(other, _)| other.id == member).map(|(_, room)| *room).unwrap_or_default()
    }

    /// Those that new file data may go to.
    pub(crate) fn for_data(&self) -> impl Iterator<Item = (&Arc<Member>, &Room)> + Clone {
        self.iter().filter(|(member, _)| member.takes_data())
    }

    /// The most data with `redundancy` that fits, if each device has `bytes` for it.
    pub(super) fn net_bytes(&self, redundancy: Redundancy, bytes: impl Fn(&Room) -> u64) -> u64 {
        net_bytes(self.for_data().map(|(member, room)| (member.tier, bytes(room))), redundancy)
    }

    /// What file data can take now on the devices other than `member`.
    pub(crate) fn open_bytes_beside(&self, member: MemberId) -> u64 {
        self.for_data().filter(|(other, _)| other.id != member).map(|(_, room)| room.open_bytes()).sum()
    }

    /// What the replicas lack between them, if each is to grow by `bytes`.
    pub(crate) fn shortfall_bytes(&self, bytes: u64) -> u64 {
        self.replicas().map(|(_, room)| room.shortfall_bytes(bytes)).fold(0, u64::saturating_add)
    }

    /// Those that have all of the metadata.
    pub(crate) fn replicas(&self) -> impl Iterator<Item = (&Arc<Member>, &Room)> + Clone {
        self.iter().filter(|(member, _)| member.replica().is_whole())
    }

    /// Counts what `lenders` keep for unsharing as theirs to lend.
    pub(crate) fn lend_unsharing_room(&mut self, lenders: &[MemberId]) {
        for (_, room) in self.0.iter_mut().filter(|(member, _)| lenders.contains(&member.id)) {
            room.owes = room.owes.map(|owed| Owed { unsharing_bytes: 0, ..owed });
        }
    }

    /// Divides what is free in each host among its images: equally, but no more than one can use.
    pub(super) fn share_hosts(&mut self, mut images: SmallVec<[(usize, HostSpace); 4]>) {
        images.sort_unstable_by_key(|(index, host)| (host.host, self.0[*index].1.space.free_bytes));
        for images in images.chunk_by(|a, b| a.1.host == b.1.host) {
            let mut left = images[0].1.free_bytes;
            for (position, (index, host)) in images.iter().enumerate() {
                let room = &mut self.0[*index].1;
                let share = (left / (images.len() - position) as u64).min(room.space.free_bytes);
                left -= share;
                // A host with room for all of an image is no limit to it.
                room.host_bytes = (share < room.space.free_bytes).then_some(share + host.secured_bytes);
                room.host_is_spent = room
                    .host_bytes
                    .is_some_and(|bytes| bytes + host.margin_bytes < HOST_BYTES_MIN + room.owed().debt_bytes);
            }
        }
    }
}
