//! Scenarios for the life, contents and holes of one file.

use super::subject::{BLOCK, Subject, id, pattern};
use crate::{Error, FILE_BYTES_MAX, FileNumber, FileStat};

scenarios![
    a_new_file_is_empty,
    creating_twice_is_refused,
    a_missing_file_is_refused,
    a_deleted_file_leaves_nothing_behind,
    reads_are_short_only_at_the_end,
    a_growing_file_keeps_its_contents,
    a_long_write_is_whole,
    holes_read_as_zeros,
    zeros_are_data,
    an_empty_write_changes_nothing,
    what_a_file_gains_reads_as_zeros,
    a_punch_frees_whole_blocks_and_zeroes_the_rest,
    runs_of_data_are_clipped,
    the_size_has_a_limit,
    threads_change_different_files,
    a_read_beside_a_write_sees_whole_blocks,
];

fn a_new_file_is_empty(files: &Subject) {
    for number in [FileNumber::FIRST, FileNumber::MAX] {
        let file = files.file(number.0, b"");
        let empty = FileStat { file_type: files.file_type, size: 0, allocated_bytes: 0 };
        assert_eq!(files.stat(file).unwrap(), empty);
        assert_eq!(files.runs(file), []);
        assert!(files.attribute_keys(file, b"").unwrap().is_empty());
        files.expect(file, b"");
    }
}

fn creating_twice_is_refused(files: &Subject) {
    let file = files.file(1, b"kept");
    refused!(files.create(file, &files.new_file()), Error::FileExists(_));
    files.expect(file, b"kept");
}

fn a_missing_file_is_refused(files: &Subject) {
    let (present, file) = (files.file(1, &pattern(1, BLOCK)), id(1, 2));
    refused!(files.stat(file), Error::NoFile(_));
    refused!(files.delete(file), Error::NoFile(_));
    refused!(files.read(file, 0, &mut [0]), Error::NoFile(_));
    refused!(files.write(file, 0, b"x"), Error::NoFile(_));
    refused!(files.truncate(file, 1), Error::NoFile(_));
    refused!(files.punch(file, 0..1), Error::NoFile(_));
    refused!(files.next_data(file, 0..1), Error::NoFile(_));
    refused!(files.attribute(file, b"key"), Error::NoFile(_));
    refused!(files.set_attribute(file, b"key", Some(b"value")), Error::NoFile(_));
    refused!(files.attribute_keys(file, b""), Error::NoFile(_));
    refused!(files.clone_range(file, 0..BLOCK, present, 0), Error::NoFile(_));
    refused!(files.clone_range(present, 0..BLOCK, file, 0), Error::NoFile(_));
    refused!(files.stat(file), Error::NoFile(_));
}

fn a_deleted_file_leaves_nothing_behind(files: &Subject) {
    let (before, after) = (files.file(1, b"before"), files.file(3, b"after"));
    for synced in [false, true] {
        let file = files.file(2, &pattern(1, 5 * BLOCK));
        files.set_attribute(file, b"key", Some(&pattern(2, 9000))).unwrap();
        if synced {
            files.sync(file).unwrap();
        }
        files.delete(file).unwrap();
        refused!(files.stat(file), Error::NoFile(_));
        files.file(2, b"");
        files.truncate(file, 5 * BLOCK).unwrap();
        files.expect(file, &[0; 5 * BLOCK as usize]);
        assert_eq!(files.attribute(file, b"key").unwrap(), None);
        files.delete(file).unwrap();
    }
    files.expect(before, b"before");
    files.expect(after, b"after");
}

fn reads_are_short_only_at_the_end(files: &Subject) {
    let data = pattern(1, 3 * BLOCK + 100);
    let file = files.file(1, &data);
    for (offset, length) in [(0, 0), (1, 1), (4095, 2), (100, 9000), (12000, 999), (12388, 5), (99999, 5)] {
        let expected = &data[offset.min(data.len())..(offset + length).min(data.len())];
        let mut buffer = vec![0; length];
        let count = files.read(file, offset as u64, &mut buffer).unwrap();
        assert!(buffer[..count] == *expected, "{length} bytes at {offset}");
    }
    assert_eq!(files.read(file, u64::MAX, &mut [0; 8]).unwrap(), 0);
}

fn a_growing_file_keeps_its_contents(files: &Subject) {
    let (file, mut expected) = (files.file(1, b""), Vec::new());
    for length in [1, 99, 400, 1500, 2095, 1, 1, 4095, 20000] {
        let data = pattern(length, length);
        files.write(file, expected.len() as u64, &data).unwrap();
        expected.extend(data);
        files.expect(file, &expected);
        files.sync(file).unwrap();
        files.expect(file, &expected);
    }
}

fn a_long_write_is_whole(files: &Subject) {
    let mut expected = pattern(1, (5 << 20) + 7);
    let file = files.file(1, &expected);
    let middle = pattern(2, (2 << 20) + 3);
    files.write(file, 1_000_001, &middle).unwrap();
    expected[1_000_001..][..middle.len()].copy_from_slice(&middle);
    files.expect(file, &expected);
    assert_eq!(files.runs(file), [(0, expected.len() as u64)]);
    assert_eq!(files.stat(file).unwrap().allocated_bytes, (5 << 20) + BLOCK);
}

fn holes_read_as_zeros(files: &Subject) {
    let file = files.file(1, b"");
    files.write(file, 10 * BLOCK + 5, b"far").unwrap();
    files.expect(file, &[&[0; 10 * BLOCK as usize + 5][..], b"far"].concat());
    assert_eq!(files.runs(file), [(10 * BLOCK, 10 * BLOCK + 8)]);
    assert_eq!(files.stat(file).unwrap().allocated_bytes, BLOCK);
}

