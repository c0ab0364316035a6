//! Who may take how much room.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use loris_interface::{BLOCK_BYTES, Error, FileId, Result, Space, VolumeId};
use smallvec::SmallVec;

use crate::index::ranges::{Holding, blocks_of, byte_count};
use crate::members::{Member, Members, Room};
use crate::open_files::OpenFile;
use crate::placement::WIDTH_MAX;
use crate::plugin::Tier;
use crate::volumes::Volume;
use crate::{Pool, Redundancy};

const REWRITE_ROOM_BYTES_MIN: u64 = 1 << 20;

/// Room that has been given away and not yet taken, in bytes of files, before redundancy.
#[derive(Default)]
pub(crate) struct Outstanding {
    promised_bytes: AtomicU64,
    preallocated_blocks: AtomicU64,
}

impl Outstanding {
    pub(crate) fn bytes(&self) -> u64 {
        self.promised_bytes
            .load(SeqCst)
            .saturating_add(self.preallocated_blocks.load(SeqCst).saturating_mul(BLOCK_BYTES))
    }

    pub(crate) fn preallocated(&self, old_blocks: u64, new_blocks: u64) {
        if old_blocks != new_blocks {
            let replace = |blocks: u64| Some(blocks.saturating_sub(old_blocks).saturating_add(new_blocks));
            let _ = self.preallocated_blocks.fetch_update(SeqCst, SeqCst, replace);
        }
    }

    fn promise(&self, volume: &Volume, bytes: u64) {
        volume.promised_bytes.fetch_add(bytes, SeqCst);
        self.promised_bytes.fetch_add(bytes, SeqCst);
    }

    pub(crate) fn unpromise(&self, volume: &Volume, bytes: u64) {
        let had = volume.promised_bytes.fetch_update(SeqCst, SeqCst, |had| Some(had.saturating_sub(bytes)));
        self.promised_bytes.fetch_sub(had.unwrap_or(0).min(bytes), SeqCst);
    }
}

/// The most data of which `copies` copies fit on different devices with this much room each.
pub(crate) fn room_for_copies(rooms: impl Iterator<Item = u64>, copies: usize) -> u64 {
    let mut rooms: SmallVec<[u64; 8]> = rooms.collect();
    rooms.sort_unstable_by_key(|&room| std::cmp::Reverse(room));
    let copies = copies.clamp(1, rooms.len().max(1));
    // However large the largest devices are, each holds one copy; the others hold the rest.
    (0..copies)
        .map(|largest| rooms.iter().skip(largest).sum::<u64>() / (copies - largest) as u64)
        .min()
        .unwrap_or(0)
}

impl Pool {
    /// Whether all that is outstanding, and `bytes` more, can be written now with `tolerance`.
    ///
    /// Parity is costed as the mirror that it falls back to. That only matters for the little that
    /// is outstanding, and so does not keep a pool from filling.
    pub(crate) fn has_room(&self, members: &Members, tolerance: u8, bytes: u64) -> bool {
        self.has_room_beside(members, tolerance, bytes, self.outstanding.bytes())
    }

    fn has_room_beside(&self, members: &Members, tolerance: u8, bytes: u64, outstanding_bytes: u64) -> bool {
        let debt = self.metadata_debt_bytes();
        let rooms = members.iter().filter(|member| member.takes_data()).map(|member| {
            let owes = member.tier != members.slowest || member.duties().anchor;
            member.space().open_bytes().saturating_sub(if owes { debt } else { 0 })
        });
        let (copies, most) =
            (u64::from(tolerance) + 1, u64::from(self.catalog().tolerance().max(tolerance)) + 1);
        let needed = (outstanding_bytes.saturating_mul(most) / copies).saturating_add(bytes);
        // Checksums and extent maps take under a sixty-fourth.
        needed.saturating_add(needed / 64) <= room_for_copies(rooms, copies as usize)
    }

