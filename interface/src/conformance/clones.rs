//! Scenarios for [`crate::Files::clone_range`].

use super::subject::{BLOCK, Subject, id, pattern};
use crate::{Error, FILE_BYTES_MAX, FileType, NewFile, VolumeId};

scenarios![
    a_clone_is_equal_and_then_independent,
    a_clone_carries_holes_and_grows_its_target,
    a_clone_crosses_volumes,
    a_clone_that_breaks_a_rule_is_refused,
];

fn a_clone_is_equal_and_then_independent(files: &Subject) {
    for (number, size) in [(1, 100), (3, 4 * BLOCK), (5, 70 * BLOCK + 9)] {
        let mut expected = pattern(number, size);
        let (source, target) = (files.file(number, &expected), files.file(number + 1, b"old"));
        files.clone_range(source, 0..size, target, 0).unwrap();
        files.expect(target, &expected);
        files.write(target, 1, b"target").unwrap();
        files.expect(source, &expected);
        files.write(source, 50, b"source").unwrap();
        files.delete(source).unwrap();
        files.sync(target).unwrap();
        expected[1..7].copy_from_slice(b"target");
        files.expect(target, &expected);
    }
}

fn a_clone_carries_holes_and_grows_its_target(files: &Subject) {
    let (data, old) = (pattern(1, 2 * BLOCK), pattern(2, 5 * BLOCK));
    let (source, target) = (files.file(1, &data), files.file(2, &old));
    files.truncate(source, 4 * BLOCK).unwrap();
    files.clone_range(source, BLOCK..3 * BLOCK, target, 2 * BLOCK).unwrap();
    files.clone_range(source, BLOCK..4 * BLOCK, target, 6 * BLOCK).unwrap();
    let (hole, shared) = (&[0; 4096][..], &data[4096..]);
    files.expect(target, &[&old[..8192], shared, hole, &old[16384..], hole, shared, hole, hole].concat());
    assert_eq!(files.runs(target), [(0, 3 * BLOCK), (4 * BLOCK, 5 * BLOCK), (6 * BLOCK, 7 * BLOCK)]);
    assert_eq!(files.stat(target).unwrap().allocated_bytes, 5 * BLOCK);
}

fn a_clone_crosses_volumes(files: &Subject) {
    let data = pattern(1, 9 * BLOCK + 1);
    let (source, target) = (files.file(1, &data), id(2, 1));
    files.create_volume(VolumeId(2)).unwrap();
    files.create(target, &files.new_file()).unwrap();
    files.clone_range(source, 0..9 * BLOCK + 1, target, 0).unwrap();
    files.delete(source).unwrap();
    files.expect(target, &data);
}

fn a_clone_that_breaks_a_rule_is_refused(files: &Subject) {
    let old = pattern(2, 9 * BLOCK);
    let (source, target) = (files.file(1, &pattern(1, 2 * BLOCK + 5)), files.file(2, &old));
    let unaligned = [(1..BLOCK, 0), (0..BLOCK, 1), (0..BLOCK + 1, 9 * BLOCK), (0..2 * BLOCK + 5, 0)];
    for (range, offset) in unaligned.into_iter().chain([(0..3 * BLOCK, 0)]) {
        refused!(files.clone_range(source, range, target, offset), Error::Invalid(_));
    }
    refused!(files.clone_range(target, 0..BLOCK, target, BLOCK), Error::Invalid(_));
    refused!(files.clone_range(source, 0..BLOCK, target, FILE_BYTES_MAX), Error::TooLarge { .. });
    let other_type = if files.file_type == FileType::Data { FileType::Metadata } else { FileType::Data };
    files.create(id(1, 3), &NewFile::new(other_type)).unwrap();
    refused!(files.clone_range(source, 0..BLOCK, id(1, 3), 0), Error::Invalid(_));
    files.expect(target, &old);
}
