//! `copy_file_range`.

use crate::fixture::{Errno, Fixture, ROOT, pattern, refused};

#[test]
fn every_alignment_gives_what_a_plain_copy_would() {
    let pool = Fixture::new();
    let data = pattern(30_000);
    let (source, target) = (pool.file(ROOT, "source", &data), pool.file(ROOT, "target", b""));
    for target_size in [0, 20_000, 50_000] {
        for (from, to) in [(0, 0), (100, 4196), (4096, 8192), (1, 2), (29_999, 0), (30_000, 90_000)] {
            for length in [0, 10, 4096, 13_000, u64::MAX] {
                let mut expected = vec![0xff; target_size];
                pool.truncate(target, 0).unwrap();
                pool.write(target, 0, &expected).unwrap();
                let count =
                    pool.copy_range((source, from as u64), (target, to as u64), length).unwrap() as usize;
                assert_eq!(count as u64, length.min(30_000 - from as u64));
                if count > 0 {
                    expected.resize(target_size.max(to + count), 0);
                    expected[to..to + count].copy_from_slice(&data[from..from + count]);
                }
                assert!(pool.contents(target) == expected, "{target_size} {from} {to} {length}");
            }
        }
    }
}

#[test]
fn only_the_ragged_edges_are_copied() {
    let pool = Fixture::new();
    let (source, target) = (pool.file(ROOT, "source", &pattern(100_000)), pool.file(ROOT, "target", b""));
    pool.files.take_traffic();
    pool.copy_range((source, 4000), (target, 4000), 90_000).unwrap();
    assert_eq!(pool.files.take_traffic().written_bytes, 96 + 94_000 % 4096);
}

#[test]
fn a_huge_sparse_file_is_cloned_with_its_holes() {
    let pool = Fixture::new();
    let (source, target) = (pool.file(ROOT, "source", b"start"), pool.file(ROOT, "target", b""));
    pool.write(source, 1 << 60, b"end").unwrap();
    assert_eq!(pool.copy_range((source, 0), (target, 0), u64::MAX).unwrap(), (1 << 60) + 3);
    assert_eq!(pool.seek_data(target, 4096).unwrap(), 1 << 60);
}

#[test]
fn within_one_file_the_ranges_must_not_overlap() {
    let pool = Fixture::new();
    let file = pool.file(ROOT, "f", &pattern(8192));
    refused(pool.copy_range((file, 0), (file, 4096), 4097), Errno::INVAL);
    pool.copy_range((file, 0), (file, 8192), 8192).unwrap();
    assert_eq!(pool.contents(file), pattern(8192).repeat(2));
}
