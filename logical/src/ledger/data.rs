//! Room for file data, and quotas.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use loris_interface::{BLOCK_BYTES, Error, Module, Result, Space, VolumeId};

use super::capacity::room_for_copies;
use super::{Depth, GROWTH_BYTES_MIN, Ledger, Room, Rooms};
use crate::index::ranges::{Holding, byte_count};
use crate::layout::WIDTH_MAX;
use crate::members::{MemberId, Members};
use crate::plugin::Tier;
use crate::settings::Redundancy;
use crate::volumes::{OpenFile, Volume};

/// Allows for the tree nodes that a write brings with it.
const WRITE_OVERHEAD_BYTES: u64 = 64 << 10;
/// What one more write among others can add to that: a leaf of its own, with its twin.
const PROMISE_OVERHEAD_BYTES: u64 = 8 << 10;
/// What `df` leaves out of each device, for the metadata of the file that takes the rest.
const UNADVERTISED_BYTES: u64 = 64 << 10;

/// Which of a device's space a write may count on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Margin {
    /// What is free now, above the headroom.
    Open,
    /// That, and what the next checkpoint frees.
    Eventual,
    /// The headroom too. A write is accepted only if it can land within this.
    Last,
    /// Also what is kept for the worst case of the metadata, rather than fail a write that was accepted.
    All,
}

impl Room {
    /// What one more write can take within `margin`.
    pub(crate) fn data_bytes(&self, margin: Margin) -> u64 {
        let bytes = match margin {
            Margin::Open => self.open_bytes(),
            Margin::Eventual => self.eventual_bytes(),
            Margin::Last => self.last_bytes().min(self.host_bytes.unwrap_or(u64::MAX)),
            Margin::All => self.space.free_bytes.min(self.host_bytes.unwrap_or(u64::MAX)),
        };
        bytes.saturating_sub(WRITE_OVERHEAD_BYTES)
    }
}

impl Ledger {
    /// With a sixteenth more, for the ranges and extents of blocks that are written one by one.
    pub(super) fn preallocated_bytes(&self) -> u64 {
        self.volumes.preallocated_blocks().saturating_mul(BLOCK_BYTES + BLOCK_BYTES / 16)
    }

    /// Room that has been given away and not yet taken, before redundancy.
    fn outstanding_bytes(&self) -> u64 {
        self.promised_bytes.load(SeqCst).saturating_add(self.preallocated_bytes())
    }

    /// What `bytes` of any file's data may take from those who write with `redundancy`.
    fn as_much_as(&self, rooms: &Rooms, bytes: u64, redundancy: Redundancy) -> u64 {
        let Some(theirs) = self.catalog.tolerance_beside(redundancy) else { return bytes };
        // Theirs may be mirrored, where this one gets the widest stripe.
        let spare = u64::from(redundancy.tolerance());
        let width = match redundancy {
            Redundancy::Parity { .. } => (rooms.for_data().count().min(WIDTH_MAX) as u64).max(spare + 1),
            _ => spare + 1,
        };
        bytes.max(bytes.saturating_mul((u64::from(theirs) + 1) * (width - spare)) / width)
    }

    /// Whether `bytes` with `redundancy` fit, beside `promised_bytes` and `preallocated_bytes` of others.
    fn fits(
        &self,
        rooms: &Rooms,
        redundancy: Redundancy,
        bytes: u64,
        [promised, preallocated]: [u64; 2],
    ) -> bool {
        // Those land in any order, and may leave a device without a partner for the copies of this one.
        let disorder = if redundancy.tolerance() > 0 { 2 } else { 1 };
        let used_bytes = rooms.iter().map(|(_, room)| room.used_bytes()).sum::<u64>();
        let nodes = (self.promises_outstanding().saturating_sub(1) * PROMISE_OVERHEAD_BYTES)
            .min(used_bytes + promised / 8);
        let others = (promised + nodes).saturating_mul(disorder).saturating_add(preallocated);
        let net = rooms.net_bytes(redundancy, |room| room.data_bytes(Margin::Open));
        bytes.saturating_add(self.as_much_as(rooms, others, redundancy)) <= net
    }

