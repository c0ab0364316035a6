//! What each layer adds to a request: the same 4 KiB call, made at each layer of one stack in RAM.
//!
//! The cache appears twice: passing data through, which shows its cost, and holding it.

use std::hint::black_box;
use std::sync::Arc;

use criterion::{BenchmarkId, Criterion};
use loris_interface::{
    Device, DeviceId, DeviceKind, FileId, FileNumber, FileType, Files, Identity, NewFile, PoolId,
    SystemClock, VolumeId,
};
use loris_logical::Redundancy;
use loris_naming::{Caller, Inode};
use loris_physical::MemoryDevice;
use loris_stack::{NewDevice, Options, Stack};

const BLOCK_BYTES: usize = 4096;
const FILE_BLOCKS: u64 = 4096;
const DEVICE_BYTES: u64 = 1 << 30;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

/// A file at some layer.
enum Subject {
    Below(Arc<dyn Files>, FileId),
    Named(Box<Stack>, Inode),
}

impl Subject {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Outcome<usize> {
        match self {
            Self::Below(files, file) => Ok(files.read(*file, offset, buffer)?),
            Self::Named(stack, inode) => Ok(stack.naming().read(*inode, offset, buffer)?),
        }
    }

    /// Each pass over the file ends with a sync, so that a write bears its share of a checkpoint.
    fn write(&self, offset: u64, data: &[u8]) -> Outcome {
        match self {
            Self::Below(files, file) => files.write(*file, offset, data)?,
            Self::Named(stack, inode) => stack.naming().write(*inode, offset, data)?,
        }
        match self {
            Self::Below(files, file) if offset == 0 => Ok(files.sync(*file)?),
            Self::Named(stack, inode) if offset == 0 => Ok(stack.naming().fsync(*inode)?),
            _ => Ok(()),
        }
    }
}

fn device() -> Arc<dyn Device> {
    Arc::new(MemoryDevice::new("memory", DEVICE_BYTES))
}

fn module() -> Outcome<Subject> {
    let identity = Identity { pool: PoolId(1), device: DeviceId(1), kind: DeviceKind::Ssd };
    let module = loris_physical::format(device(), identity, Arc::new(SystemClock::default()))?;
    let file = FileId::new(VolumeId::FIRST, FileNumber::FIRST);
    module.create_volume(file.volume)?;
    module.create(file, &NewFile::new(FileType::Data))?;
    Ok(Subject::Below(module, file))
}

fn stack(bypass_cache: bool, subject: fn(Box<Stack>, Inode) -> Subject) -> Outcome<Subject> {
    let mut options = Options::new(Arc::new(SystemClock::default()), loris_plugins::registry());
    options.bypass_cache = bypass_cache;
    let devices = vec![
        NewDevice::new(device(), "ssd", DeviceKind::Ssd),
        NewDevice::new(device(), "hdd", DeviceKind::Hdd),
    ];
    let stack = Stack::format(devices, "ssd-only", Redundancy::Single, &options)?;
    let inode = stack.naming().create(Inode::ROOT, b"file", 0o644, &Caller::ROOT)?.inode;
    stack.sync()?;
    Ok(subject(Box::new(stack), inode))
}

/// Every block of the file once, starting from 0 and in no order that read-ahead would follow.
fn offsets() -> impl Iterator<Item = u64> + Clone {
    (0..FILE_BLOCKS).map(|index| index * 1237 % FILE_BLOCKS * BLOCK_BYTES as u64)
}

fn main() -> Outcome {
    let cache = |stack: Box<Stack>, inode: Inode| Subject::Below(stack.cache().clone(), inode.file());
    let subjects = [
        ("1 physical", module()?),
        ("2 logical", stack(true, |stack, inode| Subject::Below(stack.pool().clone(), inode.file()))?),
        ("3 cache, passing through", stack(true, cache)?),
        ("4 naming, passing through", stack(true, Subject::Named)?),
        ("5 cache, holding", stack(false, cache)?),
        ("6 naming, holding", stack(false, Subject::Named)?),
    ];
    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("layers");
    for (layer, subject) in &subjects {
        let mut block = [7; BLOCK_BYTES];
        offsets().try_for_each(|offset| subject.write(offset, &block))?;
        let mut offsets = offsets().cycle();
        let mut next = || offsets.next().unwrap_or_default();
        group.bench_function(BenchmarkId::new("read", layer), |bencher| {
            bencher.iter(|| subject.read(next(), black_box(&mut block)).expect("the read succeeds"));
        });
        group.bench_function(BenchmarkId::new("write", layer), |bencher| {
            bencher.iter(|| subject.write(next(), black_box(&block)).expect("the write succeeds"));
        });
    }
    group.finish();
    criterion.final_summary();
    Ok(())
}
