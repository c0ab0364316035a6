//! Recognising what a device holds, before it is overwritten.

use std::fs::File;
use std::os::unix::fs::FileExt;

use loris_interface::{BLOCK_BYTES, Device};
use loris_stack::Stack;
use rustix::fs::SeekFrom;
use rustix::io::Errno;

/// How much of each end of a device holds the marks of other systems.
pub(super) const END_BYTES: u64 = 1 << 20;

/// How many written zeros are read before the user is asked instead.
const SCAN_BYTES_MAX: u64 = 1 << 30;

const RAID_MEMBER: (&str, &[u8]) = ("a RAID member", b"\xfc\x4e\x2b\xa9");

/// What a device holds if these bytes are at this offset.
const SIGNATURES: [(&str, usize, &[u8]); 28] = [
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
    ("a partition table or boot sector", 0x1fe, b"\x55\xaa"),
];

/// What `device` holds, if that is a known format. If it is the regular file `image`, any byte but
/// zero counts too: a disk may hold the litter of its past, but a file that does is someone's.
pub(super) fn contents(device: &dyn Device, image: Option<&File>) -> std::io::Result<Option<&'static str>> {
    let size = device.size_bytes() / BLOCK_BYTES * BLOCK_BYTES;
    let mut head = vec![0; size.min(END_BYTES) as usize];
    let mut tail = vec![0; size.min(128 << 10) as usize];
    device.read(0, &mut head)?;
    device.read(size - tail.len() as u64, &mut tail)?;
    let at_start =
        SIGNATURES.iter().find(|(_, offset, magic)| head.get(*offset..offset + magic.len()) == Some(magic));
    let at_end = tail.chunks(BLOCK_BYTES as usize).any(|block| block.starts_with(RAID_MEMBER.1));
    match (at_start.map(|found| found.0).or(at_end.then_some(RAID_MEMBER.0)), image) {
        (None, Some(image)) if !head.starts_with(Stack::BLANK_MARK) => any_data(image),
        (known, _) => Ok(known),
    }
}

/// Reads all of `image` but its holes, up to the first byte that is not zero.
fn any_data(image: &File) -> std::io::Result<Option<&'static str>> {
    const STEP_BYTES: usize = 64 << 10;
    let (mut buffer, zeros, mut offset) = (vec![0; STEP_BYTES], vec![0; STEP_BYTES], 0);
    for _ in 0..=SCAN_BYTES_MAX / STEP_BYTES as u64 {
        offset = match rustix::fs::seek(image, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => return Ok(None),
            found => found?,
        };
        match image.read_at(&mut buffer, offset)? {
            0 => return Ok(None),
            length if buffer[..length] != zeros[..length] => return Ok(Some("data")),
            length => offset += length as u64,
        }
    }
    Ok(Some("over 1 GiB of zeros, and perhaps data after them"))
}
