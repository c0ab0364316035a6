//! Shared mappings, whose stores stay in the kernel until someone asks for them.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rustix::fs::{AtFlags, CWD, SeekFrom, Timespec, Timestamps, seek};

use crate::fixture::mapping::Mapping;
use crate::fixture::{MIB, Pool, noise};

#[test]
fn a_store_through_a_mapping_is_read_back_and_kept() {
    let Some(pool) = Pool::mounted("") else { return };
    let mut mapping = Mapping::of_new(&pool.path("f"), 10_000);
    mapping.store(0, &[7; 9000]);
    mapping.sync().unwrap();
    drop(mapping);
    File::options().write(true).open(pool.path("f")).unwrap().write_all_at(b"end", 9997).unwrap();
    pool.remount();
    assert_eq!(fs::read(pool.path("f")).unwrap(), [&[7; 9000][..], &[0; 997], b"end"].concat());
}

#[test]
fn only_a_file_without_data_has_no_blocks() {
    let Some(pool) = Pool::mounted("") else { return };
    let (open, data) = (File::create(pool.path("open")).unwrap(), noise(1, MIB));
    let mut mapping = Mapping::of_new(&pool.path("mapped"), MIB);
    let blocks = || pool.sh("stat -c %b open mapped hole");
    pool.sh("truncate -s 1M hole; cat hole >/dev/null");
    assert_eq!(blocks(), "0\n0\n0\n");
    open.write_all_at(&data, 0).unwrap();
    mapping.store(0, &data);
    assert_eq!(blocks(), "2048\n2048\n0\n");
}

#[test]
fn tar_archives_what_is_stored_in_a_sparse_file() {
    let Some(pool) = Pool::mounted("") else { return };
    let (mut mapping, data) = (Mapping::of_new(&pool.path("f"), 2 * MIB), noise(2, MIB));
    mapping.store(MIB, &data);
    pool.sh("tar --sparse -cf ../archive f; tar -C .. -xf ../archive");
    assert!(fs::read(pool.beside("f")).unwrap() == [vec![0; MIB as usize], data].concat());
}

#[test]
fn a_store_is_no_hole() {
    let Some(pool) = Pool::mounted("") else { return };
    let mut mapping = Mapping::of_new(&pool.path("f"), 4 * MIB);
    let file = File::open(pool.path("f")).unwrap();
    mapping.store(MIB, &[1; 8192]);
    assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(MIB));
    mapping.store(MIB + 8192, &[2; 16_384]);
    assert_eq!(seek(&file, SeekFrom::Hole(MIB)), Ok(MIB + 24_576));
}

#[test]
fn a_snapshot_has_the_stores_that_came_before_it() {
    let Some(pool) = Pool::mounted("") else { return };
    let [mut writable, mut protected] = ["a", "b"].map(|name| Mapping::of_new(&pool.path(name), 5));
    writable.store(0, b"first");
    protected.store(0, b"other");
    protected.make_read_only();
    pool.ok("volume snapshot . s");
    writable.store(0, b"later");
    assert_eq!(pool.sh("cat s/a s/b a"), "firstotherlater");
}

#[test]
fn a_store_changes_the_modification_time_unless_that_is_set_afterwards() {
    let Some(pool) = Pool::mounted("") else { return };
    let [mut before, mut after] = ["before", "after"].map(|name| Mapping::of_new(&pool.path(name), 5));
    before.store(0, b"first");
    let times = Timestamps { last_access: Timespec::default(), last_modification: Timespec::default() };
    for name in ["before", "after"] {
        rustix::fs::utimensat(CWD, pool.path(name), &times, AtFlags::empty()).unwrap();
    }
    after.store(0, b"later");
    drop((before, after));
    pool.remount();
    assert_eq!(pool.sh("cat before after; find . -type f -newermt @1"), "firstlater./after\n");
}
