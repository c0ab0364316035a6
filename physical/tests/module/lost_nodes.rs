//! A tree node with no good twin costs what it mapped, and nothing else.

use std::sync::Arc;

use loris_interface::{DeviceKind, Error, FileId, FileType, Generation, Module, NewFile, VolumeId};

use crate::harm::{destroy, is_damaged, node_of, nodes};
use crate::rig::{
    BLOCK, MIB, VOLUME, assert_sound, checkpoint, contents, file, options, pattern, problems, put, reopen,
    reopen_with, repair, scrub, settle,
};
use crate::spy::Spy;

const B: u64 = BLOCK as u64;
pub(crate) const SNAPSHOT: VolumeId = VolumeId(1);
pub(crate) const FILES: u64 = 100;

pub(crate) fn small(number: u64) -> Vec<u8> {
    pattern(number, 8 * BLOCK)
}

/// Files of 8 blocks in a tree of two levels, which a snapshot may share.
pub(crate) fn small_files(size_bytes: u64, has_snapshot: bool) -> Arc<Spy> {
    let (spy, module) = Spy::formatted(size_bytes, DeviceKind::Ssd);
    (0..FILES).for_each(|number| put(&*module, file(number), FileType::Data, &small(number)));
    if has_snapshot {
        module.clone_volume(VOLUME, SNAPSHOT).unwrap();
    }
    checkpoint(&*module);
    spy
}

/// File 1, of 1,000 blocks in five leaves.
fn large_file() -> (Arc<Spy>, Vec<u8>) {
    let (spy, module) = Spy::formatted(16 * MIB, DeviceKind::Ssd);
    let data = pattern(1, 1000 * BLOCK);
    put(&*module, file(1), FileType::Data, &data);
    checkpoint(&*module);
    (spy, data)
}

/// The blocks of `data` that cannot be read. All others are right.
fn lost_blocks(module: &dyn Module, file: FileId, data: &[u8]) -> Vec<u64> {
    let is_lost = |&block: &u64| {
        let mut found = [0; BLOCK];
        let outcome = module.read(file, block * B, &mut found);
        assert!(is_damaged(outcome.clone()) || found == data[(block * B) as usize..][..BLOCK], "{block}");
        assert_eq!(is_damaged(module.next_data(file, block * B..(block + 1) * B)), outcome.is_err());
        assert_eq!(is_damaged(module.fingerprints(file, block, &mut [None])), outcome.is_err());
        outcome.is_err()
    };
    (0..data.len() as u64 / B).filter(is_lost).collect()
}

/// Whether a small file has lost blocks or its inode.
fn is_harmed(module: &dyn Module, number: u64) -> bool {
    !lost_blocks(module, file(number), &small(number)).is_empty() || is_damaged(module.stat(file(number)))
}

pub(crate) fn damaged_files(module: &dyn Module) -> Vec<u64> {
    (0..FILES).filter(|&number| is_harmed(module, number)).collect()
}

#[test]
fn the_files_of_a_lost_leaf_or_root_are_named_and_can_be_deleted() {
    for (level, has_snapshot, is_unreadable) in
        [(0, false, false), (0, true, true), (1, false, true), (1, true, false)]
    {
        let spy = small_files(16 * MIB, has_snapshot);
        let lost = node_of(&spy, Some(VOLUME), level, 50);
        if is_unreadable {
            spy.faults.lock().unreadable.extend(lost.twins)
        } else {
            destroy(&spy, lost.twins)
        }
        let module = reopen(&spy);
        let victims = damaged_files(&*module);
        assert!(victims.iter().copied().eq(lost.owners.clone()), "{victims:?}");
        assert_eq!(module.changed_bytes(), 0);
        let found = scrub(&*module);
        assert_eq!((found.unmapped.len(), found.step.problems), (1, vec![]));
        assert!((0..FILES).filter(|&number| found.unmapped[0].contains(&file(number))).eq(lost.owners));
        let listed = module.list(FileId::default(), usize::MAX).unwrap();
        assert!(listed.iter().any(|(id, _)| *id == file(FILES - 1)) == (level == 0));
        assert!(!listed.iter().any(|(id, _)| *id == file(victims[1])));

        assert_eq!(module.is_shared(file(50), 0..u64::MAX).unwrap(), has_snapshot);
        for (index, &number) in victims.iter().enumerate() {
            assert!(is_harmed(&*module, number));
            module.delete(file(number)).unwrap();
            assert!(matches!(module.stat(file(number)), Err(Error::NoFile(_))));
            if index == 1 {
                checkpoint(&*module);
            }
        }
        if has_snapshot {
            assert!(is_damaged(module.read(FileId { volume: SNAPSHOT, ..file(50) }, 0, &mut [0; 8 * BLOCK])));
            module.delete_volume(SNAPSHOT).unwrap();
        }
        settle(&*module);
        let (module, found) = (reopen(&spy), scrub(&*module));
        assert!(
            found.step.problems.is_empty() && found.unmapped.iter().all(|run| run.start().number.0 >= FILES)
        );
        let [leak] = &problems(&*module)[..] else { panic!("{:?}", problems(&*module)) };
        assert!(leak.contains("has leaked") && leak.contains("loris check --repair"));
        repair(&*module);
        assert_sound(&*module);
    }
}

