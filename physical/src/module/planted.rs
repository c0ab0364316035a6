//! Faults of bookkeeping, which only a bug can make, planted so that `check` must find them.

use std::sync::Arc;

use loris_interface::{
    DeviceId, DeviceKind, FileId, FileNumber, FileType, Files, Generation, Identity, ManualClock, Module,
    NewFile, PoolId, VolumeId,
};

use super::Physical;
use crate::disk::Disk;
use crate::items::{Extent, Inode, Item, Key, Kind};
use crate::space::{Claim, Space};
use crate::tree::Splice;
use crate::{BLOCK, MemoryDevice, Options, probe};

pub(super) const FIRST: FileId = FileId::new(VolumeId(0), FileNumber(1));
pub(super) const SECOND: FileId = FileId::new(VolumeId(0), FileNumber(2));

pub(super) fn extent(module: &Physical, file: FileId) -> Extent<'static> {
    module.observe_file(file, |view| view.runs(file.number, &view.inode(file)?, 0..4)).unwrap().remove(0)
}

fn in_space(module: &Physical, change: impl FnOnce(&mut Space)) {
    change(&mut module.space.lock());
}

/// Sets an item, and lets go of no block.
pub(super) fn overwrite(module: &Physical, item: Item) {
    let (key, items) = (item.0, [item]);
    let splice = Splice { kept: Some(key), ..Splice::new(key.alone(), &items) };
    let outcome = module.edit(|editor, forest| {
        let root = forest.root_mut(editor, FIRST.volume, Claim::Data, 0)?;
        editor.splice(root, &splice)
    });
    outcome.unwrap();
}

/// What a check of the device says, once `plant` has been committed to a module with two files.
fn problems_after(plant: impl FnOnce(&Physical)) -> String {
    let device = Arc::new(MemoryDevice::new("disk", 8 << 20));
    let identity = Identity { pool: PoolId(1), device: DeviceId(1), kind: DeviceKind::Ssd };
    let options = Options::new(Arc::new(ManualClock::default()));
    let module =
        Physical::format(Disk::new(device.clone(), 2048, identity.kind), identity, &options).unwrap();
    module.create_volume(FIRST.volume).unwrap();
    for file in [FIRST, SECOND] {
        module.create(file, &NewFile::new(FileType::Data)).unwrap();
        module.write(file, 0, &[7; 4 * BLOCK]).unwrap();
    }
    module.take_checkpoint().unwrap();
    plant(&module);
    module.take_checkpoint().unwrap();
    let closed = probe(device, &options).unwrap();
    let (newest, mut messages) = (closed.checkpoints()[0].clone(), String::new());
    closed.open(&newest).unwrap().check(&mut |problem| messages += &problem.message).unwrap();
    messages
}

#[track_caller]
pub(super) fn assert_found(phrase: &str, plant: impl FnOnce(&Physical)) {
    let problems = problems_after(plant);
    assert!(problems.contains(phrase), "{problems:?} does not say {phrase:?}");
}

#[test]
fn nothing_is_found_where_nothing_is_planted() {
    assert_eq!(problems_after(|_| {}), "");
}

#[test]
fn a_repair_corrects_the_tables_and_the_files_outlast_it() {
    let problems = problems_after(|module| {
        module.clone_range(FIRST, 0..4 * BLOCK as u64, SECOND, 0).unwrap();
        let places = extent(module, FIRST).places;
        in_space(module, |space| {
            space.allocate(3, false).unwrap();
            space.share(places, 1);
            (0..2).for_each(|_| space.unshare(places.skip(1), 1));
        });
        module.take_checkpoint().unwrap();
        let mut said = String::new();
        module.repair(&mut |problem| said += &problem.message).unwrap();
        for phrase in ["nothing names (3)", "marked free (1)", "were wrong (2)"] {
            assert!(said.contains(phrase), "{said}");
        }
        module.delete(SECOND).unwrap();
    });
    assert_eq!(problems, "");
}

#[test]
fn blocks_of_the_first_format_keep_their_age_when_their_file_changes() {
    let problems = problems_after(|module| {
        let inode = module.observe_file(FIRST, |view| view.inode(FIRST)).unwrap();
        let written = inode.changed_in;
        overwrite(module, Inode { unstamped_in: written, ..inode }.item(FIRST.number));
        overwrite(
            module,
            Extent { stamp: None, ..extent(module, FIRST) }.items(FIRST.number).next().unwrap(),
        );
        module.write(FIRST, 4 * BLOCK as u64, &[8; BLOCK]).unwrap();
        assert_eq!(module.next_changed(FIRST, 0..9, written).unwrap(), Some(4..5));
        assert_eq!(module.next_changed(FIRST, 0..9, Generation(written.0 - 1)).unwrap(), Some(0..5));
    });
    assert_eq!(problems, "");
}

#[test]
fn a_leaked_block_is_found() {
    assert_found("has leaked", |module| in_space(module, |space| drop(space.allocate(1, false))));
}

#[test]
fn a_used_block_that_is_marked_free_is_found() {
    assert_found("marked free", |module| {
        let places = extent(module, FIRST).places;
        in_space(module, |space| space.unshare(places, 1));
    });
}

#[test]
fn a_block_given_to_two_files_is_found() {
    assert_found("allocated twice", |module| {
        overwrite(module, extent(module, FIRST).items(SECOND.number).next().unwrap());
    });
}

#[test]
fn a_block_given_to_a_file_and_a_node_is_found() {
    assert_found("two different purposes", |module| {
        module.clone_volume(FIRST.volume, VolumeId(1)).unwrap();
        let root = module.seal_volume(&mut module.space.lock(), VolumeId(1)).unwrap();
        let mut stolen = extent(module, SECOND);
        stolen.places.first = root.twins[0];
        overwrite(module, stolen.items(SECOND.number).next().unwrap());
    });
}

#[test]
fn a_reference_count_that_is_too_high_or_too_low_is_found() {
    assert_found("too often (1)", |module| {
        let places = extent(module, FIRST).places;
        in_space(module, |space| space.share(places, 1));
    });
    assert_found("reference count: 1, where 2", |module| {
        module.clone_range(FIRST, 0..4 * BLOCK as u64, SECOND, 0).unwrap();
        let places = extent(module, FIRST).places;
        in_space(module, |space| space.unshare(places, 1));
    });
}

#[test]
fn an_inode_that_disagrees_with_its_extents_is_found() {
    let inode = |module: &Physical| module.observe_file(FIRST, |view| view.inode(FIRST)).unwrap();
    assert_found("counts 3 blocks, but its extents map 4", |module| {
        overwrite(module, Inode { extent_blocks: 3, ..inode(module) }.item(FIRST.number));
    });
    assert_found("beyond its size", |module| {
        overwrite(module, Inode { size: 1, ..inode(module) }.item(FIRST.number))
    });
    assert_found("no inode", |module| overwrite(module, (Key::new(9, Kind::Attribute, 0), [0][..].into())));
}
