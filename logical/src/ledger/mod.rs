//! The space ledger: the only one who says whether something fits.
//!
//! Every change asks before it starts, and is charged the most that it can take until the next cut
//! shows what it did take. So a refusal may be lifted by a checkpoint, and what was accepted always
//! has its room.

mod capacity;
mod conversion;
mod data;
mod drain;
mod metadata;
mod room;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

pub(crate) use capacity::room_for_copies;
pub use conversion::Conversion;
pub(crate) use data::Margin;
use loris_interface::{BLOCK_BYTES, Urgency};
pub(crate) use metadata::{GROWTH_BYTES_MIN, Reservation, Want};
pub(crate) use room::{Depth, Room, Rooms};
use room::{Owed, PAGE_COST, PAGE_COST_MAX};
use smallvec::SmallVec;

use crate::catalog::CatalogStore;
use crate::checkpoint::Exclusive;
use crate::members::{Members, Replica, Roster};
use crate::metadata::Metadata;
use crate::volumes::{Census, Volumes};

/// The ranges that one page of an index holds when it is half full.
const RANGES_PER_PAGE: u64 = 64;

/// What changing or deleting every file can take on a replica.
fn unsharing_bytes(census: &Census) -> u64 {
    // Deleting one huge file can change every leaf of the tree that maps the index.
    census.shared_pages * PAGE_COST + census.writable_pages * PAGE_COST / 64
}

pub(crate) struct Ledger {
    roster: Arc<Roster>,
    metadata: Arc<Metadata>,
    volumes: Arc<Volumes>,
    catalog: Arc<CatalogStore>,
    /// The memory for changes, past which a checkpoint is due.
    changed_bytes_max: u64,
    /// Promised to writes that the cache still holds, before redundancy.
    promised_bytes: AtomicU64,
    /// The promises made since there were none.
    promises: AtomicU64,
    /// The pages that the changes under way may dirty.
    reserved_pages: AtomicU64,
    /// The directory pages that the cache holds, as it last said.
    unwritten_pages: AtomicU64,
    /// The file data that a replay of the intent log would write.
    logged_bytes: AtomicU64,
    /// The most that a change has been refused for want of room on a replica, until room is sought.
    wanted_bytes: AtomicU64,
    /// One of those changes was a removal.
    removal_waits: AtomicBool,
    /// Room has been sought since metadata last could grow.
    searching: AtomicBool,
    /// Room was sought for metadata, and none could be made.
    metadata_is_stuck: AtomicBool,
    /// The intent log is being replayed, so no change of metadata is refused.
    replaying: AtomicBool,
}

impl Ledger {
    pub(crate) fn new(
        roster: Arc<Roster>,
        metadata: Arc<Metadata>,
        volumes: Arc<Volumes>,
        catalog: Arc<CatalogStore>,
        changed_bytes_max: u64,
    ) -> Self {
        Self {
            roster,
            metadata,
            volumes,
            catalog,
            changed_bytes_max,
            promised_bytes: 0.into(),
            promises: 0.into(),
            reserved_pages: 0.into(),
            unwritten_pages: 0.into(),
            logged_bytes: 0.into(),
            wanted_bytes: 0.into(),
            removal_waits: false.into(),
            searching: false.into(),
            metadata_is_stuck: false.into(),
            replaying: false.into(),
        }
    }

    /// A cut has handed the devices all that was accepted.
    pub(crate) fn note_cut(&self, _: &Exclusive<'_>) {
        self.unwritten_pages.store(0, SeqCst);
        self.logged_bytes.store(0, SeqCst);
    }

    /// What each device in service has left.
    pub(crate) fn rooms(&self, members: &Members) -> Rooms {
        self.rooms_owing(members, 0)
    }

    /// The same, if `more_shared_pages` of metadata were shared by writable volumes.
    fn rooms_owing(&self, members: &Members, more_shared_pages: u64) -> Rooms {
        let (pending, census) = (self.metadata.pending_pages(), self.volumes.census());
        let dirty_pages = pending.fresh
            + self.volumes.dirty_pages()
            + self.unwritten_pages.load(SeqCst)
            + self.reserved_pages.load(SeqCst);
        // Each promised write changes a record and a range, in pages that exist, and adds ranges.
        let promised_bytes = self.promised_bytes.load(SeqCst);
        let promised_pages = (2 * self.promises_outstanding()).min(census.writable_pages + dirty_pages)
            + promised_bytes / BLOCK_BYTES / RANGES_PER_PAGE;
        let unsharing_bytes = unsharing_bytes(&census) + more_shared_pages * PAGE_COST;
        let tolerance = self.catalog.tolerance();
        let fast_is_essential = members.slow_replica_count() <= tolerance.into();

        let (mut rooms, mut images) = (Rooms(SmallVec::new()), SmallVec::new());
        for (member, module) in members.online() {
            let (replica, fast) = (member.replica(), members.is_fast(member));
            let pages = dirty_pages + if fast && replica.is_whole() { 0 } else { pending.backlog };
            let owes = (replica != Replica::None).then(|| match !fast || fast_is_essential {
                true => Owed {
                    essential: true,
                    unsharing_bytes,
                    debt_bytes: (pages + promised_pages) * PAGE_COST_MAX,
                },
                // The worst that can happen is that the replica is dropped.
                false => Owed { essential: false, unsharing_bytes: 0, debt_bytes: pages * PAGE_COST },
            });
            images.extend(module.host_space().map(|host| (rooms.0.len(), host)));
            rooms.0.push((
                member.clone(),
                Room { space: module.space(), promised_bytes, owes, ..Room::default() },
            ));
        }
        rooms.share_hosts(images);
        rooms.hold_for_drains(members, tolerance > 0);
        rooms
    }

    /// At most how many separate writes are promised.
    fn promises_outstanding(&self) -> u64 {
        self.promises.load(Relaxed).min(self.promised_bytes.load(Relaxed) / BLOCK_BYTES)
    }

    /// Whether the replicas of the slowest tier have room to go on lagging.
    pub(crate) fn allows_lag(&self) -> bool {
        let members = self.roster.members();
        let rooms = self.rooms(&members);
        rooms.replicas().all(|(member, room)| members.is_fast(member) || room.bears(Depth::Growth, 1))
    }

    /// How soon memory and space call for a checkpoint.
    pub(crate) fn urgency(&self) -> Urgency {
        let members = self.roster.members();
        let (rooms, pending) = (self.rooms(&members), self.metadata.pending_pages());
        let dirty_pages = pending.fresh + self.volumes.dirty_pages();
        let (mut changed_bytes, mut exhausted, mut soon) = (dirty_pages * BLOCK_BYTES, false, false);
        for (member, room) in rooms.iter() {
            let module_bytes = member.online().map_or(0, |module| module.changed_bytes());
            changed_bytes += module_bytes;
            // What is freed comes back only with a checkpoint, and freeing takes a little first.
            exhausted |= module_bytes > 0 && !room.has_reserve();
            exhausted |= dirty_pages > 0 && member.replica().is_whole() && !room.bears(Depth::Rewrite, 0);
            soon |= dirty_pages > 0
                && room.owes.is_some_and(|owed| owed.essential)
                && !room.bears(Depth::Remap, 1);
            soon |= room.pending_bytes() > (3 * room.open_bytes()).max(256 << 10);
        }
        if exhausted || changed_bytes > self.changed_bytes_max.saturating_mul(2) {
            Urgency::Now
        } else if soon || changed_bytes > self.changed_bytes_max {
            Urgency::Soon
        } else if changed_bytes > 0 {
            Urgency::Changed
        } else {
            Urgency::Clean
        }
    }
}
