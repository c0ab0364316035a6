//! Full devices and full pools.

use loris_interface::{Error, FileId, FileType, Files, Result, Store, VolumeId};
use loris_logical::{Redundancy, Setting};

use crate::rig::{MIB, Rig, bytes};

/// Asks as the cache would: again and again, while the pool says that it can make room.
fn with_room(rig: &Rig, ask: impl Fn() -> Result<()>) -> Result<()> {
    for _ in 0..64 {
        match ask() {
            Err(Error::NoSpace) if rig.pool.reclaim()? => rig.checkpoint(),
            outcome => return outcome,
        }
    }
    ask()
}

/// Appends until the pool refuses, and returns how many mebibytes it took.
fn fill(rig: &Rig, file: FileId) -> u64 {
    let piece = bytes(1, MIB / 4);
    for offset in (0..).step_by(piece.len()) {
        match with_room(rig, || rig.pool.reserve(file, offset..offset + piece.len() as u64)) {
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
        assert!(taken >= offered, "{redundancy} took {taken} of {offered} MiB");
        rig.settle();
        assert!(rig.get(file).unwrap().chunks(MIB / 4).all(|piece| piece == bytes(1, MIB / 4)));
        rig.assert_sound();
        rig.pool.delete(file).unwrap();
        rig.settle();
        assert_eq!(rig.used_mebibytes(), [0; 5]);
    }
}

#[test]
fn one_file_fills_the_largest_number_of_devices() {
    let sizes: Vec<_> = (0..47).map(|index| 8 + index % 4).collect();
    for redundancy in ["mirror", "parity"] {
        let mut rig = Rig::format(&[&[8], &sizes], "slow", redundancy);
        let file = rig.create(FileType::Data, None, "");
        let taken = fill(&rig, file);
        rig.close();
        rig.open_without(&[], false).unwrap();
        assert!(
            rig.pool.stat(file).unwrap().size >> 20 == taken && taken > 80,
            "{redundancy} took {taken} MiB"
        );
        rig.assert_sound();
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
fn a_snapshot_is_taken_only_if_all_that_it_shares_can_still_be_rewritten() {
    for (mebibytes, fits) in [(16, false), (48, true)] {
        let rig = Rig::format(&[&[8], &[mebibytes]], "slow", "single");
        let files: Vec<_> = (0..3000).map(|_| rig.create(FileType::Data, None, "")).collect();
        let set = |file: &FileId, byte| {
            with_room(&rig, || rig.pool.admit_change(VolumeId::FIRST))?;
            rig.pool.set_attribute(*file, b"key", Some(&[byte; 1000]))
        };
        files.iter().try_for_each(|file| set(file, 1)).unwrap();
        let taken = with_room(&rig, || rig.pool.clone_volume(VolumeId::FIRST, VolumeId(2)));
        assert_eq!(taken.and_then(|()| rig.pool.freeze_volume(VolumeId(2))).is_ok(), fits);
        fill(&rig, rig.create(FileType::Data, None, ""));
        files.iter().try_for_each(|file| set(file, 2)).unwrap();
        rig.assert_sound();
    }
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

#[test]
fn room_that_is_preallocated_for_a_mirror_is_kept_from_those_who_write_with_parity() {
    let rig = Rig::format(&[&[8], &[32; 6]], "slow", "parity");
    let [top, kept] = [(); 2].map(|()| rig.create(FileType::Data, None, ""));
    rig.pool.set(kept, Setting::Redundancy(Some(Redundancy::Mirror { copies: 2 }))).unwrap();
    rig.pool.preallocate(kept, 0..40 << 20).unwrap();
    fill(&rig, top);
    assert!(fill(&rig, kept) >= 40);
}
