//! What reads fetch from the store.

use loris_cache::CacheOptions;
use loris_interface::conformance::{MemoryFiles, Random};
use loris_interface::{FileId, FileType, Files};

use crate::rig::{KIB, MIB, Rig, contents, pattern, read};

fn store_reads(rig: &Rig) -> (u64, u64) {
    let traffic = rig.store.take_traffic();
    (traffic.reads, traffic.read_bytes)
}

/// Reads the numbered requests, with read-ahead keeping up.
fn scan(rig: &Rig, file: FileId, data: &[u8], request_bytes: u64, order: impl Iterator<Item = u64>) {
    for offset in order.map(|index| index * request_bytes) {
        assert!(
            read(&**rig, file, offset, request_bytes) == data[offset as usize..][..request_bytes as usize]
        );
        rig.settle();
    }
}

#[test]
fn a_small_file_is_fetched_whole_and_once() {
    let (rig, data) = (Rig::new(16 * MIB), pattern(1, 192 * KIB));
    let file = rig.cold_file(&data);
    scan(&rig, file, &data, 16 * KIB, (0..12).chain(0..12));
    assert_eq!(store_reads(&rig), (1, 192 * KIB));
}

#[test]
fn random_reads_are_never_inflated() {
    for size in [200 * KIB, 8 * MIB] {
        let (rig, data) = (Rig::new(64 * MIB), pattern(1, size));
        let file = rig.cold_file(&data);
        scan(&rig, file, &data, 4 * KIB, (0..40).map(|index| index * 37 % (size / 4096)));
        assert_eq!(store_reads(&rig), (40, 160 * KIB));
    }
}

#[test]
fn a_sequential_reader_is_served_by_long_reads_ahead_even_out_of_order() {
    for swapped in [0, 1] {
        let (rig, data) = (Rig::new(128 * MIB), pattern(1, 16 * MIB));
        let file = rig.cold_file(&data);
        scan(&rig, file, &data, 128 * KIB, (0..128).map(|index| index ^ swapped));
        let (reads, read_bytes) = store_reads(&rig);
        assert_eq!(read_bytes, 16 * MIB, "nothing is read twice");
        assert!(reads <= 24, "{reads} reads");
        assert_eq!(rig.stats().miss_bytes, 256 * KIB);
    }
}

#[test]
fn two_readers_of_one_file_both_get_read_ahead() {
    let (rig, data) = (Rig::new(128 * MIB), pattern(1, 16 * MIB));
    let file = rig.cold_file(&data);
    scan(&rig, file, &data, 64 * KIB, (0..128).flat_map(|index| [index, index + 128]));
    assert_eq!(rig.stats().miss_bytes, 4 * 64 * KIB);
}

#[test]
fn streams_pass_through_without_pushing_out_the_rest() {
    let (rig, data) = (Rig::new(8 * MIB), pattern(1, 24 * MIB));
    let hot: Vec<_> = (0..16).map(|seed| rig.file(FileType::Data, &pattern(seed, 128 * KIB))).collect();
    let stream = rig.file(FileType::Data, b"");
    for (index, piece) in (0..).zip(data.chunks(128 << 10)) {
        rig.write(stream, index * 128 * KIB, piece).unwrap();
        rig.settle();
    }
    scan(&rig, stream, &data, 128 * KIB, 0..192);
    rig.store.take_traffic();
    hot.iter().for_each(|file| drop(contents(&*rig, *file)));
    assert_eq!(store_reads(&rig), (0, 0));
}

#[test]
fn directories_outlast_data() {
    let rig = Rig::new(4 * MIB);
    let directory = rig.file(FileType::Metadata, &pattern(1, 512 * KIB));
    for seed in 0..300 {
        rig.file(FileType::Data, &pattern(seed, 64 * KIB));
    }
    assert!(contents(&*rig, directory) == pattern(1, 512 * KIB));
    assert_eq!(store_reads(&rig), (0, 0));
}

#[test]
fn blocks_that_are_read_often_outlast_those_read_once() {
    let (rig, mut random) = (Rig::new(2 * MIB), Random::new(1));
    let file = rig.cold_file(&pattern(1, 16 * MIB));
    let mut hot_misses = 0;
    for round in 0..3000 {
        read(&*rig, file, random.below(4096) * 4096, 4096);
        rig.store.take_traffic();
        read(&*rig, file, round % 50 * 80 * 4096, 4096);
        hot_misses += store_reads(&rig).0;
    }
    assert!(hot_misses <= 50, "{hot_misses} misses on 50 blocks");
}

#[test]
fn a_bypass_hands_every_data_request_on_and_still_caches_directories() {
    let mut options = CacheOptions::new(16 * MIB);
    options.bypass_data = true;
    let rig = Rig::on(MemoryFiles::new(), options);
    let (file, directory) = (rig.file(FileType::Data, &[1; 9000]), rig.file(FileType::Metadata, &[2; 4096]));
    assert_eq!(rig.store.take_traffic().written_bytes, 9000);
    for file in [file, directory, file] {
        read(&*rig, file, 512, 512);
    }
    assert_eq!(store_reads(&rig), (2, 1024));
}
