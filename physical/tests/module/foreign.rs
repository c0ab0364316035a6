//! Members on which something else has been put.

use loris_interface::{Device, DeviceKind, FileType};
use loris_physical::{OpenError, probe, reclaim};

use crate::rig::{BLOCK, MIB, checkpoint, contents, file, fresh, options, pattern, put, reopen};

/// Bytes and where they go.
type Patch<'a> = (u64, &'a [u8]);

/// What a member is taken for once it has been patched. A foreign one must come back when reclaimed.
fn verdict(patches: &[Patch<'_>]) -> Option<&'static str> {
    let (device, module) = fresh(8 * MIB, DeviceKind::Hdd);
    put(&*module, file(1), FileType::Data, b"kept");
    checkpoint(&*module);
    for &(offset, bytes) in patches {
        let (start, within) = (offset / BLOCK as u64 * BLOCK as u64, offset as usize % BLOCK);
        let mut blocks = vec![0; (within + bytes.len()).next_multiple_of(BLOCK)];
        device.read(start, &mut blocks).unwrap();
        blocks[within..][..bytes.len()].copy_from_slice(bytes);
        device.write(start, &blocks).unwrap();
    }
    let found = match probe(device.clone(), &options()) {
        Err(OpenError::Foreign { contents, .. }) => reclaim(&*device).map(|()| Some(contents)),
        other => other.map(|_| None),
    };
    assert_eq!(contents(&*reopen(&device), file(1)), b"kept");
    found.unwrap()
}

#[test]
fn a_signature_counts_although_superblocks_survive_beside_it() {
    let raid = b"\xfc\x4e\x2b\xa9";
    assert_eq!(verdict(&[(0x1000, raid)]), Some("a RAID member"));
    assert_eq!(verdict(&[(8 * MIB - 8192, raid)]), Some("a RAID member"));
    assert_eq!(verdict(&[(0x10040, b"_BHRfS_M")]), Some("a btrfs file system"));
    assert_eq!(verdict(&[(0x1fe, b"\x55\xaa")]), Some("a partition table or boot sector"));
    assert_eq!(verdict(&[(100, b"torn"), (0x1fe, b"\x55\xaa")]), Some("a partition table or boot sector"));
    assert!(verdict(&[(0, &[0; BLOCK]), (0x438, b"\x53\xef")]).unwrap().contains("ext4"));
}

#[test]
fn anything_over_both_slots_is_foreign() {
    for patch in [(0, &pattern(1, 10 * BLOCK)[..]), (4096, &pattern(2, 17 * BLOCK)), (0, &[0; 18 * BLOCK])] {
        assert_eq!(verdict(&[patch]), Some("data or zeros that Loris did not write"));
    }
}

#[test]
fn damage_is_not_foreign() {
    assert_eq!(verdict(&[(0, &pattern(1, BLOCK))]), None);
    assert_eq!(verdict(&[(0, &[0; 9 * BLOCK])]), None);
    assert_eq!(verdict(&[(100, b"torn"), (0x438, b"\x53\xef")]), None);
}