    /// Whether `bytes` with `redundancy` fit now, beside all that is outstanding.
    pub(crate) fn has_room(&self, members: &Members, redundancy: Redundancy, bytes: u64) -> bool {
        let others = [self.promised_bytes.load(SeqCst), self.preallocated_bytes()];
        self.fits(&self.rooms(members), redundancy, bytes, others)
    }

    /// Whether background work may write `bytes` of copies. One that `replaces` others gives its room
    /// back at the next checkpoint, so it may borrow what is only preallocated.
    pub(crate) fn admit_copy(&self, members: &Members, bytes: u64, replaces: bool) -> bool {
        let others = [self.promised_bytes.load(SeqCst), if replaces { 0 } else { self.preallocated_bytes() }];
        let mut rooms = self.rooms(members);
        rooms.release_holds();
        self.fits(&self.secured(rooms, bytes), Redundancy::Single, bytes, others)
    }

    /// Whether the cache holds writes that have yet to land.
    pub(crate) fn has_promises(&self) -> bool {
        self.promised_bytes.load(SeqCst) > 0
    }

    /// The margins that a write may try, in order.
    pub(crate) fn margins(&self) -> &'static [Margin] {
        if self.has_promises() || self.is_replaying() {
            &[Margin::Open, Margin::Last, Margin::All]
        } else {
            &[Margin::Open, Margin::Last]
        }
    }

    /// Whether a block may be rewritten that nobody has reserved, as a truncate does with the last.
    pub(crate) fn admit_block(&self, members: &Members) -> Result<()> {
        match self.promised_bytes.load(SeqCst) {
            0 => Ok(()),
            promised => {
                self.check_landing(&self.rooms(members), self.catalog.redundancy(), promised + BLOCK_BYTES)
            }
        }
    }

    /// The rooms, where each sparse image has no more than it could secure for what is promised and
    /// `bytes` more. Any of them may come to take it all.
    fn secured(&self, mut rooms: Rooms, bytes: u64) -> Rooms {
        let wanted = self.promised_bytes.load(SeqCst).saturating_add(bytes);
        for (member, room) in &mut rooms.0 {
            let Some(module) = member.online().filter(|module| module.host_space().is_some()) else {
                continue;
            };
            let debt_bytes = room.owes.map_or(0, |owed| owed.debt_bytes);
            if module.secure(wanted.min(room.open_bytes()) + debt_bytes).is_err() {
                room.host_bytes =
                    Some(module.host_space().map_or(0, |host| host.secured_bytes).saturating_sub(debt_bytes));
            }
        }
        rooms
    }

    /// Has each sparse image hold as much of its host as is outstanding, no less and no more.
    pub(crate) fn secure_outstanding(&self, members: &Members) {
        self.secured(self.rooms(members), 0);
    }

    pub(crate) fn check_quota(&self, volume: &Volume, bytes: u64) -> Result<()> {
        let wanted = Self::charged_bytes(volume).saturating_add(bytes);
        if volume.with(|record| record.quota_bytes).is_some_and(|quota| wanted > quota) {
            Err(Error::Quota(volume.id))
        } else {
            Ok(())
        }
    }

    fn charged_bytes(volume: &Volume) -> u64 {
        let used = volume.with(|record| record.totals.allocated_blocks).saturating_mul(BLOCK_BYTES);
        used.saturating_add(volume.promised_bytes.load(SeqCst))
    }

    /// Sets room aside for a later write of `blocks`.
    pub(crate) fn promise(&self, file: &OpenFile, blocks: Range<u64>, redundancy: Redundancy) -> Result<()> {
        let bytes = byte_count(&blocks);
        if bytes > 1 << 48 {
            return Err(Error::NoSpace);
        }
        // Taken first and checked after, so that two callers cannot both get the last of it.
        file.volume.promised_bytes.fetch_add(bytes, SeqCst);
        let others = self.promised_bytes.fetch_add(bytes, SeqCst);
        if others == 0 {
            self.promises.store(0, Relaxed);
        }
        self.promises.fetch_add(1, Relaxed);
        let all = |counts: fn(Holding) -> bool| {
            file.index().bytes_held(file.id.number, blocks.clone(), counts).is_ok_and(|held| held == bytes)
        };
        let rooms = self.secured(self.rooms(&self.roster.members()), 0);
        let admit = |depth, preallocated| {
            self.check_replicas(&rooms, depth, GROWTH_BYTES_MIN)?;
            self.fits(&rooms, redundancy, bytes, [others, preallocated]).then_some(()).ok_or(Error::NoSpace)
        };
        let verdict = match self.check_quota(&file.volume, 0) {
            Err(error) if !all(|holding| holding != Holding::Hole) => Err(error),
            _ => admit(Depth::Growth, self.preallocated_bytes()).or_else(|refusal| {
                // Room was kept for it, but a clone of the volume may have been promised the same room.
                if all(|holding| holding == Holding::Reserved) {
                    self.admit_preallocated(&rooms, redundancy, others + bytes)
                } else {
                    Err(refusal)
                }
            }),
        };
        verdict.inspect_err(|_| self.unpromise(&file.volume, bytes))
    }

    /// Metadata may have grown into the room since it was kept, so these writes may use the headroom.
    fn admit_preallocated(&self, rooms: &Rooms, redundancy: Redundancy, promised_bytes: u64) -> Result<()> {
        self.check_replicas(rooms, Depth::Rewrite, GROWTH_BYTES_MIN)?;
        self.check_landing(rooms, redundancy, promised_bytes)
    }

    /// Fails if a change of metadata has taken room that was promised to writes, or is among `preallocated`.
    pub(super) fn check_promises(&self, rooms: &Rooms, preallocated: u64) -> Result<()> {
        match self.promised_bytes.load(SeqCst).saturating_add(preallocated) {
            0 => Ok(()),
            bytes => self.check_landing(rooms, self.catalog.redundancy(), bytes),
        }
    }

    /// Fails unless `promised_bytes` can land, with the help of most of the headroom.
    fn check_landing(&self, rooms: &Rooms, redundancy: Redundancy, promised_bytes: u64) -> Result<()> {
        let left = |room: &Room| room.data_bytes(Margin::Last).saturating_sub(room.headroom_bytes() / 4);
        let net = rooms.net_bytes(redundancy, left);
        let nodes = self.promises_outstanding().saturating_sub(1) * PROMISE_OVERHEAD_BYTES;
        if self.as_much_as(rooms, promised_bytes.saturating_add(nodes), redundancy) <= net {
            Ok(())
        } else {
            Err(Error::NoSpace)
        }
    }

    /// Takes back up to `bytes` of what was promised in `volume`.
    pub(crate) fn unpromise(&self, volume: &Volume, bytes: u64) {
        let had = volume.promised_bytes.fetch_update(SeqCst, SeqCst, |had| Some(had.saturating_sub(bytes)));
        self.promised_bytes.fetch_sub(had.unwrap_or(0).min(bytes), SeqCst);
    }

    /// Whether a log on `log_members` may take a record whose replay writes `bytes` of file data.
    /// The replay must fit whichever device is lost with the crash, unless the log is lost with it.
    pub(crate) fn admit_replay(&self, log_members: &[MemberId], bytes: u64) -> bool {
        let members = self.roster.members();
        let logged = self.logged_bytes.fetch_add(bytes, SeqCst).saturating_add(bytes);
        let rooms = self.rooms(&members);
        let left = || rooms.for_data().map(|(member, room)| (member.id, room.data_bytes(Margin::Last)));
        let at_stake =
            left().filter(|(id, _)| log_members != [*id]).map(|(_, bytes)| bytes).max().unwrap_or(0);
        let needed = logged.saturating_mul(u64::from(self.catalog.tolerance()) + 1);
        // The record itself needs blocks in the host of a sparse image.
        let hosts_have_room =
            log_members.iter().all(|&id| rooms.of(id).host_bytes.is_none_or(|host| host > 2 * bytes));
        hosts_have_room && needed <= left().map(|(_, bytes)| bytes).sum::<u64>() - at_stake
    }

    /// The space as files of `volume` with `redundancy` see it. The first volume stands for the
    /// pool, unless it has a quota; any other counts as used only what it holds itself.
    pub(crate) fn space(&self, volume: &Volume, redundancy: Redundancy) -> Space {
        let rooms = self.rooms(&self.roster.members());
        let net = |bytes: &dyn Fn(&Room) -> u64| {
            let each = |room: &Room| bytes(room).saturating_sub(WRITE_OVERHEAD_BYTES + UNADVERTISED_BYTES);
            let net = rooms.net_bytes(redundancy, each);
            // Where a file goes on in another stripe, a row stays part empty.
            if matches!(redundancy, Redundancy::Parity { .. } | Redundancy::Stripe { .. }) {
                net - net / 128
            } else {
                net
            }
        };
        let outstanding = self.as_much_as(&rooms, self.outstanding_bytes(), redundancy);
        let free = if self.metadata_is_full(&rooms) {
            0
        } else {
            net(&Room::eventual_bytes).saturating_sub(outstanding)
        };
        let (quota, files) = volume.with(|record| (record.quota_bytes, record.totals.files));
        let used = Self::charged_bytes(volume);
        let available_bytes = free.min(quota.unwrap_or(u64::MAX).saturating_sub(used));
        let total_bytes = if volume.id == VolumeId::FIRST && quota.is_none() {
            net(&|room| room.used_bytes() + room.eventual_bytes())
        } else {
            used.saturating_add(available_bytes).min(quota.unwrap_or(u64::MAX))
        };
        Space { total_bytes, available_bytes, files }
    }

    /// What the other devices, with `joining`, can take of the data on `leaving`.
    pub(crate) fn room_beside(&self, leaving: MemberId, joining: Option<&dyn Module>) -> u64 {
        let rooms = self.rooms(&self.roster.members());
        let joining = joining.map(|module| Room { space: module.space(), ..Room::default() });
        let others = || {
            rooms.for_data().filter(|(member, _)| member.id != leaving).map(|(_, room)| *room).chain(joining)
        };
        let mut bytes = others().map(|room| room.eventual_bytes()).sum::<u64>();
        if let Redundancy::Mirror { copies } = self.catalog.redundancy() {
            // Room on a device that has the other copy is no use.
            let all =
                room_for_copies(others().map(|room| room.usable_bytes()), copies.into()) * u64::from(copies);
            bytes = bytes.min(all.saturating_sub(others().map(|room| room.used_bytes()).sum()));
        }
        bytes.saturating_sub(self.outstanding_bytes())
    }

    /// What policies may fill `tier` to.
    pub(crate) fn tier_capacity(&self, rooms: &Rooms, tier: Tier) -> u64 {
        let slack = |room: &Room| if tier == self.roster.slowest() { 0 } else { room.slack_bytes() };
        let devices = rooms.for_data().filter(|(member, _)| member.tier == tier);
        devices.map(|(_, room)| room.usable_bytes().saturating_sub(slack(room))).sum()
    }

    /// Whether a policy may add `bytes` to `tier`. It may overshoot the tier's capacity by half the
    /// slack; the rest is for writes.
    pub(crate) fn tier_can_take(&self, tier: Tier, bytes: u64) -> bool {
        let rooms = self.rooms(&self.roster.members());
        let kept = |room: &Room| if tier == self.roster.slowest() { 0 } else { room.slack_bytes() / 2 };
        let devices = rooms.for_data().filter(|(member, _)| member.tier == tier);
        devices.map(|(_, room)| room.eventual_bytes().saturating_sub(kept(room))).sum::<u64>() >= bytes
    }

    /// What is pinned to `tier`.
    pub(crate) fn pinned_bytes(&self, tier: Tier) -> u64 {
        let pinned_blocks = |volume: &std::sync::Arc<Volume>| {
            volume.with(|record| {
                record.totals.pinned_blocks.get(tier.index()).copied().filter(|_| !record.snapshot)
            })
        };
        self.volumes
            .all()
            .iter()
            .filter_map(pinned_blocks)
            .fold(0, u64::saturating_add)
            .saturating_mul(BLOCK_BYTES)
    }
}
