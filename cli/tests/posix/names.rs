//! Files without names, and names that change.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use crate::fixture::{MIB, Pool, eventually, noise};

#[test]
fn a_temporary_file_can_be_linked() {
    let Some(pool) = Pool::mounted("") else { return };
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let [kept, dropped] =
        [(); 2].map(|()| File::from(rustix::fs::open(pool.root(), flags, Mode::RUSR).unwrap()));
    kept.write_all_at(b"whole", 0).unwrap();
    assert_eq!((kept.metadata().unwrap().nlink(), pool.sh("ls -A")), (0, String::new()));
    let by_descriptor = format!("/proc/self/fd/{}", kept.as_raw_fd());
    rustix::fs::linkat(CWD, by_descriptor, CWD, pool.path("f"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop((kept, dropped));
    pool.remount();
    assert_eq!(pool.sh("ls -A; stat -c %h f; cat f"), "f\n1\nwhole");
    pool.unmount_and_check();
}

#[test]
fn a_deleted_file_is_readable_until_it_is_closed_and_then_gives_its_space_back() {
    let Some(pool) = Pool::mounted("") else { return };
    let free_bytes = || rustix::fs::statvfs(pool.root()).unwrap().f_bavail * 4096;
    let (before, data) = (free_bytes(), noise(1, 16 * MIB));
    let file = File::create_new(pool.path("f")).unwrap();
    fs::remove_file(pool.path("f")).unwrap();
    file.write_all_at(&data, 0).unwrap();
    file.sync_all().unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    let mut read = vec![0; data.len()];
    file.read_exact_at(&mut read, 0).unwrap();
    assert!(read == data && free_bytes() < before - 8 * MIB);
    drop(file);
    eventually("the space is back", || free_bytes() > before - 4 * MIB);
}

#[test]
fn names_are_exchanged_and_kept_from_being_replaced() {
    let Some(pool) = Pool::mounted("") else { return };
    pool.sh("echo file >a; mkdir b; touch b/inside");
    let rename = |flags| rustix::fs::renameat_with(CWD, pool.path("a"), CWD, pool.path("b"), flags);
    assert_eq!(rename(RenameFlags::NOREPLACE), Err(Errno::EXIST));
    rename(RenameFlags::EXCHANGE).unwrap();
    pool.remount();
    assert_eq!(pool.sh("ls a; cat b"), "inside\nfile\n");
}

#[test]
fn a_directory_can_be_emptied_while_it_is_listed() {
    let Some(pool) = Pool::mounted("") else { return };
    for index in 0..1500 {
        File::create(pool.path(format!("{index:060}"))).unwrap();
    }
    pool.remount();
    let removed =
        fs::read_dir(pool.root()).unwrap().map(|entry| fs::remove_file(entry.unwrap().path()).unwrap());
    assert_eq!((removed.count(), pool.sh("ls -a")), (1500, ".\n..\n".to_owned()));
    pool.unmount_and_check();
}
