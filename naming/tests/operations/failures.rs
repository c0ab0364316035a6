//! Full, damaged, failing and read-only pools.

use loris_interface::{FileId, FileNumber, Files, ManualClock, VolumeId};
use loris_naming::{Caller, Naming, NamingError, NamingOptions, RenameMode};

use crate::fixture::{Errno, Fixture, ROOT, refused, with};

#[test]
fn a_full_pool_refuses_additions_whole_and_still_deletes() {
    let pool = Fixture::with_capacity(1 << 20);
    let hog = pool.file(ROOT, "hog", b"");
    pool.file(ROOT, "other", b"");
    while pool.append(hog, &[1; 4096]).is_ok() {}
    refused(pool.mkdir(ROOT, b"d", 0, &Caller::ROOT), Errno::NOSPC);
    refused(pool.snapshot(ROOT, ROOT, b"s"), Errno::NOSPC);
    pool.rename(ROOT, b"other", ROOT, b"hog", RenameMode::Replace).unwrap();
    pool.directory(ROOT, "d");
    assert_eq!(pool.names(ROOT), ["d", "hog"]);
}

#[test]
fn a_damaged_directory_fails_its_own_operations_and_changes_nothing() {
    let mut pool = Fixture::new();
    let damaged = pool.directory(ROOT, "d");
    pool.file(damaged, "f", b"");
    pool.file(ROOT, "g", b"");
    pool.files.damage(damaged.file(), 0).unwrap();
    pool.sound = false;
    refused(pool.lookup(damaged, b"f"), Errno::IO);
    refused(pool.rename(ROOT, b"g", damaged, b"g", RenameMode::Replace), Errno::IO);
    pool.file(ROOT, "h", b"");
    assert_eq!(pool.names(ROOT), ["d", "g", "h"]);
}

#[test]
fn an_operation_that_fails_halfway_never_reaches_the_devices() {
    let mut pool = Fixture::new();
    pool.file(ROOT, "kept", b"");
    pool.sync_all().unwrap();
    pool.files.set_faults(|faults| faults.writes = true);
    pool.sound = false;
    refused(pool.create(ROOT, b"half", 0, &Caller::ROOT), Errno::IO);
    refused(pool.sync_all(), Errno::ROFS);
    assert_eq!(pool.crashed(NamingOptions::default()).names(ROOT), ["kept"]);
}

#[test]
fn a_read_only_pool_is_left_as_it_was() {
    let pool = Fixture::new();
    let file = pool.file(ROOT, "f", b"x");
    let pool = pool.reopened(with(|options: &mut NamingOptions| options.read_only = true));
    refused(pool.write(file, 0, b"y"), Errno::ROFS);
    refused(pool.unlink(ROOT, b"f"), Errno::ROFS);
    refused(pool.tmpfile(ROOT, 0, &Caller::ROOT), Errno::ROFS);
    pool.fsync(file).unwrap();
    assert_eq!((pool.contents(file), pool.files.take_traffic().commits), (b"x".to_vec(), 0));
}

#[test]
fn a_newer_format_is_named() {
    let pool = Fixture::new();
    pool.files.set_attribute(FileId::new(VolumeId::FIRST, FileNumber(2)), b"h", Some(&[2])).unwrap();
    let clock = std::sync::Arc::new(ManualClock::default());
    let opened = Naming::open(pool.files.clone(), clock, NamingOptions::default());
    assert!(matches!(opened, Err(NamingError::NewerFormat { found: 2, known: 1 })));
}
