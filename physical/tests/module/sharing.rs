//! What clones and deletes cost.

use loris_interface::{Device, DeviceKind, Error, FileId, FileType, Module, NewFile, Progress, VolumeId};

use crate::rig::{
    BLOCK, MIB, VOLUME, assert_sound, checkpoint, contents, file, fresh, pattern, put, reopen, settle,
};

#[test]
fn a_clone_of_a_volume_takes_the_same_io_however_many_files_it_has() {
    let traffic = [100, 30_000].map(|files| {
        let (device, module) = fresh(64 * MIB, DeviceKind::Ssd);
        (0..files).for_each(|number| put(&*module, file(number), FileType::Data, b"some contents"));
        checkpoint(&*module);
        let (module, before) = (reopen(&device), device.stats());
        module.clone_volume(VOLUME, VolumeId(u32::MAX)).unwrap();
        checkpoint(&*module);
        let after = device.stats();
        assert_eq!(contents(&*module, FileId::new(VolumeId(u32::MAX), file(99).number)), b"some contents");
        (after.read_bytes - before.read_bytes, after.written_bytes - before.written_bytes)
    });
    assert_eq!(traffic[0], traffic[1]);
}

#[test]
fn a_clone_of_a_range_into_another_volume_copies_no_data_and_outlives_its_source() {
    let (device, module) = fresh(64 * MIB, DeviceKind::Hdd);
    let (data, target) = (pattern(1, 16 << 20), FileId::new(VolumeId(1), file(1).number));
    put(&*module, file(1), FileType::Data, &data);
    module.create_volume(target.volume).unwrap();
    module.create(target, &NewFile::new(FileType::Data)).unwrap();
    checkpoint(&*module);
    let written_bytes = device.stats().written_bytes;
    module.clone_range(file(1), 0..16 * MIB, target, 0).unwrap();
    checkpoint(&*module);
    assert!(device.stats().written_bytes - written_bytes < MIB / 2);
    module.delete_volume(VOLUME).unwrap();
    settle(&*module);
    assert!(contents(&*module, target) == data);
    assert_sound(&*module);
}

/// A file whose extents fill 1,100 leaves, as those of a gibibyte do.
fn make_huge(module: &dyn Module) {
    put(module, file(2), FileType::Data, &pattern(2, 64 * BLOCK));
    put(module, file(1), FileType::Data, b"");
    (0..4096).for_each(|index| module.clone_range(file(2), 0..1 << 18, file(1), index << 18).unwrap());
    module.delete(file(2)).unwrap();
    checkpoint(module);
}

#[test]
fn a_huge_file_or_volume_is_freed_in_bounded_steps_that_survive_a_remount() {
    let removals: [fn(&dyn Module); 3] = [
        |module| module.delete(file(1)).unwrap(),
        |module| module.truncate(file(1), 0).unwrap(),
        |module| module.delete_volume(VOLUME).unwrap(),
    ];
    for remove in removals {
        let (device, module) = fresh(64 * MIB, DeviceKind::Hdd);
        make_huge(&*module);
        let mut module = reopen(&device);
        remove(&*module);
        let mut steps = 0;
        loop {
            assert!(module.changed_bytes() < MIB / 4 && module.space().pending_bytes < 3 * MIB);
            checkpoint(&*module);
            module = reopen(&device);
            assert_sound(&*module);
            if module.step().unwrap() == Progress::Idle {
                break;
            }
            steps += 1;
        }
        assert!(steps >= 3);
        assert!(module.space().capacity_bytes - module.space().free_bytes <= 2 * BLOCK as u64);
    }
}

#[test]
#[ignore = "takes half a minute of CPU"]
fn five_million_files_open_and_clone_with_a_few_reads() {
    let (device, module) = fresh(4096 * MIB, DeviceKind::Ssd);
    for number in 0..5_000_000 {
        put(&*module, file(number << 8), FileType::Data, &number.to_le_bytes());
        if module.changed_bytes() > 16 * MIB {
            checkpoint(&*module);
        }
    }
    checkpoint(&*module);
    let (reads, module) = (device.stats().reads, reopen(&device));
    module.clone_volume(VOLUME, VolumeId(1)).unwrap();
    assert_eq!(contents(&*module, file(4_000_000 << 8)), 4_000_000u64.to_le_bytes());
    assert!(device.stats().reads - reads < 16);
    assert_sound(&*module);
}

#[test]
fn a_removal_is_called_shared_while_it_would_copy_nodes_of_another_volume() {
    let (_, module) = fresh(64 * MIB, DeviceKind::Ssd);
    put(&*module, file(0), FileType::Data, &pattern(1, 16 << 20));
    (1..2000).for_each(|number| put(&*module, file(number), FileType::Data, b"small"));
    let is_shared = |number, range| module.is_shared(file(number), range).unwrap();
    assert!(!is_shared(0, 0..u64::MAX) && !is_shared(0, MIB..2 * MIB));
    assert!(matches!(module.is_shared(file(2000), 0..1), Err(Error::NoFile(_))));

    module.clone_volume(VOLUME, VolumeId(1)).unwrap();
    assert!(is_shared(0, 0..u64::MAX) && is_shared(0, MIB..2 * MIB) && is_shared(1000, 0..1));
    assert!(!is_shared(0, 5..5) && !is_shared(0, 20 * MIB..21 * MIB), "punching a hole changes nothing");

    // A change makes its own paths private, and no others.
    module.write(file(1000), 0, b"other").unwrap();
    module.write(file(0), 0, &pattern(2, 4 << 20)).unwrap();
    checkpoint(&*module);
    assert!(!is_shared(1000, 0..u64::MAX) && !is_shared(0, MIB..2 * MIB));
    assert!(is_shared(1900, 0..u64::MAX) && is_shared(0, MIB..10 * MIB));

    module.delete_volume(VolumeId(1)).unwrap();
    settle(&*module);
    assert!(!is_shared(1900, 0..u64::MAX) && !is_shared(0, MIB..10 * MIB));
}

#[test]
fn a_delete_that_is_not_called_shared_takes_no_room() {
    let (_, module) = fresh(64 * MIB, DeviceKind::Ssd);
    (0..600).for_each(|number| put(&*module, file(number), FileType::Data, &[1; 300]));
    module.clone_volume(VOLUME, VolumeId(1)).unwrap();
    checkpoint(&*module);
    for number in (0..600).map(|index| index * 7 % 600) {
        let (is_shared, before) = (module.is_shared(file(number), 0..u64::MAX).unwrap(), module.space());
        module.delete(file(number)).unwrap();
        checkpoint(&*module);
        assert!(is_shared || module.space().free_bytes >= before.free_bytes, "file {number}");
    }
}
