//! Full devices and full pools.

use loris_interface::{Error, FileId, FileType, Files, Store, Urgency, VolumeId};

use crate::rig::{MIB, Rig, bytes};

/// Appends as the cache would until the pool refuses, and returns how many mebibytes it took.
fn fill(rig: &Rig, file: FileId) -> u64 {
    let piece = bytes(1, MIB / 4);
    for offset in (0..).step_by(piece.len()) {
        let reserve = || rig.pool.reserve(file, offset..offset + piece.len() as u64);
        let again = |_| {
            rig.pool.reclaim()?;
            rig.checkpoint();
            reserve()
        };
        match reserve().or_else(again) {
            Ok(()) => rig.pool.write(file, offset, &piece).unwrap(),
            Err(Error::NoSpace) => return offset >> 20,
            Err(error) => panic!("{error}"),
        }
        rig.pool.unreserve(file.volume, piece.len() as u64);
    }
    unreachable!()
}

#[test]
fn one_file_spills_over_every_device_and_gives_it_all_back() {
    for redundancy in ["single", "mirror", "stripe", "parity"] {
        let rig = Rig::format(&[&[12], &[12], &[12, 20, 24]], "fast", redundancy);
        let file = rig.create(FileType::Data, None, "");
        let offered = rig.pool.space(VolumeId::FIRST).unwrap().available_bytes >> 20;
        let taken = fill(&rig, file);
        assert!(taken * 100 >= offered * 85, "{redundancy} took {taken} of {offered} MiB");
        rig.settle();
        assert!(rig.get(file).unwrap().chunks(MIB / 4).all(|piece| piece == bytes(1, MIB / 4)));
        rig.assert_sound();
        rig.pool.delete(file).unwrap();
        rig.settle();
        assert_eq!(rig.used_mebibytes(), [0; 5]);
    }
}

#[test]
fn room_that_a_clone_was_promised_too_runs_out_with_an_error() {
    let rig = Rig::format(&[&[8], &[32]], "both", "single");
    let file = rig.create(FileType::Data, None, "");
    rig.pool.preallocate(file, 0..20 << 20).unwrap();
    rig.pool.clone_volume(VolumeId::FIRST, VolumeId(2)).unwrap();
    assert_eq!(fill(&rig, file), 20);
    assert!(fill(&rig, FileId::new(VolumeId(2), file.number)) < 20);
    rig.assert_sound();
}

#[test]
fn rewriting_what_a_snapshot_shares_is_refused_before_the_pool_is_stuck() {
    let rig = Rig::format(&[&[8], &[24]], "slow", "single");
    let files: Vec<_> = (0..3000).map(|_| rig.create(FileType::Data, None, "")).collect();
    let set = |file: &FileId, byte| {
        if rig.pool.urgency() == Urgency::Now {
            rig.checkpoint();
        }
        rig.pool.admit_change(VolumeId::FIRST)?;
        rig.pool.set_attribute(*file, b"key", Some(&[byte; 1000]))
    };
    files.iter().try_for_each(|file| set(file, 1)).unwrap();
    rig.pool.clone_volume(VolumeId::FIRST, VolumeId(2)).unwrap();
    fill(&rig, rig.create(FileType::Data, None, ""));
    assert!(matches!(files.iter().try_for_each(|file| set(file, 2)), Err(Error::NoSpace)));
    rig.pool.delete_volume(VolumeId(2)).unwrap();
    rig.settle();
    files.iter().try_for_each(|file| set(file, 2)).unwrap();
    rig.assert_sound();
}

#[test]
fn preallocated_room_is_there_when_the_pool_is_full() {
    let rig = Rig::format(&[&[8], &[32]], "slow", "single");
    let kept = rig.create(FileType::Data, None, "");
    rig.pool.preallocate(kept, 0..10 << 20).unwrap();
    assert!(matches!(rig.pool.preallocate(kept, 0..50 << 20), Err(Error::NoSpace)));
    fill(&rig, rig.create(FileType::Data, None, ""));
    assert_eq!(fill(&rig, kept), 10);
}
