//! Recognising what other systems have put on a device.
//!
//! A member that is wiped and used for something else mostly keeps the superblocks at its far end,
//! since no other tool knows them. So they alone do not show that the device is still the pool's.

use std::io;

use loris_interface::{BLOCK_BYTES, Device};

use crate::layout::{END_BLOCKS, SLOT_BLOCKS};
use crate::superblock::{MAGIC, Slot, claimed_bytes};
use crate::{BLOCK, OpenError};

/// How much of the start of a device holds the signatures below.
const HEAD_BYTES: u64 = 128 << 10;
const SLOT_BYTES: usize = SLOT_BLOCKS as usize * BLOCK;
/// A shorter signature may turn up by chance in a torn superblock.
const SURE_SIGNATURE_BYTES: usize = 4;

const RAID_MEMBER: (&str, &[u8]) = ("a RAID member", b"\xfc\x4e\x2b\xa9");
const BOOT_SECTOR: (&str, usize, &[u8]) = ("a partition table or boot sector", 0x1fe, b"\x55\xaa");

/// What a device holds if these bytes are at this offset.
const SIGNATURES: [(&str, usize, &[u8]); 31] = [
    ("an ext2, ext3 or ext4 file system", 0x438, b"\x53\xef"),
    ("an XFS file system", 0, b"XFSB"),
    ("a btrfs file system", 0x10040, b"_BHRfS_M"),
    ("an F2FS file system", 0x400, b"\x10\x20\xf5\xf2"),
    ("a bcache device or a bcachefs file system", 0x1018, b"\xc6\x85\x73\xf6"),
    ("an NTFS file system", 3, b"NTFS    "),
    ("an exFAT file system", 3, b"EXFAT   "),
    ("a FAT file system", 0x36, b"FAT1"),
    ("a FAT file system", 0x52, b"FAT32"),
    ("an ISO 9660 file system", 0x8001, b"CD001"),
    ("a UDF file system", 0x8001, b"BEA01"),
    ("a squashfs file system", 0, b"hsqs"),
    ("an EROFS file system", 0x400, b"\xe2\xe1\xf5\xe0"),
    ("a JFS file system", 0x8000, b"JFS1"),
    ("a ReiserFS file system", 0x10034, b"ReIsEr"),
    ("an HFS+ file system", 0x400, b"H+\0\x04"),
    ("an APFS container", 32, b"NXSB"),
    ("a ZFS pool", 0x1ffd8, b"\x11\x7a\x0c\xb1\x7a\xda\x10\x02"),
    ("an encrypted LUKS volume", 0, b"LUKS\xba\xbe"),
    ("an LVM volume", 0x200, b"LABELONE"),
    ("a Ceph store", 0, b"bluestore block device"),
    (RAID_MEMBER.0, 0, RAID_MEMBER.1),
    (RAID_MEMBER.0, 0x1000, RAID_MEMBER.1),
    ("swap space", 0xff6, b"SWAPSPACE2"),
    ("swap space", 0xfff6, b"SWAPSPACE2"),
    ("a GPT partition table", 0x200, b"EFI PART"),
    ("a GPT partition table", 0x1000, b"EFI PART"),
    BOOT_SECTOR,
    ("a Sun partition table", 0x1fc, b"\xda\xbe"),
    ("a BFS file system", 0, b"\xce\xfa\xad\x1b"),
    ("a tar archive", 0x101, b"ustar"),
];

/// What `device` holds, if it has the signature of a file system, a partition table or the like.
/// This is for a device that is no member: a superblock may contain any bytes.
pub fn foreign_contents(device: &dyn Device) -> io::Result<Option<&'static str>> {
    let mut head = vec![0; (device.size_bytes() / BLOCK_BYTES * BLOCK_BYTES).min(HEAD_BYTES) as usize];
    device.read(0, &mut head)?;
    let at_end = raid_superblocks(device).collect::<io::Result<Vec<_>>>()?;
    Ok(signature(&head, 0).or((!at_end.is_empty()).then_some(RAID_MEMBER.0)))
}

