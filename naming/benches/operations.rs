//! What the naming layer adds to a request, measured over files in RAM.

#![allow(missing_docs, clippy::unwrap_used, reason = "a benchmark has no users, and fails by panicking")]

use std::sync::Arc;

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use loris_interface::conformance::MemoryFiles;
use loris_interface::{Files, SystemClock};
use loris_naming::{Caller, Inode, Naming, RenameMode};

const ROOT: Inode = Inode::ROOT;

fn filled(entries: u64) -> (Arc<MemoryFiles>, Naming) {
    let files = Arc::new(MemoryFiles::new());
    let naming = Naming::format(files.clone(), Arc::new(SystemClock::default()), &Caller::ROOT).unwrap();
    for index in 0..entries {
        naming.create(ROOT, index.to_string().as_bytes(), 0o644, &Caller::ROOT).unwrap();
    }
    (files, naming)
}

fn names(criterion: &mut Criterion) {
    for entries in [1000, 100_000] {
        let (_, naming) = filled(entries);
        let mut existing = (0..entries).cycle().map(|index| index.to_string());
        let mut group = criterion.benchmark_group("names");
        group.bench_function(BenchmarkId::new("lookup", entries), |bencher| {
            bencher.iter(|| naming.lookup(ROOT, existing.next().unwrap().as_bytes()).unwrap());
        });
        group.bench_function(BenchmarkId::new("create, rename and unlink", entries), |bencher| {
            bencher.iter(|| {
                naming.create(ROOT, b"new", 0o644, &Caller::ROOT).unwrap();
                naming.rename(ROOT, b"new", ROOT, b"moved", RenameMode::Replace).unwrap();
                naming.unlink(ROOT, b"moved").unwrap();
            });
        });
        group.bench_function(BenchmarkId::new("list 100", entries), |bencher| {
            bencher.iter(|| naming.read_directory(ROOT, 0, 100).unwrap());
        });
    }
}

fn data(criterion: &mut Criterion) {
    let (files, naming) = filled(1);
    let (inode, mut block) = (naming.resolve("0").unwrap(), [1; 4096]);
    naming.write(inode, 0, &block).unwrap();
    let mut group = criterion.benchmark_group("4 KiB");
    group.bench_function("write", |bencher| bencher.iter(|| naming.write(inode, 0, &block).unwrap()));
    group.bench_function("write below", |bencher| {
        bencher.iter(|| files.write(inode.file(), 0, &block).unwrap())
    });
    group.bench_function("read", |bencher| bencher.iter(|| naming.read(inode, 0, &mut block).unwrap()));
    group.bench_function("read below", |bencher| {
        bencher.iter(|| files.read(inode.file(), 0, &mut block).unwrap())
    });
}

criterion_group!(benches, names, data);
criterion_main!(benches);
