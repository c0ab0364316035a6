//! Volumes, snapshots and clones as directories.

use loris_naming::{Caller, Inode, NamingOptions, RenameMode, VolumeKind, XattrMode};

use crate::fixture::{Errno, Fixture, ROOT, refused};

fn volume(pool: &Fixture, parent: Inode, name: &str) -> Inode {
    pool.create_volume(parent, name.as_bytes(), 0o755, &Caller::ROOT).unwrap().inode
}

#[test]
fn a_volume_is_a_directory_that_names_do_not_cross() {
    let pool = Fixture::new();
    let parent = pool.directory(ROOT, "p");
    let top = volume(&pool, parent, "v");
    let file = pool.file(top, "f", b"");
    assert_eq!(pool.read_directory(parent, 0, 9).unwrap()[0].inode, top);
    assert_eq!(pool.lookup(top, b"..").unwrap().inode, parent);
    refused(pool.link(file, ROOT, b"f"), Errno::XDEV);
    refused(pool.rename(top, b"f", ROOT, b"f", RenameMode::Replace), Errno::XDEV);
    refused(pool.rmdir(parent, b"v"), Errno::BUSY);
    refused(pool.rename(parent, b"v", parent, b"w", RenameMode::Replace), Errno::BUSY);
    pool.directory(ROOT, "d");
    refused(pool.rename(ROOT, b"d", parent, b"v", RenameMode::Replace), Errno::BUSY);
    pool.rename(ROOT, b"p", ROOT, b"q", RenameMode::Replace).unwrap();

    let pool = pool.reopened(NamingOptions::default());
    assert_eq!(pool.resolve("q/v/f").unwrap(), file);
    let listed: Vec<_> =
        pool.volumes().unwrap().into_iter().map(|volume| (volume.path, volume.kind)).collect();
    assert_eq!(listed, [("/".into(), VolumeKind::Plain), ("/q/v".into(), VolumeKind::Plain)]);
}

#[test]
fn a_snapshot_never_changes() {
    let pool = Fixture::new();
    let file = pool.file(ROOT, "f", b"before");
    let top = pool.snapshot(ROOT, ROOT, b"s").unwrap().inode;
    pool.write(file, 0, b"after!").unwrap();
    let frozen = pool.lookup(top, b"f").unwrap();
    pool.wait(100_000);
    assert_eq!((pool.contents(frozen.inode), pool.names(top)), (b"before".to_vec(), vec!["f".into()]));
    refused(pool.write(frozen.inode, 0, b"x"), Errno::ROFS);
    refused(pool.truncate(frozen.inode, 0), Errno::ROFS);
    refused(pool.set_xattr(frozen.inode, b"user.a", b"", XattrMode::Set), Errno::ROFS);
    refused(pool.unlink(top, b"f"), Errno::ROFS);
    refused(pool.rename(top, b"f", top, b"g", RenameMode::Replace), Errno::ROFS);
    refused(pool.create(top, b"g", 0, &Caller::ROOT), Errno::ROFS);
    refused(pool.snapshot(ROOT, top, b"g"), Errno::ROFS);
    assert_eq!(pool.stat(frozen.inode), frozen);
    pool.copy_range((frozen.inode, 0), (file, 0), 6).unwrap();
    assert_eq!(pool.contents(file), b"before");
}

#[test]
fn a_clone_goes_its_own_way_and_has_a_plain_directory_for_a_nested_volume() {
    let pool = Fixture::new();
    let outer = volume(&pool, ROOT, "outer");
    pool.file(volume(&pool, outer, "inner"), "nested", b"");
    let original = pool.file(pool.directory(outer, "d"), "f", b"old");
    refused(pool.clone_volume(pool.resolve("outer/d").unwrap(), ROOT, b"c"), Errno::INVAL);
    let clone = pool.clone_volume(outer, ROOT, b"c").unwrap().inode;
    let copy = pool.resolve("c/d/../d/f").unwrap();
    pool.write(copy, 0, b"new").unwrap();
    assert_eq!((pool.contents(original), pool.contents(copy)), (b"old".to_vec(), b"new".to_vec()));
    assert_eq!(pool.path_of(copy).unwrap().unwrap().as_os_str(), "/c/d/f");
    assert_eq!(pool.names(pool.resolve("c/inner").unwrap()), [""; 0]);
    pool.rmdir(clone, b"inner").unwrap();
    pool.file(clone, "more", b"");
}

#[test]
fn a_volume_is_deleted_with_its_files_but_not_with_other_volumes() {
    let pool = Fixture::new();
    let outer = volume(&pool, ROOT, "outer");
    volume(&pool, outer, "inner");
    let file = pool.hold(pool.file(outer, "f", b"x")).unwrap().inode;
    refused(pool.delete_volume(ROOT, b"outer"), Errno::NOTEMPTY);
    refused(pool.delete_volume(outer, b"f"), Errno::INVAL);
    pool.delete_volume(outer, b"inner").unwrap();
    pool.delete_volume(ROOT, b"outer").unwrap();
    refused(pool.write(file, 0, b"y"), Errno::STALE);
    pool.release(file, 1);
    let pool = pool.reopened(NamingOptions::default());
    assert_eq!((pool.volumes().unwrap().len(), pool.names(ROOT).len()), (1, 0));
}
