//! The kernel's loop devices.
#![allow(unsafe_code, reason = "loop devices are driven by ioctls")]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use linux_raw_sys::loop_device::{
    LO_FLAGS_AUTOCLEAR, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, LOOP_GET_STATUS64, loop_config, loop_info64,
};
use rustix::fs::MemfdFlags;

/// How often another program may take a free device first.
const ATTEMPTS_MAX: usize = 64;

/// Makes a loop device of no bytes, and returns its path and the device, open. The kernel frees it
/// when its last user closes it, however that comes about.
pub(crate) fn make_empty() -> io::Result<(PathBuf, File)> {
    let control = File::open("/dev/loop-control")?;
    // The name is what `losetup --list` shows.
    let backing = rustix::fs::memfd_create("loris-mount", MemfdFlags::CLOEXEC)?;
    // SAFETY: the struct is all integers, for which zero is valid.
    let mut config: loop_config = unsafe { std::mem::zeroed() };
    (config.fd, config.info.lo_flags) = (backing.as_raw_fd() as u32, LO_FLAGS_AUTOCLEAR as u32);
    for _ in 0..ATTEMPTS_MAX {
        // SAFETY: this request takes no argument.
        let number = checked(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE as _) })?;
        let path = PathBuf::from(format!("/dev/loop{number}"));
        let configured = File::options().read(true).write(true).open(&path).and_then(|device| {
            // SAFETY: this request reads one `loop_config`.
            checked(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE as _, &raw const config) })?;
            Ok(device)
        });
        match configured {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EBUSY | libc::ENXIO)) => {}
            outcome => return Ok((path, outcome?)),
        }
    }
    Err(io::ErrorKind::ResourceBusy.into())
}

/// What the loop device at `path` is attached to.
pub(crate) fn backing(path: &Path) -> io::Result<loop_info64> {
    let device = File::open(path)?;
    // SAFETY: the struct is all integers, for which zero is valid.
    let mut info: loop_info64 = unsafe { std::mem::zeroed() };
    // SAFETY: this request writes one `loop_info64`.
    checked(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_GET_STATUS64 as _, &raw mut info) })?;
    Ok(info)
}

fn checked(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
