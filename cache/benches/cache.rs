//! What the cache adds to a request: each is made on a store in RAM, with the cache and without.
#![allow(missing_docs, clippy::unwrap_used, reason = "a benchmark has no API, and fails by panicking")]

use std::sync::Arc;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use loris_cache::{Cache, CacheOptions};
use loris_interface::conformance::{MemoryFiles, Random};
use loris_interface::{FileId, FileType, ManualClock, NewFile, Transactions, VolumeId};

const CAPACITY_BYTES: u64 = 64 << 20;
const FITS_BYTES: u64 = CAPACITY_BYTES / 8;
const EXCEEDS_BYTES: u64 = CAPACITY_BYTES * 4;

/// Times `request`, which gets the number of its round, on a file of `file_bytes`.
fn compare(
    criterion: &mut Criterion,
    name: &str,
    (file_bytes, request_bytes): (u64, usize),
    request: impl Fn(&dyn Transactions, FileId, u64, &mut [u8]),
) {
    let mut group = criterion.benchmark_group(name);
    group.throughput(Throughput::Bytes(request_bytes as u64));
    let clock = Arc::new(ManualClock::default());
    let cache = Cache::open(Arc::new(MemoryFiles::new()), clock, CacheOptions::new(CAPACITY_BYTES)).unwrap();
    for (side, files) in [("store", &MemoryFiles::new() as &dyn Transactions), ("cache", &cache)] {
        let file = create(files);
        files.write(file, 0, &vec![1; file_bytes as usize]).unwrap();
        files.sync_all().unwrap();
        let (mut buffer, mut round) = (vec![2; request_bytes], 0);
        group.bench_function(side, |bencher| {
            bencher.iter(|| {
                round += 1;
                request(files, file, round, &mut buffer);
            });
        });
    }
}

fn create(files: &dyn Transactions) -> FileId {
    let file = files.next_file(VolumeId::FIRST).unwrap();
    files.create(file, &NewFile::new(FileType::Data)).unwrap();
    file
}

fn requests(criterion: &mut Criterion) {
    for (fit, file_bytes) in [("that fits", FITS_BYTES), ("too large", EXCEEDS_BYTES)] {
        let scattered = |round| Random::new(round).below(file_bytes / 4096) * 4096;
        let sequential = |round: u64| (round << 20) % file_bytes;
        let patterns: [(&str, usize, &dyn Fn(_) -> _); 2] =
            [("random 4 KiB", 4096, &scattered), ("sequential 1 MiB", 1 << 20, &sequential)];
        for (pattern, request_bytes, offset) in patterns {
            let sizes = (file_bytes, request_bytes);
            compare(
                criterion,
                &format!("{pattern} read, file {fit}"),
                sizes,
                |files, file, round, buffer| {
                    files.read(file, offset(round), buffer).unwrap();
                },
            );
            compare(
                criterion,
                &format!("{pattern} write, file {fit}"),
                sizes,
                |files, file, round, buffer| {
                    files.write(file, offset(round), buffer).unwrap();
                },
            );
        }
    }
    compare(criterion, "create, write and delete", (0, 2000), |files, _, _, buffer| {
        let file = create(files);
        files.write(file, 0, buffer).unwrap();
        files.delete(file).unwrap();
    });
    compare(criterion, "write and sync", (0, 100), |files, file, round, buffer| {
        files.write(file, round % 1000 * 100, buffer).unwrap();
        files.sync(file).unwrap();
        // The log of this store never fills.
        if round % 10_000 == 0 {
            files.sync_all().unwrap();
        }
    });
}

criterion_group!(benches, requests);
criterion_main!(benches);
