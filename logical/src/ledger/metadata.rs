//! Room for changes of metadata, on every replica.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use loris_interface::{BLOCK_BYTES, Error, FileId, FileNumber, Result};

use super::{Depth, Ledger, PAGE_COST, PAGE_COST_MAX, RANGES_PER_PAGE, Room, Rooms, unsharing_bytes};
use crate::members::{Member, Members};
use crate::volumes::Volume;

/// The pages that one operation can dirty besides those that it adds: the records of four files, a
/// path in two directories, and the volume's own record.
const OPERATION_PAGES: u64 = 8;
/// What a replica must have room for, if a file is to be made and written.
pub(crate) const GROWTH_BYTES_MIN: u64 = 2 * OPERATION_PAGES * PAGE_COST_MAX;
/// What freeing can copy of the tree of one volume on one device: two paths.
const UNSHARED_PATH_BYTES: u64 = 32 << 10;
/// The debt that a sparse image's own margin covers.
const HOST_MARGIN_BYTES: u64 = 1 << 20;

/// What the changes that were refused have asked of each replica.
#[derive(Clone, Copy)]
pub(crate) struct Want {
    pub(crate) bytes: u64,
    /// One of them was a removal.
    pub(crate) is_removal: bool,
}

/// Room for a change under way. It is given back when this is dropped, by when the pages that the
/// change did dirty are counted.
#[must_use]
pub(crate) struct Reservation<'a> {
    ledger: &'a Ledger,
    pages: u64,
}

impl Reservation<'_> {
    /// Leaves it to the caller to [`Ledger::unreserve_pages`], and returns how many.
    pub(crate) fn keep(mut self) -> u64 {
        std::mem::take(&mut self.pages)
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.ledger.unreserve_pages(self.pages);
    }
}

