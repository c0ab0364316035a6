//! Scenarios for volumes.

use super::subject::{BLOCK, Subject, id, pattern};
use crate::{Error, VolumeId};

scenarios![
    volumes_hold_separate_files,
    a_missing_or_taken_volume_is_refused,
    a_cloned_volume_is_equal_and_then_independent,
    a_deleted_volume_is_gone_at_once,
];

fn volumes_hold_separate_files(files: &Subject) {
    let first = files.file(1, b"first");
    for volume in [VolumeId(2), VolumeId::MAX] {
        let file = id(volume.0, 1);
        files.create_volume(volume).unwrap();
        refused!(files.stat(file), Error::NoFile(_));
        files.create(file, &files.new_file()).unwrap();
        files.write(file, 0, b"second").unwrap();
        files.expect(file, b"second");
    }
    files.expect(first, b"first");
}

fn a_missing_or_taken_volume_is_refused(files: &Subject) {
    let file = files.file(1, b"kept");
    files.create_volume(VolumeId(2)).unwrap();
    refused!(files.create_volume(VolumeId::FIRST), Error::VolumeExists(_));
    refused!(files.clone_volume(VolumeId(2), VolumeId::FIRST), Error::VolumeExists(_));
    refused!(files.clone_volume(VolumeId(3), VolumeId(4)), Error::NoVolume(_));
    refused!(files.delete_volume(VolumeId(3)), Error::NoVolume(_));
    refused!(files.create(id(3, 1), &files.new_file()), Error::NoVolume(_));
    files.expect(file, b"kept");
}

fn a_cloned_volume_is_equal_and_then_independent(files: &Subject) {
    let contents = |number| pattern(number, number * number * 100);
    for number in 1..=30 {
        let file = files.file(number, &contents(number));
        files.set_attribute(file, b"key", Some(&contents(number / 2))).unwrap();
    }
    files.clone_volume(VolumeId::FIRST, VolumeId(2)).unwrap();
    files.clone_volume(VolumeId(2), VolumeId(3)).unwrap();
    for number in 1..=15 {
        files.write(id(1, number), 3, &pattern(99, BLOCK)).unwrap();
        files.set_attribute(id(1, number), b"key", None).unwrap();
        files.delete(id(1, number + 15)).unwrap();
        files.truncate(id(2, number), 1).unwrap();
    }
    files.expect(id(2, 30), &contents(30));
    files.delete_volume(VolumeId(2)).unwrap();
    files.sync(id(1, 1)).unwrap();
    for number in 1..=30 {
        files.expect(id(3, number), &contents(number));
        assert!(files.attribute(id(3, number), b"key").unwrap() == Some(contents(number / 2)));
    }
    files.expect(id(1, 1), &[&contents(1)[..3], &pattern(99, BLOCK)].concat());
}

fn a_deleted_volume_is_gone_at_once(files: &Subject) {
    let (kept, file) = (files.file(1, b"kept"), id(2, 1));
    files.create_volume(file.volume).unwrap();
    files.create(file, &files.new_file()).unwrap();
    files.write(file, 0, &pattern(1, 20 * BLOCK)).unwrap();
    files.delete_volume(file.volume).unwrap();
    refused!(files.stat(file), Error::NoVolume(_) | Error::NoFile(_));
    refused!(files.read(file, 0, &mut [0]), Error::NoVolume(_) | Error::NoFile(_));
    refused!(files.create(file, &files.new_file()), Error::NoVolume(_));
    files.sync(kept).unwrap();
    files.expect(kept, b"kept");
}