#[test]
fn a_lost_file_can_be_made_anew_or_revived_block_by_block() {
    let spy = small_files(16 * MIB, true);
    let lost = node_of(&spy, Some(VOLUME), 0, FILES - 1);
    destroy(&spy, lost.twins);
    let module = reopen(&spy);
    let [made, revived, cut, new] = [FILES - 1, FILES - 2, FILES - 3, FILES + 5].map(file);
    for file in [made, new] {
        module.create(file, &NewFile::new(FileType::Data)).unwrap();
        module.write(file, B, b"x").unwrap();
        assert_eq!(contents(&*module, file), [&[0; BLOCK][..], b"x"].concat());
    }
    let mut data = small(0);
    data[5 * BLOCK..6 * BLOCK].fill(0);
    assert!(is_damaged(module.write(revived, 1, b"part of a block")));
    module.write(revived, 2 * B, &data[2 * BLOCK..4 * BLOCK]).unwrap();
    module.punch(revived, 5 * B..6 * B).unwrap();
    module.truncate(cut, B + 1).unwrap();
    checkpoint(&*module);
    let module = reopen(&spy);
    assert_eq!(lost_blocks(&*module, revived, &data), [0, 1, 4, 6, 7]);
    assert!(is_damaged(module.clone_range(revived, 0..4 * B, new, 0)));
    assert!(is_damaged(module.next_changed(revived, 4..5, Generation(9))));
    assert!(is_damaged(module.next_difference(revived, SNAPSHOT, 0)));
    module.truncate(cut, 4 * B).unwrap();
    assert_eq!(lost_blocks(&*module, cut, &[0; 4 * BLOCK]), [0, 1]);

    let is_named = || scrub(&*module).unmapped.iter().any(|run| run.contains(&revived));
    module.write(revived, 0, &data).unwrap();
    assert!(is_named());
    module.truncate(revived, 8 * B).unwrap();
    assert!(!is_named() && contents(&*module, revived) == data);
}

#[test]
fn a_large_file_loses_only_what_its_lost_leaf_mapped_whatever_is_changed_around_that() {
    let (original, data) = large_file();
    for leaf in nodes(&original).iter().filter(|node| node.volume.is_some() && node.level == 0) {
        let damaged = Spy::new(original.below.duplicate());
        destroy(&damaged, leaf.twins);
        let lost = lost_blocks(&*reopen(&damaged), file(1), &data);
        assert!((1..=4 * 61).contains(&lost.len()));
        let (first, last) = (lost[0], lost[lost.len() - 1]);
        let starts = [first.saturating_sub(70), first.saturating_sub(2), first + 9, last - 1, last + 9];
        for (start, length) in starts.into_iter().flat_map(|start| [3, 70, 400].map(|length| (start, length)))
        {
            let (module, mut data) = (reopen(&Spy::new(damaged.below.duplicate())), data.clone());
            let blocks = start.min(999)..(start + length).min(1000);
            module.punch(file(1), blocks.start * B..blocks.end * B).unwrap();
            data[blocks.start as usize * BLOCK..blocks.end as usize * BLOCK].fill(0);
            let left: Vec<u64> = lost.iter().copied().filter(|block| !blocks.contains(block)).collect();
            assert_eq!(lost_blocks(&*module, file(1), &data), left, "{blocks:?}");
        }
    }
}

#[test]
fn reads_that_fail_only_for_a_while_cost_no_node() {
    for failures in [1, 2, 3, 5, 50] {
        let spy = small_files(16 * MIB, false);
        let mut options = options();
        options.node_cache_bytes = 0;
        let module = reopen_with(spy.clone(), &options);
        spy.faults.lock().next_reads = failures;
        assert!(matches!(module.stat(file(FILES - 1)), Ok(_) | Err(Error::Io { .. })));
        spy.faults.lock().next_reads = failures;
        let outcome = module.delete(file(50));
        assert!(matches!(outcome, Ok(()) | Err(Error::Io { .. })));
        spy.faults.lock().next_reads = 0;
        assert_eq!(contents(&*module, file(51)), small(51));
        assert_sound(&*module);
    }
}

#[test]
fn a_scrub_writes_a_lost_node_again_from_the_cache() {
    let spy = small_files(16 * MIB, false);
    let module = reopen(&spy);
    contents(&*module, file(50));
    destroy(&spy, node_of(&spy, Some(VOLUME), 0, 50).twins);
    assert_eq!(scrub(&*module).unmapped, []);
    assert_sound(&*reopen(&spy));
}

#[test]
fn the_volumes_of_a_lost_catalog_read_as_damaged_until_they_are_deleted() {
    let spy = small_files(16 * MIB, true);
    destroy(&spy, node_of(&spy, None, 0, 0).twins);
    let module = reopen(&spy);
    assert_eq!((damaged_files(&*module).len() as u64, module.volumes().unwrap()), (FILES, vec![]));
    let found = scrub(&*module);
    assert!(
        found.step.problems.is_empty() && found.unmapped[0].contains(&FileId { volume: SNAPSHOT, ..file(7) })
    );

    let (clone, made, copies) = (VolumeId(2), VolumeId(3), VolumeId(1 << 31));
    module.clone_volume(SNAPSHOT, clone).unwrap();
    module.create_volume(made).unwrap();
    module.delete_volume(SNAPSHOT).unwrap();
    module.create_volume(SNAPSHOT).unwrap();
    module.write(FileId { volume: copies, ..file(7) }, 0, &small(1)).unwrap();
    put(&*module, file(7), FileType::Data, &small(7));
    settle(&*module);
    let module = reopen(&spy);
    let stat = |volume| module.stat(FileId { volume, ..file(7) });
    assert!(
        is_damaged(stat(clone)) && is_damaged(stat(made)) && matches!(stat(SNAPSHOT), Err(Error::NoFile(_)))
    );
    assert_eq!(stat(copies).unwrap().file_type, FileType::Metadata);
    assert_eq!(damaged_files(&*module).len() as u64, FILES - 1);
    repair(&*module);
    assert_sound(&*module);
}