    /// Whether `bytes` more metadata fits on every device that must hold it.
    pub(crate) fn admit_metadata_bytes(&self, bytes: u64) -> Result<()> {
        let members = self.members();
        let needed = self.metadata_debt_bytes().saturating_add(bytes.saturating_mul(2));
        let anchors_suffice = members.anchors().count() > self.catalog().tolerance().into();
        let mut holders = members.anchors().chain(members.fast().filter(|_| !anchors_suffice));
        // Half the headroom is left for data that has been accepted.
        let fits = holders.all(|(member, _)| {
            member.space().free_bytes.saturating_sub(member.space().headroom_bytes() / 2) >= needed
        });
        if fits { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// Changing an index page that a snapshot shares frees nothing, so even a change that adds
    /// nothing must stop before an anchor is out of its reserve.
    pub(crate) fn admit_rewrite(&self, volume: &Volume) -> Result<()> {
        let left = |space: Room| space.free_bytes + space.reserve_bytes + space.pending_bytes;
        let exhausted =
            self.members().anchors().any(|(member, _)| left(member.space()) < REWRITE_ROOM_BYTES_MIN);
        if exhausted && !self.relatives(volume).is_empty() { Err(Error::NoSpace) } else { Ok(()) }
    }

    pub(crate) fn check_quota(volume: &Volume, bytes: u64) -> Result<()> {
        let record = volume.record.lock();
        let used = record.totals.allocated_blocks.saturating_mul(BLOCK_BYTES);
        let wanted = used.saturating_add(volume.promised_bytes.load(SeqCst)).saturating_add(bytes);
        if record.quota_bytes.is_some_and(|quota| wanted > quota) {
            Err(Error::Quota(volume.id))
        } else {
            Ok(())
        }
    }

    /// The bytes of `blocks` that are held in a way that `counts`.
    pub(crate) fn bytes_held(
        file: &OpenFile,
        blocks: Range<u64>,
        counts: impl Fn(Holding) -> bool,
    ) -> Result<u64> {
        let mut spans = file.index().walk(file.id.number, blocks);
        spans.try_fold(0, |bytes, span| {
            span.map(|span| bytes + if counts(span.holding) { byte_count(&span.blocks) } else { 0 })
        })
    }

    pub(crate) fn promise(&self, file: FileId, range: Range<u64>) -> Result<()> {
        self.check_running()?;
        let file = self.file(file)?;
        file.volume.check_writable()?;
        let blocks = blocks_of(&range);
        let bytes = byte_count(&blocks);
        if bytes > 1 << 56 {
            return Err(Error::NoSpace);
        }
        let tolerance = self.inherited(&file)?.redundancy.tolerance();
        // Taken first and checked after, so that two callers cannot both get the last of it.
        self.outstanding.promise(&file.volume, bytes);
        let all = |counts: fn(Holding) -> bool| {
            Self::bytes_held(&file, blocks.clone(), counts).is_ok_and(|held| held == bytes)
        };
        let members = self.members();
        let verdict = match Self::check_quota(&file.volume, 0) {
            Err(error) if !all(|holding| holding != Holding::Hole) => Err(error),
            _ if self.has_room(&members, tolerance, 0) => Ok(()),
            // Room was kept for it, but a clone of the volume may have been promised the same room.
            _ if all(|holding| holding == Holding::Reserved)
                && self.has_room_beside(
                    &members,
                    tolerance,
                    0,
                    self.outstanding.promised_bytes.load(SeqCst),
                ) =>
            {
                Ok(())
            }
            _ => Err(Error::NoSpace),
        };
        verdict.inspect_err(|_| self.outstanding.unpromise(&file.volume, bytes))
    }

    pub(crate) fn volume_space(&self, volume: VolumeId) -> Result<Space> {
        let volume = self.volume(volume)?;
        let members = self.members();
        let redundancy = self.catalog().redundancy;
        // As files of the default redundancy would see it.
        let net = |bytes: fn(&Room) -> u64| {
            let usable = || members.iter().filter(|member| member.takes_data());
            let slow = || usable().filter(|member| member.tier == members.slowest);
            let copies = usize::from(redundancy.tolerance()) + 1;
            let width = slow().count().min(WIDTH_MAX);
            // Parity fills the slowest tier's devices evenly, and what is left can only be mirrored.
            let striped = matches!(redundancy, Redundancy::Parity { .. }) && width > copies;
            let column =
                if striped { room_for_copies(slow().map(|member| bytes(&member.space())), width) } else { 0 };
            let left = |member: &Arc<Member>| {
                bytes(&member.space()).saturating_sub(if member.tier == members.slowest { column } else { 0 })
            };
            column * (width + 1).saturating_sub(copies) as u64 + room_for_copies(usable().map(left), copies)
        };
        let total_bytes = net(|room| room.usable_bytes());
        let available_bytes = net(|room| room.eventual_bytes()).saturating_sub(self.outstanding.bytes());
        let record = volume.record.lock();
        let used = record
            .totals
            .allocated_blocks
            .saturating_mul(BLOCK_BYTES)
            .saturating_add(volume.promised_bytes.load(SeqCst));
        let quota = record.quota_bytes.unwrap_or(u64::MAX);
        Ok(Space {
            total_bytes: total_bytes.min(quota),
            available_bytes: available_bytes.min(quota.saturating_sub(used)),
            files: record.totals.files,
        })
    }

    /// How much more may be pinned to `tier`.
    pub fn pin_room(&self, tier: Tier) -> u64 {
        let pinned_blocks = |volume: &Arc<Volume>| {
            let record = volume.record.lock();
            record.totals.pinned_blocks.get(tier.index()).copied().filter(|_| !record.snapshot).unwrap_or(0)
        };
        let pinned = self
            .all_volumes()
            .iter()
            .map(pinned_blocks)
            .fold(0, u64::saturating_add)
            .saturating_mul(BLOCK_BYTES);
        self.view().tier(tier).capacity_bytes.saturating_sub(pinned)
    }
}

#[cfg(test)]
mod tests {
    use super::room_for_copies;

    #[test]
    fn a_large_device_holds_only_one_copy() {
        assert_eq!(room_for_copies([100, 10, 20].into_iter(), 1), 130);
        assert_eq!(room_for_copies([100, 10, 20].into_iter(), 2), 30);
        assert_eq!(room_for_copies([40, 30, 30].into_iter(), 2), 50);
        assert_eq!(room_for_copies([40, 30, 20].into_iter(), 3), 20);
    }
}
