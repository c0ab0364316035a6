//! Getting the pages that the kernel's write-back cache holds to the daemon.

use std::collections::BTreeSet;
use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;

use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, StatxFlags, statx};

use crate::mounts::descriptor_path;

/// Has the kernel write out the dirty pages of the file system that holds `file`. It waits for
/// those of the files that it can see open for writing; the daemon can wait for the rest.
///
/// Returns whether the kernel could be asked. A failed write is some writer's, who hears of it from `close` or `fsync`,
/// and whoever may not read `file` works with the data that has arrived.
pub(crate) fn flush(file: &OwnedFd) -> bool {
    let file_type = rustix::fs::fstat(file).map(|found| FileType::from_raw_mode(found.st_mode));
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
    if matches!(file_type, Ok(FileType::RegularFile | FileType::Directory))
        && let Ok(opened) = rustix::fs::open(descriptor_path(file), flags, Mode::empty())
    {
        let _ = rustix::fs::syncfs(&opened);
        sync_files_being_written(&opened);
        return true;
    }
    false
}

/// On FUSE, `syncfs` may return before the write-back has even begun. Closing a file writes it back,
/// so the dirty pages are those of open files, and these can be found and waited for one by one.
fn sync_files_being_written(neighbour: &OwnedFd) {
    // Without asking any file system, of which another may be stalled.
    let (cached, wanted) = (AtFlags::STATX_DONT_SYNC, StatxFlags::TYPE | StatxFlags::INO);
    let Ok(own) = statx(neighbour, "", cached | AtFlags::EMPTY_PATH, wanted) else { return };
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    let descriptors = processes.filter_map(|process| fs::read_dir(process.path().join("fd")).ok()).flatten();
    let mut synced = BTreeSet::new();
    for descriptor in descriptors.flatten() {
        // The mode of the link is that of the open.
        let writes = descriptor.metadata().is_ok_and(|link| link.permissions().mode() & 0o200 != 0);
        if writes
            && let Ok(found) = statx(CWD, descriptor.path(), cached, wanted)
            && (found.stx_dev_major, found.stx_dev_minor) == (own.stx_dev_major, own.stx_dev_minor)
            && FileType::from_raw_mode(found.stx_mode.into()) == FileType::RegularFile
            && synced.insert(found.stx_ino)
            && let Ok(file) = rustix::fs::open(
                descriptor.path(),
                OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK,
                Mode::empty(),
            )
        {
            let _ = rustix::fs::fdatasync(file);
        }
    }
}
