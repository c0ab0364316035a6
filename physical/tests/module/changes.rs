//! What a module can tell about the blocks of a file without reading them.

use std::iter;

use loris_interface::{DeviceKind, Error, FileId, FileType, Generation, Module, VolumeId};
use loris_physical::fingerprint;

use crate::rig::{BLOCK, MIB, VOLUME, assert_sound, checkpoint, file, fresh, pattern, put, reopen};
use crate::spy::{Request, Spy};

const B: u64 = BLOCK as u64;
const SNAPSHOT: VolumeId = VolumeId(1);

/// Each run as its first block and its end.
pub(crate) fn differences(module: &dyn Module, file: FileId, other: VolumeId) -> Vec<(u64, u64)> {
    let next = |from| module.next_difference(file, other, from).unwrap().map(|run| (run.start, run.end));
    iter::successors(next(0), |run| next(run.1)).collect()
}

fn changes(module: &dyn Module, file: FileId, since: Generation) -> Vec<(u64, u64)> {
    let next =
        |from| module.next_changed(file, from..u64::MAX, since).unwrap().map(|run| (run.start, run.end));
    iter::successors(next(0), |run| next(run.1)).collect()
}

fn commit(module: &dyn Module) -> Generation {
    let generation = module.prepare().unwrap();
    module.commit(b"").unwrap();
    module.release();
    generation
}

#[test]
fn a_fingerprint_is_blake3_of_the_whole_block_and_a_hole_has_none() {
    let (_, module) = fresh(8 * MIB, DeviceKind::Ssd);
    put(&*module, file(1), FileType::Data, b"inline");
    module.write(file(1), 2 * B, &pattern(1, BLOCK + 5)).unwrap();
    let (mut bytes, mut found) = (vec![0; 4 * BLOCK], [Some([1; 16]); 5]);
    module.read(file(1), 0, &mut bytes).unwrap();
    let hash =
        |block: usize| blake3::hash(&bytes[block * BLOCK..][..BLOCK]).as_bytes().first_chunk().copied();
    module.fingerprints(file(1), 0, &mut found).unwrap();
    assert_eq!(found, [hash(0), None, hash(2), hash(3), None]);
    assert_eq!(Some(fingerprint(b"inline")), hash(0));
    module.fingerprints(file(1), 3, &mut found[..2]).unwrap();
    assert_eq!(found[..2], [hash(3), None]);
    module.fingerprints(file(1), u64::MAX, &mut found).unwrap();
    assert_eq!(found, [None; 5]);
    assert!(matches!(module.fingerprints(file(2), 0, &mut found), Err(Error::NoFile(_))));
}

#[test]
fn blocks_differ_by_their_contents_and_a_missing_file_is_all_holes() {
    let (_, module) = fresh(16 * MIB, DeviceKind::Ssd);
    let data = pattern(1, 200 * BLOCK);
    put(&*module, file(1), FileType::Data, &data);
    module.clone_volume(VOLUME, SNAPSHOT).unwrap();
    assert_eq!(differences(&*module, file(1), SNAPSHOT), []);
    module.write(file(1), 10 * B, &data[10 * BLOCK..20 * BLOCK]).unwrap();
    module.write(file(1), 60 * B, &pattern(2, 3 * BLOCK)).unwrap();
    module.punch(file(1), 100 * B..130 * B).unwrap();
    module.write(file(1), 1000 * B, &[0; BLOCK]).unwrap();
    put(&*module, file(2), FileType::Data, b"inline");
    for (here, there) in [(VOLUME, SNAPSHOT), (SNAPSHOT, VOLUME)] {
        let [first, second] = [1, 2].map(|number| FileId { volume: here, ..file(number) });
        assert_eq!(differences(&*module, first, there), [(60, 63), (100, 130), (1000, 1001)]);
        assert_eq!(differences(&*module, second, there), [(0, 1)]);
    }
    assert_eq!(differences(&*module, file(1), VolumeId(9)), [(0, 100), (130, 200), (1000, 1001)]);
    assert_eq!(module.next_difference(file(1), SNAPSHOT, 61).unwrap(), Some(61..63));
    assert_eq!(module.next_difference(file(1), SNAPSHOT, u64::MAX).unwrap(), None);
}

#[test]
fn the_differences_of_a_huge_file_cost_few_reads() {
    let (spy, module) = Spy::formatted(64 * MIB, DeviceKind::Ssd);
    put(&*module, file(1), FileType::Data, &pattern(1, BLOCK * 2));
    put(&*module, file(2), FileType::Data, b"");
    for size in (0..16).map(|doubling| (2 * B) << doubling) {
        module.clone_range(file(1), 0..size, file(2), 0).unwrap();
        module.clone_range(file(2), 0..size, file(1), size).unwrap();
    }
    module.clone_volume(VOLUME, SNAPSHOT).unwrap();
    for block in [7, 100_000] {
        module.write(file(1), block * B, &pattern(2, BLOCK)).unwrap();
    }
    checkpoint(&*module);
    let module = reopen(&spy);
    spy.take();
    assert_eq!(differences(&*module, file(1), SNAPSHOT), [(7, 8), (100_000, 100_001)]);
    let reads = spy.take().iter().filter(|request| matches!(request, Request::Read(_))).count();
    assert!(reads < 25, "{reads} reads of about 1,000 leaves");
}

#[test]
fn only_the_blocks_written_or_cloned_since_a_generation_count_as_changed() {
    let (device, module) = fresh(16 * MIB, DeviceKind::Ssd);
    put(&*module, file(2), FileType::Data, b"inline");
    put(&*module, file(1), FileType::Data, &pattern(1, 100 * BLOCK));
    let first = commit(&*module);
    // On the device, this goes on from the blocks before it.
    module.write(file(1), 100 * B, &pattern(2, BLOCK)).unwrap();
    module.write(file(1), 7 * B + 1, b"x").unwrap();
    module.punch(file(1), 20 * B..30 * B).unwrap();
    let second = commit(&*module);
    module.clone_range(file(1), 40 * B..43 * B, file(2), 5 * B).unwrap();
    let third = commit(&*module);
    let module = reopen(&device);
    assert_eq!(changes(&*module, file(1), Generation(0)), [(0, 20), (30, 101)]);
    assert_eq!(changes(&*module, file(1), first), [(7, 8), (100, 101)]);
    assert_eq!(changes(&*module, file(1), second), []);
    assert_eq!(changes(&*module, file(2), Generation(0)), [(0, 1), (5, 8)]);
    assert_eq!(changes(&*module, file(2), second), [(5, 8)]);
    assert_eq!(module.next_changed(file(1), 8..100, first).unwrap(), None);
    module.write(file(2), 1, b"x").unwrap();
    assert_eq!(changes(&*module, file(2), third), [(0, 1)]);
    assert_sound(&*module);
}

#[test]
fn a_change_to_a_metadata_file_counts_for_all_its_blocks() {
    let (_, module) = fresh(16 * MIB, DeviceKind::Ssd);
    put(&*module, file(1), FileType::Metadata, &pattern(1, 4 * BLOCK));
    let before = commit(&*module);
    assert_eq!(changes(&*module, file(1), before), []);
    module.write(file(1), B, &pattern(2, BLOCK)).unwrap();
    assert_eq!(changes(&*module, file(1), before), [(0, 4)]);
}