/// What someone else has put on a device that has superblocks, if anything. What cannot be read
/// counts as damage, which is not foreign.
pub(crate) fn on_member(device: &dyn Device) -> Option<&'static str> {
    let (mut head, is_readable) = read_slots(device);
    // One bad slot is damage. Both are lost when a device is wiped, or gets something without a
    // signature, such as an encrypted volume.
    let is_overwritten = is_readable && !head.chunks(SLOT_BYTES).any(is_untouched);
    let mut is_torn = false;
    for slot in head.chunks_mut(SLOT_BYTES) {
        let own_bytes = sound_bytes(slot);
        is_torn |= resembles_superblock(slot) && own_bytes == 0;
        slot[..own_bytes].fill(0);
    }
    // Tools that make a partition table keep the bytes before it, which they take for boot code.
    let is_partitioned = signature(&head[..512], 0) == Some(BOOT_SECTOR.0)
        && head[0x1be..0x1fe].iter().step_by(16).all(|status| [0, 0x80].contains(status));
    let signature_bytes_min = if is_torn && !is_partitioned { SURE_SIGNATURE_BYTES } else { 0 };
    (signature(&head, signature_bytes_min))
        .or(raid_superblocks(device).flatten().next().map(|_| RAID_MEMBER.0))
        .or(is_overwritten.then_some("data or zeros that Loris did not write"))
}

/// Erases the marks for which [`crate::probe`] gave [`OpenError::Foreign`], and so destroys what the
/// other system had there. The member's sound superblocks stay.
pub fn reclaim(device: &dyn Device) -> Result<(), OpenError> {
    let (mut head, _) = read_slots(device);
    for slot in head.chunks_mut(SLOT_BYTES) {
        let own_bytes = sound_bytes(slot);
        slot[own_bytes..].fill(0);
    }
    // A damaged superblock, which is what the next mount will mend.
    if !head.chunks(SLOT_BYTES).any(is_untouched) {
        head[..MAGIC.len()].copy_from_slice(&MAGIC);
    }
    let erase = || {
        device.write(0, &head)?;
        raid_superblocks(device).flatten().try_for_each(|offset| device.write(offset, &[0; BLOCK]))?;
        device.flush()
    };
    erase().map_err(|error| OpenError::io(device.name(), error))
}

fn signature(head: &[u8], bytes_min: usize) -> Option<&'static str> {
    let is_there = |(_, offset, magic): &&(&str, usize, &[u8])| {
        magic.len() >= bytes_min && head.get(*offset..offset + magic.len()) == Some(magic)
    };
    SIGNATURES.iter().find(is_there).map(|found| found.0)
}

/// The two slots at the start, with zeros for the blocks that cannot be read, and whether all can.
fn read_slots(device: &dyn Device) -> (Vec<u8>, bool) {
    let mut head = vec![0; END_BLOCKS as usize * BLOCK];
    let is_readable = device.read(0, &mut head).is_ok();
    if !is_readable {
        for (block, offset) in head.chunks_mut(BLOCK).zip((0..).step_by(BLOCK)) {
            device.read(offset, block).unwrap_or_else(|_| block.fill(0));
        }
    }
    (head, is_readable)
}

/// Whether `slot` starts like a superblock, and its last block is blank, give or take one bad byte,
/// unless that needs it.
fn is_untouched(slot: &[u8]) -> bool {
    let last_block = SLOT_BYTES - BLOCK;
    let is_blank = slot[last_block..].iter().filter(|&&byte| byte != 0).count() <= 1;
    resembles_superblock(slot) && (sound_bytes(slot) > last_block || is_blank)
}

/// The length of the superblock in `slot`, or zero unless that is sound.
fn sound_bytes(slot: &[u8]) -> usize {
    claimed_bytes(slot).filter(|_| matches!(Slot::decode(slot), Slot::Sound(_))).unwrap_or(0)
}

/// Whether it starts with the magic, give or take one bad byte.
fn resembles_superblock(slot: &[u8]) -> bool {
    slot.iter().zip(MAGIC).filter(|&(&found, magic)| found != magic).count() <= 1
}

/// The offsets of the RAID superblocks near the end, where Linux's formats 0.90 and 1.0 keep them.
fn raid_superblocks(device: &dyn Device) -> impl Iterator<Item = io::Result<u64>> {
    let before_end = |alignment: u64, gap| (device.size_bytes() / alignment * alignment).checked_sub(gap);
    let places = [before_end(64 << 10, 64 << 10), before_end(BLOCK_BYTES, 8 << 10)];
    places.into_iter().flatten().filter_map(|offset| {
        let mut block = [0; BLOCK];
        device
            .read(offset, &mut block)
            .map(|()| block.starts_with(RAID_MEMBER.1).then_some(offset))
            .transpose()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_bad_byte_after_a_superblock_is_damage_and_more_is_foreign() {
        let mut slot = vec![0; SLOT_BYTES];
        slot[..MAGIC.len()].copy_from_slice(&MAGIC);
        slot[SLOT_BYTES - 1] = 1;
        assert!(is_untouched(&slot));
        slot[SLOT_BYTES - 2] = 1;
        assert!(!is_untouched(&slot));
    }
}
