//! File handles, as an NFS server uses them.

#![allow(unsafe_code, reason = "these two system calls have no safe wrapper")]

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStringExt;

use rustix::io::Errno;

use crate::errno;
use crate::fixture::{Pool, eventually, is_root};

/// A `struct file_handle`: the length of its bytes, their type, and the bytes.
struct Handle([u32; 34]);

impl Handle {
    fn of(pool: &Pool, name: &str) -> Self {
        let path = CString::new(pool.path(name).into_os_string().into_vec()).unwrap();
        let (mut words, mut mount) = ([0; 34], 0);
        words[0] = 128;
        // SAFETY: the path ends in NUL, and the handle has the room that its first word claims.
        let status = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &raw mut words,
                &raw mut mount,
                0,
            )
        };
        assert_eq!(status, 0, "{}", io::Error::last_os_error());
        Self(words)
    }

    fn open(&self, pool: &Pool) -> io::Result<File> {
        let mount = File::open(pool.root())?;
        // SAFETY: the kernel filled the handle, and a descriptor that it returns has no other owner.
        unsafe {
            match libc::syscall(
                libc::SYS_open_by_handle_at,
                mount.as_raw_fd(),
                self.0.as_ptr(),
                libc::O_CLOEXEC,
            ) {
                -1 => Err(io::Error::last_os_error()),
                descriptor => Ok(File::from_raw_fd(descriptor as i32)),
            }
        }
    }
}

#[test]
fn a_handle_outlives_a_rename_and_a_mount_but_not_its_file() {
    let Some(pool) = is_root().then(|| Pool::mounted("")).flatten() else { return };
    pool.sh("mkdir -p a/b; echo kept >a/b/f");
    let (file, directory) = (Handle::of(&pool, "a/b/f"), Handle::of(&pool, "a/b"));
    pool.sh("mv a c");
    pool.remount();
    assert_eq!(io::read_to_string(file.open(&pool).unwrap()).unwrap(), "kept\n");
    let opened = directory.open(&pool).unwrap();
    assert_eq!(fs::read_link(format!("/proc/self/fd/{}", opened.as_raw_fd())).unwrap(), pool.path("c/b"));
    pool.sh("rm c/b/f; touch c/b/f");
    eventually("the file is gone", || file.open(&pool).is_err());
    assert_eq!(errno(file.open(&pool)), Errno::STALE);
}
