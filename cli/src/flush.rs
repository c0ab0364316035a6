//! Getting the pages that the kernel's write-back cache holds to the daemon.

use std::os::fd::OwnedFd;

use rustix::fs::{FileType, Mode, OFlags};

use crate::mounts::descriptor_path;

/// Has the kernel write out the dirty pages of the file system that holds `file`. It waits only for
/// those of `file` itself; the daemon can wait for the rest.
///
/// Returns whether the kernel could be asked. A failed write is some writer's, who hears of it from `close` or `fsync`,
/// and whoever may not read `file` works with the data that has arrived.
pub(crate) fn flush(file: &OwnedFd) -> bool {
    let file_type = rustix::fs::fstat(file).map(|found| FileType::from_raw_mode(found.st_mode));
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
    if matches!(file_type, Ok(FileType::RegularFile | FileType::Directory))
        && let Ok(opened) = rustix::fs::open(descriptor_path(file), flags, Mode::empty())
    {
        let _ = rustix::fs::syncfs(opened);
        return true;
    }
    false
}
