//! Modules to test, and the things that every test does with one.

use std::sync::Arc;

use loris_interface::{
    Device, DeviceId, DeviceKind, FileId, FileNumber, FileType, Identity, ManualClock, Module, NewFile,
    PoolId, Progress, ScrubFindings, VolumeId,
};
use loris_physical::{MemoryDevice, Options, format, probe};

pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const BLOCK: usize = 4096;
pub(crate) const VOLUME: VolumeId = VolumeId(0);

pub(crate) fn identity(kind: DeviceKind) -> Identity {
    Identity { pool: PoolId(7), device: DeviceId(9), kind }
}

pub(crate) fn options() -> Options {
    Options::new(Arc::new(ManualClock::default()))
}

/// Formats `device`, and gives it [`VOLUME`].
pub(crate) fn format_on(device: Arc<dyn Device>, kind: DeviceKind) -> Arc<dyn Module> {
    let module = format(device, identity(kind), options().clock).unwrap();
    module.create_volume(VOLUME).unwrap();
    module
}

pub(crate) fn fresh(size_bytes: u64, kind: DeviceKind) -> (Arc<MemoryDevice>, Arc<dyn Module>) {
    let device = Arc::new(MemoryDevice::new("disk", size_bytes));
    (device.clone(), format_on(device, kind))
}

/// Opens the newest checkpoint.
pub(crate) fn reopen_with(device: Arc<dyn Device>, options: &Options) -> Arc<dyn Module> {
    let closed = probe(device, options).unwrap();
    let newest = closed.checkpoints()[0].clone();
    closed.open(&newest).unwrap()
}

pub(crate) fn reopen(device: &Arc<impl Device + 'static>) -> Arc<dyn Module> {
    reopen_with(device.clone(), &options())
}

pub(crate) fn checkpoint(module: &dyn Module) {
    module.prepare().unwrap();
    module.commit(b"label").unwrap();
    module.release();
}

/// Finishes all background work, and gives back the space.
pub(crate) fn settle(module: &dyn Module) {
    loop {
        while module.step().unwrap() == Progress::Worked {}
        if module.changed_bytes() == 0 {
            return;
        }
        checkpoint(module);
    }
}

pub(crate) fn problems(module: &dyn Module) -> Vec<String> {
    let mut found = Vec::new();
    module.check(&mut |problem| found.push(problem.message)).unwrap();
    found
}

/// Takes steps from `cursor` to the end, and adds up what they find. `between` runs after each.
pub(crate) fn scrub_with(module: &dyn Module, cursor: &[u8], mut between: impl FnMut()) -> ScrubFindings {
    let (mut all, mut next) = (ScrubFindings::default(), Some(cursor.to_vec()));
    while let Some(cursor) = next {
        let ScrubFindings { step, unmapped, .. } = module.scrub_on(&cursor).unwrap();
        assert!(step.verified_bytes < 3 * MIB);
        next = step.next;
        all.step.verified_bytes += step.verified_bytes;
        all.step.bad_blocks.extend(step.bad_blocks);
        all.step.problems.extend(step.problems);
        all.unmapped.extend(unmapped);
        between();
    }
    all
}

pub(crate) fn scrub(module: &dyn Module) -> ScrubFindings {
    scrub_with(module, &[], || {})
}

/// Repairs, takes a checkpoint, and returns what the repair said.
pub(crate) fn repair(module: &dyn Module) -> Vec<String> {
    let mut said = Vec::new();
    module.repair(&mut |problem| said.push(problem.message)).unwrap();
    checkpoint(module);
    said
}

#[track_caller]
pub(crate) fn assert_sound(module: &dyn Module) {
    assert_eq!(problems(module), Vec::<String>::new());
    assert!(!module.health().failed);
}

pub(crate) fn file(number: u64) -> FileId {
    FileId::new(VOLUME, FileNumber(number))
}

/// Bytes that differ from block to block and from seed to seed, and are never zero.
pub(crate) fn pattern(seed: u64, bytes: usize) -> Vec<u8> {
    let mut data = vec![seed as u8 | 1; bytes];
    for (index, block) in data.chunks_mut(BLOCK).enumerate() {
        let stamp = format!("<{seed}/{index}>");
        let length = stamp.len().min(block.len());
        block[..length].copy_from_slice(&stamp.as_bytes()[..length]);
    }
    data
}

pub(crate) fn put(module: &dyn Module, file: FileId, file_type: FileType, data: &[u8]) {
    module.create(file, &NewFile::new(file_type)).unwrap();
    module.write(file, 0, data).unwrap();
}

pub(crate) fn contents(module: &dyn Module, file: FileId) -> Vec<u8> {
    let mut data = vec![0xee; module.stat(file).unwrap().size as usize];
    assert_eq!(module.read(file, 0, &mut data).unwrap(), data.len());
    data
}