impl Ledger {
    /// Sets room aside for one operation that adds about `bytes` of metadata.
    pub(crate) fn reserve(&self, depth: Depth, bytes: u64) -> Result<Reservation<'_>> {
        // Pages that have split are part empty.
        let pages = OPERATION_PAGES + bytes.min(1 << 48) * 3 / 2 / BLOCK_BYTES;
        self.reserve_pages(depth, pages, pages * PAGE_COST_MAX)
    }

    /// Sets room aside for adding so many ranges to a file, within an operation that has its own
    /// reservation. That covers less than a page of them.
    pub(crate) fn reserve_ranges(&self, ranges: u64) -> Result<Option<Reservation<'_>>> {
        let pages = ranges.min(1 << 40) / RANGES_PER_PAGE;
        (pages > 0).then(|| self.reserve_pages(Depth::Growth, pages, pages * PAGE_COST_MAX)).transpose()
    }

    /// Sets room aside for changing one range of a file and of so many `relatives`. No room is
    /// sought on account of a refusal.
    pub(crate) fn reserve_for_move(&self, depth: Depth, relatives: usize) -> Result<Reservation<'_>> {
        self.reserve_pages(depth, 4 + 2 * relatives as u64, 0)
    }

    fn reserve_pages(&self, depth: Depth, pages: u64, wanted_bytes: u64) -> Result<Reservation<'_>> {
        // Taken first and checked after, so that two callers cannot both get the last of it.
        self.reserved_pages.fetch_add(pages, SeqCst);
        let reservation = Reservation { ledger: self, pages };
        if !self.is_replaying() {
            let rooms = self.rooms(&self.roster.members());
            self.check_replicas(&rooms, depth, wanted_bytes)?;
            self.check_promises(&rooms, if depth == Depth::Growth { self.preallocated_bytes() } else { 0 })?;
        }
        Ok(reservation)
    }

    /// Runs the replay of the intent log, whose changes were all admitted before the crash.
    pub(crate) fn replay<T>(&self, replay: impl FnOnce() -> T) -> T {
        self.replaying.store(true, SeqCst);
        let outcome = replay();
        self.replaying.store(false, SeqCst);
        outcome
    }

    pub(crate) fn is_replaying(&self) -> bool {
        self.replaying.load(SeqCst)
    }

    pub(crate) fn unreserve_pages(&self, pages: u64) {
        let _ = self.reserved_pages.fetch_update(SeqCst, SeqCst, |had| Some(had.saturating_sub(pages)));
    }

    /// The cache holds `bytes` of directories that it has yet to write back.
    pub(crate) fn note_unwritten(&self, bytes: u64) {
        self.unwritten_pages.store(bytes.min(1 << 48).div_ceil(BLOCK_BYTES), SeqCst);
    }

    /// Fails unless the replicas can bear their debts. `bytes` of those are for the change that asks.
    pub(super) fn check_replicas(&self, rooms: &Rooms, depth: Depth, bytes: u64) -> Result<()> {
        // A write that found no room there would take the device out of service.
        if rooms.iter().any(|(_, room)| room.host_is_spent) {
            return Err(Error::NoSpace);
        }
        for (member, room) in rooms.replicas() {
            let owed = room.owes.unwrap_or_default();
            // A replica that the pool can do without is dropped before it holds up anything but growth.
            if (owed.essential || depth == Depth::Growth) && !room.bears(depth, 0) {
                self.removal_waits.fetch_or(depth == Depth::Removal, SeqCst);
                self.wanted_bytes.fetch_max(bytes, SeqCst);
                return Err(Error::NoSpace);
            }
            if depth == Depth::Growth || owed.debt_bytes > HOST_MARGIN_BYTES {
                self.secure(member, room, 0)?;
            }
        }
        if depth == Depth::Growth && self.searching.load(SeqCst) {
            self.searching.store(false, SeqCst);
        }
        Ok(())
    }

    /// Has a sparse image hold room in its host for all that it may owe, and `bytes` more.
    fn secure(&self, member: &Member, room: &Room, bytes: u64) -> Result<()> {
        let data_bytes = self.promised_bytes.load(SeqCst).min(room.open_bytes());
        let level = room.owes.unwrap_or_default().debt_bytes + data_bytes + bytes;
        member.online().map_or(Ok(()), |module| module.secure(level))
    }

    /// Whether the replica that is being made on `member` may take another page.
    pub(crate) fn admit_fill(&self, member: &Member) -> bool {
        let rooms = self.rooms(&self.roster.members());
        let room = rooms.of(member.id);
        // A replica that the pool's safety needs comes before room that is only preallocated.
        let is_needed = rooms.replicas().count() <= self.catalog.tolerance().max(1).into()
            || member.tier == self.roster.slowest();
        let preallocated =
            if is_needed { 0 } else { self.volumes.preallocated_blocks().saturating_mul(BLOCK_BYTES) };
        room.bears(Depth::Growth, 0)
            && self.check_promises(&rooms, preallocated).is_ok()
            && self.secure(member, &room, PAGE_COST_MAX).is_ok()
    }

    /// Whether a checkpoint that ends the lag would lower what the replicas are charged.
    pub(crate) fn has_debts(&self) -> bool {
        let pending = self.metadata.pending_pages();
        pending.fresh + pending.backlog + self.volumes.dirty_pages() + self.unwritten_pages.load(SeqCst) > 0
    }

    /// Whether a volume can be made, as a copy of `source` if there is one. What is then shared can
    /// still be changed and deleted, in the source and in a copy that is `writable`.
    pub(crate) fn admit_volume(&self, source: Option<&Volume>, writable: bool) -> Result<()> {
        let shared_pages = source.map_or(0, |source| {
            let was_shared = !self.volumes.relatives(source, FileNumber(0)).is_empty();
            let (pages, frozen) =
                source.with(|record| (record.metadata_pages().min(1 << 34), record.snapshot));
            // The record does not count what has been added since the last cut.
            let pages = pages + self.volumes.dirty_pages();
            pages * (u64::from(!was_shared && !frozen) + u64::from(writable))
        });
        let rooms = self.rooms_owing(&self.roster.members(), shared_pages);
        self.check_replicas(&rooms, Depth::Growth, (shared_pages + OPERATION_PAGES) * PAGE_COST_MAX)?;
        self.check_reserves(&rooms)
    }

    /// Whether a scratch volume can be made, or take a snapshot's place.
    pub(crate) fn admit_scratch(&self) -> Result<()> {
        drop(self.reserve_for_move(Depth::Remap, 2)?);
        self.check_reserves(&self.rooms(&self.roster.members()))
    }

    /// Sets room aside for one step of changing a file in a scratch volume, on any device.
    pub(crate) fn admit_import(&self, members: &Members) -> Result<Reservation<'_>> {
        let reservation = self.reserve_for_move(Depth::Remap, 4)?;
        let has_room = self.rooms(members).iter().all(|(_, room)| self.can_unshare(room, 2));
        has_room.then_some(reservation).ok_or(Error::NoSpace)
    }

    /// Every device has a part in every volume.
    fn check_reserves(&self, rooms: &Rooms) -> Result<()> {
        if rooms.iter().all(|(_, room)| room.has_reserve()) { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// Whether a device has room to copy from a snapshot what a change in so many `volumes` may.
    pub(crate) fn can_unshare(&self, room: &Room, volumes: usize) -> bool {
        let spare_reserve =
            if room.owes.is_some() { 0 } else { room.space.reserve_bytes.saturating_sub(512 << 10) };
        room.last_bytes() + spare_reserve >= (volumes as u64 + 1) * UNSHARED_PATH_BYTES
    }

    /// Whether the bytes `range` of a physical file may be freed now. Freeing what a snapshot shares
    /// takes room and gives none back, so on a full device it waits.
    pub(crate) fn may_free(
        &self,
        members: &Members,
        member: &Member,
        file: FileId,
        range: Range<u64>,
    ) -> bool {
        self.can_unshare(&self.rooms(members).of(member.id), 1)
            || member.online().is_some_and(|module| !module.is_shared(file, range).unwrap_or(false))
    }

    /// The least that a new replica takes. With many snapshots it can be much more.
    pub(crate) fn replica_bytes_min(&self) -> u64 {
        // Directories add about half to the indexes.
        (self.volumes.census().pages_min * 3 / 2 + OPERATION_PAGES) * PAGE_COST
    }

    /// What has been refused since the last call, if anything.
    pub(crate) fn take_want(&self) -> Option<Want> {
        let bytes = self.wanted_bytes.swap(0, SeqCst);
        (bytes > 0).then(|| Want { bytes, is_removal: self.removal_waits.swap(false, SeqCst) })
    }

    /// Whether the pool could rely on this replica, and add `bytes` to it. One that the pool can
    /// do without has kept no room for unsharing.
    pub(crate) fn can_rely_on(&self, room: &Room, bytes: u64) -> bool {
        let is_essential = room.owes.is_some_and(|owed| owed.essential);
        let unkept_bytes = if is_essential { 0 } else { unsharing_bytes(&self.volumes.census()) };
        room.could_grow(bytes + unkept_bytes)
    }

    /// Notes that room is sought. Returns whether it has been before, since metadata last could grow.
    pub(crate) fn note_search(&self) -> bool {
        self.searching.swap(true, SeqCst)
    }

    /// Says whether room could be made for the metadata that was wanted.
    pub(crate) fn note_relief(&self, possible: bool) {
        self.metadata_is_stuck.store(!possible, SeqCst);
    }

    /// Whether the metadata cannot grow, although there is much room for data.
    pub(crate) fn metadata_has_outgrown(&self, rooms: &Rooms) -> bool {
        let net = |bytes: fn(&Room) -> u64| rooms.net_bytes(self.catalog.redundancy(), bytes);
        self.metadata_is_stuck.load(SeqCst)
            && net(Room::eventual_bytes) > net(Room::capacity_bytes) / 8
            && rooms.replicas().any(|(_, room)| !room.could_grow(GROWTH_BYTES_MIN))
    }

    /// Whether nothing can be added to the pool, whatever room there is for data.
    pub(super) fn metadata_is_full(&self, rooms: &Rooms) -> bool {
        let stuck = self.metadata_is_stuck.load(SeqCst);
        rooms
            .replicas()
            .any(|(_, room)| room.host_bytes == Some(0) || (stuck && !room.could_grow(GROWTH_BYTES_MIN)))
    }
}
