//! Making, finding and removing names.

use std::path::Path;

use loris_interface::Files;
use loris_naming::{Caller, Kind, NamingOptions};

use crate::fixture::{Errno, Fixture, ROOT, refused};

#[test]
fn a_name_is_any_255_bytes_but_slash_and_nul() {
    let pool = Fixture::new();
    let odd: Vec<u8> = (1..=255).map(|byte| if byte == b'/' { b'_' } else { byte }).collect();
    let made = pool.create(ROOT, &odd, 0o600, &Caller::ROOT).unwrap();
    assert_eq!(pool.reopened(NamingOptions::default()).lookup(ROOT, &odd).unwrap(), made);
    refused(pool.create(ROOT, &odd, 0, &Caller::ROOT), Errno::EXIST);
    refused(pool.lookup(ROOT, &[b'a'; 256]), Errno::NAMETOOLONG);
    for name in ["", ".", "..", "a/b", "a\0"] {
        refused(pool.mkdir(ROOT, name.as_bytes(), 0, &Caller::ROOT), Errno::INVAL);
    }
}

#[test]
fn each_removal_takes_only_its_own_kind() {
    let pool = Fixture::new();
    let directory = pool.directory(ROOT, "d");
    let file = pool.file(directory, "f", b"x");
    assert_eq!(pool.stat(ROOT).links, 3);
    refused(pool.unlink(ROOT, b"d"), Errno::ISDIR);
    refused(pool.rmdir(ROOT, b"d"), Errno::NOTEMPTY);
    refused(pool.rmdir(directory, b"f"), Errno::NOTDIR);
    refused(pool.lookup(file, b"f"), Errno::NOTDIR);
    let now = pool.wait(1);
    pool.unlink(directory, b"f").unwrap();
    let emptied = pool.stat(directory);
    assert_eq!((emptied.mtime, emptied.ctime, emptied.allocated_bytes), (now, now, 0));
    refused(pool.unlink(directory, b"f"), Errno::NOENT);
    refused(pool.attributes(file), Errno::STALE);
    pool.rmdir(ROOT, b"d").unwrap();
    assert_eq!(pool.stat(ROOT).links, 2);
}

#[test]
fn a_hard_link_shares_the_file_and_takes_over_a_hint_that_is_gone() {
    let pool = Fixture::new();
    let (file, directory) = (pool.file(ROOT, "a", b"shared"), pool.directory(ROOT, "d"));
    assert_eq!(pool.link(file, directory, b"b").unwrap().links, 2);
    assert_eq!(pool.path_of(file).unwrap().unwrap(), Path::new("/a"));
    refused(pool.link(directory, ROOT, b"e"), Errno::PERM);
    refused(pool.link(file, directory, b"b"), Errno::EXIST);
    pool.unlink(ROOT, b"a").unwrap();
    assert_eq!(pool.contents(pool.resolve("d/b").unwrap()), b"shared");
    assert_eq!(pool.path_of(file).unwrap(), None);
    pool.link(file, directory, b"c").unwrap();
    assert_eq!(pool.path_of(file).unwrap().unwrap(), Path::new("/d/c"));
}

#[test]
fn paths_go_through_symbolic_links_but_not_for_ever() {
    let pool = Fixture::new();
    let directory = pool.directory(ROOT, "d");
    let file = pool.file(directory, "f", b"");
    let link = |name: &str, target: &[u8]| pool.symlink(directory, name.as_bytes(), target, &Caller::ROOT);
    let relative = link("relative", b"../d/.").unwrap();
    assert_eq!(pool.stat(relative.inode), relative);
    link("absolute", b"/d").unwrap();
    link("loop", b"loop").unwrap();
    assert_eq!(pool.resolve("/../d//relative/absolute/f").unwrap(), file);
    assert_eq!(pool.resolve("d/relative").unwrap(), relative.inode);
    refused(pool.resolve("d/loop/f"), Errno::LOOP);
    assert_eq!(pool.read_link(link("long", &[b'x'; 4095]).unwrap().inode).unwrap(), [b'x'; 4095]);
    refused(link("longer", &[b'x'; 4096]), Errno::NAMETOOLONG);
    refused(link("empty", b""), Errno::NOENT);
    refused(pool.read_link(file), Errno::INVAL);
}

#[test]
fn special_files_keep_their_device_and_have_no_contents() {
    let pool = Fixture::new();
    let make = |name: &[u8], kind| pool.mknod(ROOT, name, kind, 0o600, 0x0801, &Caller::ROOT);
    let disk = make(b"disk", Kind::BlockDevice).unwrap().inode;
    assert_eq!((pool.stat(disk).kind, pool.stat(disk).device), (Kind::BlockDevice, 0x0801));
    assert_eq!(make(b"pipe", Kind::Fifo).unwrap().device, 0);
    refused(make(b"d", Kind::Directory), Errno::INVAL);
    refused(pool.write(disk, 0, b"x"), Errno::INVAL);
    assert_eq!(pool.files.stat(disk.file()).unwrap().size, 0);
}

#[test]
fn a_number_that_a_crash_gave_back_has_another_generation() {
    let pool = Fixture::new();
    let lost = pool.create(ROOT, b"a", 0, &Caller::ROOT).unwrap();
    pool.wait(1);
    let again = pool.crashed(NamingOptions::default()).create(ROOT, b"a", 0, &Caller::ROOT).unwrap();
    assert_eq!(again.inode, lost.inode);
    assert_ne!(again.generation, lost.generation);
}
