use loris_interface::conformance::Random;
use loris_interface::{DeviceKind, Error, FileId, FileType, Module, NewFile, Result, VolumeId};

use crate::rig::{
    BLOCK, MIB, VOLUME, assert_sound, checkpoint, contents, file, fresh, pattern, put, reopen, settle,
};

fn is_refused(outcome: Result<()>) -> bool {
    assert!(matches!(outcome, Ok(()) | Err(Error::NoSpace)), "{outcome:?}");
    outcome.is_err()
}

/// Makes files from `first` on until there is no space, and returns the number after the last.
fn fill(module: &dyn Module, first: u64, file_type: FileType, bytes: usize) -> u64 {
    let is_full = |&number: &u64| {
        is_refused(module.create(file(number), &NewFile::new(file_type)))
            || is_refused(module.write(file(number), 0, &pattern(number, bytes)))
    };
    (first..).find(is_full).unwrap() + 1
}

#[test]
fn small_devices_offer_most_of_their_size() {
    let capacity = |size, kind| fresh(size * MIB, kind).1.space().capacity_bytes / MIB;
    assert!(capacity(8, DeviceKind::Ssd) >= 4);
    assert!(capacity(64, DeviceKind::Ssd) >= 54);
    assert!(capacity(1024, DeviceKind::Hdd) >= 985);
}

#[test]
fn all_that_is_called_free_can_be_written_and_the_reserve_is_left_to_metadata() {
    let (device, module) = fresh(64 * MIB, DeviceKind::Ssd);
    put(&*module, file(1), FileType::Data, b"");
    let before = module.space();
    let chunk = pattern(1, 16 * BLOCK);
    let chunks =
        (0..).take_while(|index| !is_refused(module.write(file(1), index << 16, &chunk))).count() as u64;
    assert!((chunks + 1) << 16 > before.free_bytes);
    assert_eq!(module.stat(file(1)).unwrap().size, chunks << 16);
    assert_eq!((module.space().free_bytes, module.space().reserve_bytes), (0, before.reserve_bytes));
    put(&*module, file(2), FileType::Metadata, &pattern(2, before.reserve_bytes as usize / 3));
    checkpoint(&*module);
    assert_sound(&*reopen(&device));
}

#[test]
fn a_full_device_punches_truncates_deletes_and_gets_its_space_back() {
    for (kind, bytes) in [(DeviceKind::Ssd, 5 * BLOCK), (DeviceKind::Hdd, 1200)] {
        let (device, module) = fresh(8 * MIB, kind);
        let end = fill(&*module, 0, FileType::Data, bytes);
        let end = fill(&*module, end, FileType::Metadata, 1200);
        checkpoint(&*module);
        let module = reopen(&device);
        module.punch(file(1), 100..2 * BLOCK as u64 + 1).unwrap();
        module.truncate(file(2), 7).unwrap();
        // Out of order, so that the most nodes change for the least gain.
        for number in (0..7).flat_map(|start| (start..end).step_by(7)) {
            if module.stat(file(number)).is_ok() && is_refused(module.delete(file(number))) {
                checkpoint(&*module);
                module.delete(file(number)).unwrap();
            }
        }
        module.delete_volume(VOLUME).unwrap();
        settle(&*module);
        assert_sound(&*module);
        assert_eq!(module.space().free_bytes, module.space().capacity_bytes);
    }
}

#[test]
fn when_deletes_under_a_snapshot_have_used_the_last_block_the_snapshot_can_still_go() {
    let (_, module) = fresh(8 * MIB, DeviceKind::Ssd);
    let shared = fill(&*module, 0, FileType::Data, 1200);
    module.clone_volume(VOLUME, VolumeId(1)).unwrap();
    fill(&*module, shared, FileType::Metadata, BLOCK);
    checkpoint(&*module);
    let is_stuck = |&number: &u64| {
        checkpoint(&*module);
        is_refused(module.delete(file(number)))
    };
    let stuck = (0..shared).step_by(3).find(is_stuck).unwrap();
    assert!(stuck > 100);
    module.delete_volume(VolumeId(1)).unwrap();
    settle(&*module);
    module.delete(file(stuck)).unwrap();
    assert_sound(&*module);
}

#[test]
fn no_mix_of_changes_at_the_brim_keeps_a_checkpoint_from_its_space() {
    let (_, module) = fresh(8 * MIB, DeviceKind::Hdd);
    let end = fill(&*module, 0, FileType::Data, BLOCK) - 1;
    (0..end).step_by(2).for_each(|number| module.delete(file(number)).unwrap());
    checkpoint(&*module);
    let sliced = pattern(9, (module.space().free_bytes / 2) as usize);
    put(&*module, file(end + 1), FileType::Data, &sliced);
    let (mut random, mut refusals) = (Random::new(3), 0);
    for _ in 0..6000 {
        let target = FileId::new(VolumeId(random.below(3) as u32), file(random.below(end)).number);
        let (offset, data) = (random.position(40), pattern(1, random.position(12) as usize));
        let outcome = match random.below(50) {
            0 => module.sync(file(end + 1)),
            1 if target.volume != VOLUME && random.below(8) == 0 => module.delete_volume(target.volume),
            1 => module.clone_volume(VOLUME, target.volume),
            2..6 => module.delete(target),
            6..16 => module.create(target, &NewFile::new(FileType::Metadata)),
            16..22 => module.punch(target, offset..offset + data.len() as u64),
            22..28 => module.set_attribute(target, b"key", Some(&data)),
            28..32 => module.clone_range(file(end + 1), 0..100 * BLOCK as u64, target, 0),
            _ => module.write(target, offset, &data),
        };
        refusals += u32::from(matches!(outcome, Err(Error::NoSpace)));
        assert!(!module.health().failed, "{outcome:?}");
    }
    checkpoint(&*module);
    assert!(refusals > 500, "{refusals}");
    assert_eq!(contents(&*module, file(end + 1)), sliced);
    assert_sound(&*module);
}

#[test]
fn space_freed_in_any_group_of_the_bitmap_is_found_again_after_a_remount() {
    let (device, module) = fresh(300 * MIB, DeviceKind::Hdd);
    let zeros = vec![0; 3 << 20];
    let fill = |module: &dyn Module, first: u64| {
        let fits = |&number: &u64| {
            !is_refused(module.create(file(number), &NewFile::new(FileType::Data)))
                && !is_refused(module.write(file(number), 0, &zeros))
        };
        (first..).take_while(fits).count() as u64
    };
    let files = fill(&*module, 0);
    checkpoint(&*module);
    let doomed = (0..files).step_by(4);
    doomed.clone().for_each(|number| module.delete(file(number)).unwrap());
    checkpoint(&*module);
    let module = reopen(&device);
    assert_eq!(fill(&*module, 1000), doomed.count() as u64);
    assert_sound(&*module);
}