fn zeros_are_data(files: &Subject) {
    let file = files.file(1, &[0; 3 * BLOCK as usize]);
    files.sync(file).unwrap();
    assert_eq!(files.runs(file), [(0, 3 * BLOCK)]);
    assert_eq!(files.stat(file).unwrap().allocated_bytes, 3 * BLOCK);
}

fn an_empty_write_changes_nothing(files: &Subject) {
    let file = files.file(1, b"short");
    files.write(file, 9 * BLOCK + 1, b"").unwrap();
    files.expect(file, b"short");
}

fn what_a_file_gains_reads_as_zeros(files: &Subject) {
    for (number, (size, kept)) in (1..).zip([(300, 100), (5 * BLOCK, BLOCK + 9), (5 * BLOCK, 0), (9000, 7)]) {
        let mut expected = pattern(number, size);
        let file = files.file(number, &expected);
        files.sync(file).unwrap();
        files.truncate(file, kept).unwrap();
        expected.truncate(kept as usize);
        files.expect(file, &expected);
        files.truncate(file, 8 * BLOCK).unwrap();
        expected.resize(8 * BLOCK as usize, 0);
        files.expect(file, &expected);
        assert_eq!(files.stat(file).unwrap().allocated_bytes, kept.next_multiple_of(BLOCK));
    }
}

fn a_punch_frees_whole_blocks_and_zeroes_the_rest(files: &Subject) {
    let mut expected = pattern(1, 8 * BLOCK + 50);
    let file = files.file(1, &expected);
    for range in [10..20, BLOCK + 1..4 * BLOCK + 1, 2 * BLOCK + 5..2 * BLOCK + 9, 7 * BLOCK..99 * BLOCK, 5..5]
    {
        files.punch(file, range.clone()).unwrap();
        let end = expected.len().min(range.end as usize);
        expected[range.start as usize..end].fill(0);
        files.expect(file, &expected);
    }
    assert_eq!(files.runs(file), [(0, 2 * BLOCK), (4 * BLOCK, 7 * BLOCK)]);
    assert_eq!(files.stat(file).unwrap().allocated_bytes, 5 * BLOCK);
}

fn runs_of_data_are_clipped(files: &Subject) {
    let file = files.file(1, b"");
    for block in [3, 2, 6] {
        files.write(file, block * BLOCK, &pattern(block, BLOCK)).unwrap();
        files.sync(file).unwrap();
    }
    files.write(file, 4 * BLOCK, b"joins the run").unwrap();
    files.truncate(file, 6 * BLOCK + 10).unwrap();
    let next = |range| files.next_data(file, range).unwrap();
    assert_eq!(next(0..u64::MAX), Some(2 * BLOCK..5 * BLOCK));
    assert_eq!(next(2 * BLOCK + 7..3 * BLOCK + 1), Some(2 * BLOCK + 7..3 * BLOCK + 1));
    assert_eq!(next(5 * BLOCK..99 * BLOCK), Some(6 * BLOCK..6 * BLOCK + 10));
    for hole in [0..2 * BLOCK, 5 * BLOCK..6 * BLOCK, 6 * BLOCK + 10..u64::MAX, 3 * BLOCK + 1..3 * BLOCK + 1] {
        assert_eq!(next(hole), None);
    }
}

fn the_size_has_a_limit(files: &Subject) {
    let file = files.file(1, b"kept");
    refused!(files.write(file, FILE_BYTES_MAX - 1, b"xy"), Error::TooLarge { .. });
    refused!(files.write(file, u64::MAX, b"xy"), Error::TooLarge { .. });
    refused!(files.truncate(file, FILE_BYTES_MAX + 1), Error::TooLarge { .. });
    files.expect(file, b"kept");
    files.write(file, FILE_BYTES_MAX - 2, b"xy").unwrap();
    files.sync(file).unwrap();
    let mut end = [9; 8];
    assert_eq!(files.read(file, FILE_BYTES_MAX - 3, &mut end).unwrap(), 3);
    assert_eq!(&end[..3], b"\0xy");
    assert_eq!(files.runs(file), [(0, BLOCK), (FILE_BYTES_MAX - BLOCK, FILE_BYTES_MAX)]);
    files.punch(file, BLOCK..u64::MAX).unwrap();
    assert_eq!(files.runs(file), [(0, BLOCK)]);
    files.truncate(file, 4).unwrap();
    files.expect(file, b"kept");
}

fn threads_change_different_files(files: &Subject) {
    std::thread::scope(|scope| {
        for number in 1..=4 {
            scope.spawn(move || {
                let (file, expected) = (files.file(number, b""), pattern(number, 200_000));
                for (index, piece) in (0..).zip(expected.chunks(7001)) {
                    files.write(file, index * 7001, piece).unwrap();
                }
                files.expect(file, &expected);
            });
        }
    });
}

fn a_read_beside_a_write_sees_whole_blocks(files: &Subject) {
    const BYTES: usize = 6 * BLOCK as usize;
    let file = files.file(1, &[0; BYTES]);
    std::thread::scope(|scope| {
        scope.spawn(|| (1..=100).for_each(|round| files.write(file, 0, &[round; BYTES]).unwrap()));
        let (mut buffer, mut seen) = (vec![0; BYTES], [0; 6]);
        for _ in 0..200 {
            assert_eq!(files.read(file, 0, &mut buffer).unwrap(), BYTES);
            for (block, seen) in buffer.chunks(BLOCK as usize).zip(&mut seen) {
                assert!(block.iter().all(|byte| *byte == block[0]), "a torn block");
                assert!(block[0] >= *seen, "a block went back in time");
                *seen = block[0];
            }
        }
    });
}
