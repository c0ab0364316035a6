//! What the physical layer adds to a request, on a device in RAM.

#![allow(missing_docs, clippy::unwrap_used, reason = "a benchmark has no users, and stops at any error")]

use std::sync::Arc;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use loris_interface::{
    Device, DeviceId, DeviceKind, FileId, FileNumber, FileType, Identity, LogChain, ManualClock, Module,
    NewFile, PoolId, VolumeId,
};
use loris_physical::{MemoryDevice, format};

const FILE_BYTES: u64 = 64 << 20;
const DATA: NewFile = NewFile::new(FileType::Data);

fn file(number: u64) -> FileId {
    FileId::new(VolumeId::FIRST, FileNumber(number))
}

/// A module in which file 0 has [`FILE_BYTES`].
fn module() -> Arc<dyn Module> {
    let identity = Identity { pool: PoolId(1), device: DeviceId(1), kind: DeviceKind::Ssd };
    let device = Arc::new(MemoryDevice::new("memory", 512 << 20));
    let module = format(device, identity, Arc::new(ManualClock::default())).unwrap();
    module.create_volume(VolumeId::FIRST).unwrap();
    module.create(file(0), &DATA).unwrap();
    module.write(file(0), 0, &vec![1; FILE_BYTES as usize]).unwrap();
    module.sync(file(0)).unwrap();
    module
}

fn transfers(criterion: &mut Criterion) {
    for (name, bytes) in [("4KiB", 4096), ("1MiB", 1 << 20)] {
        let mut group = criterion.benchmark_group(format!("physical/{name}"));
        group.throughput(Throughput::Bytes(bytes));
        let (module, mut buffer, mut position) = (module(), vec![1; bytes as usize], 0);
        // An odd stride visits every position, out of order.
        let mut offset = move || {
            position = (position + 7919 * bytes) % FILE_BYTES;
            position
        };
        let device = MemoryDevice::new("memory", FILE_BYTES);
        device.write(0, &vec![1; FILE_BYTES as usize]).unwrap();
        group.bench_function("device_read", |run| run.iter(|| device.read(offset(), &mut buffer).unwrap()));
        group.bench_function("device_write", |run| run.iter(|| device.write(offset(), &buffer).unwrap()));
        group.bench_function("read", |run| run.iter(|| module.read(file(0), offset(), &mut buffer).unwrap()));
        group.bench_function("write", |run| run.iter(|| module.write(file(0), offset(), &buffer).unwrap()));
    }
}

fn operations(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("physical");
    let (module, mut number) = (module(), 0);
    group.bench_function("create_write_delete", |run| {
        run.iter(|| {
            number += 1;
            module.create(file(number), &DATA).unwrap();
            module.write(file(number), 0, &[1; 700]).unwrap();
            if number > 10_000 {
                module.delete(file(number - 10_000)).unwrap();
            }
        });
    });
    group.bench_function("stat", |run| run.iter(|| module.stat(file(0)).unwrap()));
    group.bench_function("write_and_checkpoint", |run| {
        run.iter(|| module.write(file(0), 4096, &[2; 4096]).and_then(|()| module.sync(file(0))).unwrap());
    });
    group.bench_function("log_append", |run| {
        run.iter(|| {
            number += 1;
            module.log_append(LogChain((number / 1000).into()), &[3; 4200]).unwrap();
        });
    });
}

criterion_group!(benches, transfers, operations);
criterion_main!(benches);
