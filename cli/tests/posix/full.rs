//! Running out of space behind the kernel's write-back cache.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::IntoRawFd;

use rustix::io::Errno;

use crate::errno;
use crate::fixture::{MIB, Pool, noise};

#[test]
fn a_writer_that_never_syncs_is_stopped_and_told() {
    let Some(pool) = Pool::formatted_with("--ssd ssd.img=64M --hdd hdd.img=64M") else { return };
    pool.mount("");
    let (mut hog, data) = (File::create(pool.path("hog")).unwrap(), noise(1, MIB));
    // The kernel may hold a share of all memory before it writes any back.
    assert_eq!(errno((0..1 << 16).try_for_each(|_| hog.write_all(&data))), Errno::NOSPC);
    assert_eq!(errno(hog.sync_all()), Errno::NOSPC);
    drop(hog);
    fs::remove_file(pool.path("hog")).unwrap();
    pool.await_room(32 * MIB);
    let mut next = File::create(pool.path("next")).unwrap();
    (0..8).for_each(|_| next.write_all(&data).unwrap());
    next.sync_all().unwrap();
    drop(next);
    pool.unmount_and_check();
}

#[test]
fn a_reader_that_closes_first_does_not_hide_the_error_from_the_writer() {
    let Some(pool) = Pool::formatted_with("--ssd ssd.img=64M --hdd hdd.img=64M") else { return };
    pool.mount("check_opens");
    let mut late = File::create(pool.path("late")).unwrap();
    pool.sh("! cat /dev/zero >hog");
    // The write itself fails only if the kernel happens to write back meanwhile.
    let _ = late.write_all(&noise(1, 8 * MIB));
    drop(File::open(pool.path("late")).unwrap());
    pool.sh("stat late");
    assert_eq!(errno(late.write_all(b"more")), Errno::NOSPC);
    // SAFETY: the descriptor is open, and has just lost its only owner.
    #[allow(unsafe_code, reason = "dropping a file hides what `close` says")]
    let closed = unsafe { libc::close(late.into_raw_fd()) };
    assert_eq!((closed, errno::<()>(Err(std::io::Error::last_os_error()))), (-1, Errno::NOSPC));
    assert!(pool.log().contains("/late"));
}
