//! Volumes that come, go and stand still under the kernel's caches.

use std::fs::{self, File};
use std::io::Write;

use rustix::io::Errno;

use crate::errno;
use crate::fixture::mapping::Mapping;
use crate::fixture::{Pool, eventually};

#[test]
fn no_way_of_writing_changes_a_snapshot() {
    let Some(pool) = Pool::mounted("") else { return };
    pool.sh("$LORIS volume create v; echo frozen >v/f; $LORIS volume snapshot v s");
    let path = pool.path("s/f");
    let open = || File::options().read(true).write(true).open(&path);
    assert_eq!(errno(open().and_then(|mut file| file.write_all(b"thawed"))), Errno::ROFS);
    assert_eq!(errno(File::create(&path)), Errno::ROFS);
    assert_eq!(errno(fs::remove_file(&path)), Errno::ROFS);
    assert_eq!(fs::read(&path).unwrap(), b"frozen\n");
    let mut mapping = Mapping::of(&open().unwrap()).unwrap();
    mapping.store(0, b"thawed");
    assert!(mapping.sync().is_err());
    drop(mapping);
    eventually("the refused page is dropped", || fs::read(&path).unwrap() == b"frozen\n");
    pool.unmount();
    pool.mount("check_opens");
    assert_eq!(errno(open()), Errno::ROFS);
}

#[test]
fn a_volume_shows_at_once_and_is_gone_at_once() {
    let Some(pool) = Pool::mounted("") else { return };
    let look = "ls; stat -c %h .; test -e v && echo there || echo absent";
    assert_eq!(pool.sh(look), "2\nabsent\n");
    pool.sh("$LORIS volume create v; echo x >v/f");
    assert_eq!(pool.sh(look), "v\n3\nthere\n");
    assert_eq!(errno(fs::rename(pool.path("v/f"), pool.path("f"))), Errno::XDEV);
    pool.ok("volume delete v");
    assert_eq!(pool.sh(look), "2\nabsent\n");
}
