//! Snapshots and quotas.

use loris_interface::{Error, FileId, Files, Store, VolumeId};

use crate::rig::{MIB, Rig, bytes};

fn snapshot(rig: &Rig) -> VolumeId {
    let snapshot = rig.pool.next_volume().unwrap();
    rig.pool.clone_volume(VolumeId::FIRST, snapshot).unwrap();
    rig.pool.freeze_volume(snapshot).unwrap();
    snapshot
}

#[test]
fn a_move_takes_the_snapshots_along_and_multiplies_nothing() {
    for (redundancy, mebibytes) in [("single", 6), ("parity", 9)] {
        let rig = Rig::format(&[&[24], &[16, 16, 16]], "fast", redundancy);
        let data = bytes(1, 6 * MIB);
        let file = rig.put(&data);
        let snapshots = [snapshot(&rig), snapshot(&rig)].map(|volume| FileId::new(volume, file.number));
        for _ in 0..2 {
            rig.move_to(file, 1);
            rig.checkpoint();
            let used: Vec<_> = rig.pool.status().tiers.iter().map(|tier| tier.used_bytes >> 20).collect();
            assert_eq!(used, [0, mebibytes], "{redundancy}");
            rig.move_to(file, 0);
            rig.checkpoint();
        }
        rig.pool.write(file, 0, b"changed").unwrap();
        assert!(snapshots.iter().all(|&old| rig.holds(old, &data)));
        assert!(matches!(rig.pool.write(snapshots[0], 0, b"x"), Err(Error::Snapshot(_))));
        rig.assert_sound();
    }
}

#[test]
fn deleting_a_snapshot_gives_its_space_back() {
    let rig = Rig::format(&[&[8], &[32]], "slow", "single");
    let file = rig.put(&bytes(1, 8 * MIB));
    let volume = snapshot(&rig);
    rig.pool.delete(file).unwrap();
    rig.settle();
    assert_eq!(rig.used_mebibytes(), [0, 8]);
    rig.pool.delete_volume(volume).unwrap();
    rig.settle();
    assert_eq!(rig.used_mebibytes(), [0, 0]);
    rig.assert_sound();
}

#[test]
fn a_quota_refuses_growth_but_not_overwrites() {
    let rig = Rig::format(&[&[8], &[32]], "slow", "single");
    let file = rig.put(&bytes(1, MIB));
    rig.pool.set_quota(VolumeId::FIRST, Some(1 << 20)).unwrap();
    assert!(matches!(rig.pool.reserve(file, 1 << 20..2 << 20), Err(Error::Quota(_))));
    rig.pool.reserve(file, 0..8192).unwrap();
}
