//! A scrub reads what is shared once, and skips nothing else.

use std::sync::Arc;

use loris_interface::{DeviceKind, FileId, FileType, Module, VolumeId};

use crate::rig::{
    BLOCK, MIB, VOLUME, assert_sound, checkpoint, file, pattern, put, reopen, scrub, scrub_with,
};
use crate::spy::{Request, Spy};

const B: u64 = BLOCK as u64;

/// How many reads there have been since the last look, and their bytes.
fn reads(spy: &Spy) -> (usize, u64) {
    let length =
        |request| if let Request::Read(range) = request { Some(range.end - range.start) } else { None };
    let lengths: Vec<u64> = spy.take().into_iter().filter_map(length).collect();
    (lengths.len(), lengths.iter().sum())
}

/// File 0 has 8 MiB, and 4,000 more have a block each. One of them changes before each snapshot.
fn with_snapshots(count: u32) -> (Arc<Spy>, Arc<dyn Module>) {
    let (spy, module) = Spy::formatted(128 * MIB, DeviceKind::Ssd);
    put(&*module, file(0), FileType::Data, &pattern(0, 8 << 20));
    (1..=4000).for_each(|number| put(&*module, file(number), FileType::Data, &pattern(number, BLOCK)));
    for volume in 1..=count {
        module.write(file(u64::from(volume) * 37), 0, &pattern(9999, BLOCK)).unwrap();
        module.clone_volume(VOLUME, VolumeId(volume)).unwrap();
    }
    checkpoint(&*module);
    (spy.clone(), reopen(&spy))
}

#[test]
fn a_scrub_or_a_check_reads_about_the_used_bytes_in_few_requests_however_much_is_shared() {
    let (spy, module) = with_snapshots(100);
    put(&*module, file(5000), FileType::Data, b"");
    module.clone_range(file(0), 0..8 * MIB, file(5000), 0).unwrap();
    checkpoint(&*module);
    let used_bytes = module.space().capacity_bytes - module.space().free_bytes;
    spy.take();
    let verified_bytes = scrub(&*module).step.verified_bytes;
    let (requests, bytes) = reads(&spy);
    assert!(verified_bytes.abs_diff(used_bytes) < used_bytes / 25, "{verified_bytes} of {used_bytes}");
    assert!(bytes < used_bytes * 11 / 10 && requests < 1500, "{bytes} bytes in {requests} requests");

    // A check reads the data of a leaf again for each copy of that leaf.
    assert_sound(&*module);
    assert!(reads(&spy).1 < 3 * used_bytes);
}

#[test]
fn a_bad_block_is_reported_for_each_file_that_has_it_and_once_for_all_snapshots() {
    let (spy, module) = Spy::formatted(32 * MIB, DeviceKind::Ssd);
    put(&*module, file(1), FileType::Data, &pattern(1, 4 << 20));
    for (number, blocks) in [(2, 1024), (3, 10), (4, 10)] {
        put(&*module, file(number), FileType::Data, b"");
        module.clone_range(file(1), 0..blocks * B, file(number), number * B).unwrap();
    }
    (1..5).for_each(|volume| module.clone_volume(VOLUME, VolumeId(volume)).unwrap());
    checkpoint(&*module);
    spy.flip_bit(spy.places_of(b"<1/5>")[0]);
    let mut found = scrub(&*module).step.bad_blocks;
    found.sort();
    assert_eq!(found, [(1, 5), (2, 7), (3, 8), (4, 9)].map(|(number, block)| (file(number), block * B)));
}

#[test]
fn a_cursor_can_be_used_again_and_after_a_remount() {
    let (spy, module) = with_snapshots(3);
    spy.flip_bit(spy.places_of(b"<3000/0>")[0]);
    let cursor = (0..12).fold(Vec::new(), |cursor, _| module.scrub_on(&cursor).unwrap().step.next.unwrap());
    assert!(cursor.len() < 32);
    let mut at = cursor.clone();
    while let step = module.scrub_on(&at).unwrap().step
        && step.bad_blocks.is_empty()
    {
        at = step.next.unwrap();
    }
    for (module, cursor) in [(module, at), (reopen(&spy), cursor)] {
        assert_eq!(scrub_with(&*module, &cursor, || {}).step.bad_blocks, [(file(3000), 0)]);
    }
}

#[test]
fn blocks_that_are_reused_during_a_scrub_are_verified_again() {
    let (spy, module) = Spy::formatted(16 * MIB, DeviceKind::Ssd);
    let later = |number| FileId { volume: VolumeId(5), ..file(number) };
    module.create_volume(VolumeId(5)).unwrap();
    put(&*module, later(0), FileType::Data, &pattern(9, 2 << 20));
    put(&*module, file(1), FileType::Data, &pattern(1, 4 << 20));
    put(&*module, file(2), FileType::Data, b"");
    module.clone_range(file(1), 0..4 * MIB, file(2), 0).unwrap();
    checkpoint(&*module);
    let (old, mut steps) = (spy.places_of(b"<1/"), 0);
    let mut reused = Vec::new();
    let found = scrub_with(&*module, &[], || {
        steps += 1;
        if steps == 5 {
            module.delete_volume(VOLUME).unwrap();
            checkpoint(&*module);
            put(&*module, later(1), FileType::Data, &pattern(2, module.space().free_bytes as usize));
            checkpoint(&*module);
            reused = spy.places_of(b"<2/");
            reused.retain(|offset| old.contains(offset));
            reused.iter().for_each(|&offset| spy.flip_bit(offset));
        }
    });
    assert!(reused.len() > 100);
    assert_eq!(found.step.bad_blocks.len(), reused.len());
}

#[test]
fn what_changes_behind_the_cursor_is_verified_in_a_snapshot_that_lies_ahead() {
    let (spy, module) = with_snapshots(0);
    let mut steps = 0;
    let found = scrub_with(&*module, &[], || {
        steps += 1;
        if steps == 12 {
            module.write(file(0), 0, &pattern(7777, BLOCK)).unwrap();
            module.clone_volume(VOLUME, VolumeId(1)).unwrap();
            checkpoint(&*module);
            spy.flip_bit(spy.places_of(b"<7777/0>")[0]);
        }
    });
    assert_eq!(found.step.bad_blocks, [(FileId { volume: VolumeId(1), ..file(0) }, 0)]);
    assert!(found.step.verified_bytes < 28 * MIB);
}
