//! Formatting and recognising devices.

use std::sync::Arc;

use loris_interface::{Device, DeviceKind, FileType, Identity, PoolId};
use loris_physical::{MemoryDevice, OpenError, OverlayDevice, format, probe, wipe};

use crate::rig::{
    BLOCK, MIB, assert_sound, checkpoint, contents, file, fresh, identity, options, pattern, put, reopen,
};
use crate::spy::Spy;

const SLOT_BYTES: u64 = 9 * BLOCK as u64;
const SLOTS: [u64; 4] = [0, SLOT_BYTES, 8 * MIB - 2 * SLOT_BYTES, 8 * MIB - SLOT_BYTES];

fn refusal(device: Arc<dyn Device>) -> OpenError {
    probe(device, &options()).err().unwrap()
}

fn resized(device: &MemoryDevice, size_bytes: u64) -> Arc<MemoryDevice> {
    let (other, mut bytes) =
        (MemoryDevice::new("disk", size_bytes), vec![0; size_bytes.min(device.size_bytes()) as usize]);
    device.read(0, &mut bytes).unwrap();
    other.write(0, &bytes).unwrap();
    Arc::new(other)
}

#[test]
fn what_is_not_a_usable_module_is_refused_with_its_cause() {
    for size_bytes in [0, 100, 8 * MIB] {
        assert!(matches!(
            refusal(Arc::new(MemoryDevice::new("disk", size_bytes))),
            OpenError::NotFormatted { .. }
        ));
    }
    let formatted =
        |size| format(Arc::new(MemoryDevice::new("disk", size)), identity(DeviceKind::Ssd), options().clock);
    assert!(matches!(formatted(8 * MIB - 1), Err(OpenError::TooSmall { .. })));
    assert!(matches!(formatted(u64::MAX), Err(OpenError::TooLarge { .. })));
    assert!(matches!(
        refusal(resized(&fresh(9 * MIB, DeviceKind::Ssd).0, 8 * MIB)),
        OpenError::Shrunk { .. }
    ));

    let (spy, _) = Spy::formatted(8 * MIB, DeviceKind::Ssd);
    SLOTS.into_iter().for_each(|offset| spy.flip_bit(offset));
    assert!(matches!(refusal(spy.clone()), OpenError::Damaged { .. }));
    wipe(&*spy).unwrap();
    assert!(matches!(refusal(spy), OpenError::NotFormatted { .. }));
}

#[test]
fn one_sound_copy_of_a_newer_version_or_feature_is_enough_to_refuse() {
    for field in [8, 32] {
        let (spy, _) = Spy::formatted(8 * MIB, DeviceKind::Ssd);
        let mut block = spy.block(SLOT_BYTES);
        block[field] += 1;
        spy.below.write(0, &block).unwrap();
        assert!(probe(spy.clone(), &options()).is_ok(), "a flipped bit is not a newer format");
        let sum = blake3::hash(&[&block[..16], &block[32..usize::from(block[12])]].concat());
        block[16..32].copy_from_slice(&sum.as_bytes()[..16]);
        spy.below.write(0, &block).unwrap();
        assert!(matches!(refusal(spy), OpenError::NewerFormat { .. }));
    }
}

#[test]
fn either_end_alone_opens_the_device_and_mends_the_other() {
    for (end, unreadable) in SLOTS.chunks(2).flat_map(|end| [(end, false), (end, true)]) {
        let (spy, module) = Spy::formatted(8 * MIB, DeviceKind::Hdd);
        put(&*module, file(1), FileType::Data, b"kept");
        checkpoint(&*module);
        end.iter().for_each(|&offset| spy.flip_bit(offset));
        spy.faults.lock().unreadable.extend(end.iter().filter(|_| unreadable));
        let module = reopen(&spy);
        spy.faults.lock().unreadable.clear();
        assert_eq!(contents(&*module, file(1)), b"kept");
        assert_sound(&*module);
    }
}

#[test]
fn a_format_leaves_no_older_checkpoint_or_signature() {
    let (device, module) = fresh(8 * MIB, DeviceKind::Ssd);
    (0..3).for_each(|_| checkpoint(&*module));
    device.write(64 << 10, &pattern(1, BLOCK)).unwrap();
    let other = Identity { pool: PoolId(8), ..identity(DeviceKind::Hdd) };
    format(device.clone(), other, options().clock).unwrap();
    let closed = probe(device.clone(), &options()).unwrap();
    assert_eq!((closed.identity(), closed.checkpoints().len()), (other, 1));
    let mut block = [1; BLOCK];
    device.read(64 << 10, &mut block).unwrap();
    assert_eq!((block, reopen(&device).volumes().unwrap()), ([0; BLOCK], Vec::new()));
}

#[test]
fn a_device_that_has_grown_works_at_its_old_size() {
    let (device, module) = fresh(8 * MIB, DeviceKind::Ssd);
    checkpoint(&*module);
    let grown = reopen(&resized(&device, 12 * MIB));
    assert_eq!(grown.space(), module.space());
    assert_sound(&*grown);
}

#[test]
fn an_overlay_takes_changes_and_leaves_its_device_alone() {
    let (device, module) = fresh(8 * MIB, DeviceKind::Ssd);
    put(&*module, file(1), FileType::Data, &pattern(1, 4 * BLOCK));
    checkpoint(&*module);
    let (before, overlay) = (device.stats(), Arc::new(OverlayDevice::new(device.clone())));
    let module = reopen(&overlay);
    module.write(file(1), 4 * BLOCK as u64, b"more").unwrap();
    checkpoint(&*module);
    assert_eq!(contents(&*reopen(&overlay), file(1)), [&pattern(1, 4 * BLOCK)[..], b"more"].concat());
    assert_eq!((device.stats().writes, device.stats().flushes), (before.writes, before.flushes));
}

fn versions(spy: &Spy) -> [u8; 4] {
    SLOTS.map(|offset| spy.block(offset)[8])
}

#[test]
fn a_device_of_version_1_keeps_it_until_its_next_commit() {
    let (spy, module) = Spy::formatted(8 * MIB, DeviceKind::Ssd);
    put(&*module, file(1), FileType::Data, &pattern(1, 3 * BLOCK));
    checkpoint(&*module);
    assert_eq!(versions(&spy), [2; 4]);
    for offset in SLOTS {
        let mut block = spy.block(offset);
        block[8] = 1;
        let sum = blake3::hash(&[&block[..16], &block[32..usize::from(block[12])]].concat());
        block[16..32].copy_from_slice(&sum.as_bytes()[..16]);
        spy.below.write(offset, &block).unwrap();
    }

    // The newest checkpoint is in the first slot. Opening mends one copy, and a scrub the other.
    let sound = spy.block(SLOTS[0]);
    spy.flip_bit(SLOTS[0]);
    let module = reopen(&spy);
    assert_sound(&*module);
    spy.flip_bit(SLOTS[2]);
    module.scrub_step(&[]).unwrap();
    assert!(spy.block(SLOTS[0]) == sound && spy.block(SLOTS[2]) == sound);
    assert_eq!(versions(&spy), [1; 4]);

    checkpoint(&*module);
    assert_eq!(versions(&spy), [1, 2, 1, 2]);
    let module = reopen(&spy);
    assert_eq!(contents(&*module, file(1)), pattern(1, 3 * BLOCK));
    assert_sound(&*module);
}
