//! Mounting as `fuseblk`, for which the kernel passes `sync` on and has `umount` wait.
//!
//! That type needs a block device as its source, and takes it for itself, so it cannot be a member.
//! An empty loop device stands in, and goes with the mount.
//!
//! The table of mounts must still show the source that the user gave, or `mount -a` would not know
//! that its line is mounted. The kernel lists the very string that it was passed. So the mount is
//! made by a thread for which that string is a path to the loop device.

use std::ffi::CStr;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{FileType, Mode, OFlags};
use rustix::mount::{
    FsMountFlags, FsOpenFlags, MountAttrFlags, MountFlags, fsconfig_create, fsmount, fsopen,
};
use rustix::process::{chroot, fchdir};
use rustix::thread::UnshareFlags;

use crate::mounts::BLOCK_FILE_SYSTEM_TYPE;

/// Mounts the connection that `data` names on `point`, which is an absolute path. Only root may.
pub(super) fn mount(source: &Path, point: &Path, flags: MountFlags, data: &CStr) -> io::Result<()> {
    let (loop_path, device) = crate::loop_device::make_empty()?;
    let number = device.metadata()?.rdev();
    let mount = |source: &Path, point: &Path| {
        rustix::mount::mount(source, point, BLOCK_FILE_SYSTEM_TYPE, flags, data)
    };
    let renamed = || mount(source, enter(&tree_with_device(source, number)?, source, point)?);
    let outcome = std::thread::scope(|scope| {
        std::thread::Builder::new()
            .spawn_scoped(scope, renamed)?
            .join()
            .map_err(|_| io::Error::other("it met a bug"))
    })?;
    Ok(outcome.or_else(|error| {
        tracing::warn!("the table of mounts will show {} as the source: {error}", loop_path.display());
        mount(&loop_path, point)
    })?)
}

/// A file system in memory, attached nowhere, in which `path` leads to the block device `number`.
fn tree_with_device(path: &Path, number: u64) -> rustix::io::Result<OwnedFd> {
    let context = fsopen("tmpfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_create(&context)?;
    let top = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
    let (inside, mut folder) = (path.strip_prefix("/").unwrap_or(path), PathBuf::new());
    for name in inside.parent().unwrap_or(Path::new("")) {
        folder.push(name);
        match rustix::fs::mkdirat(&top, &folder, Mode::RWXU) {
            Err(rustix::io::Errno::EXIST) => {}
            made => made?,
        }
    }
    rustix::fs::mknodat(&top, inside, FileType::BlockDevice, Mode::RUSR | Mode::WUSR, number)?;
    Ok(top)
}

/// Has this thread alone look `source` up in `tree`, and returns what it must then call `point`.
#[allow(unsafe_code, reason = "`unshare` is unsafe for other flags than this one")]
fn enter<'a>(tree: &OwnedFd, source: &Path, point: &'a Path) -> rustix::io::Result<&'a Path> {
    let target = rustix::fs::open(point, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    // SAFETY: this gives the thread its own root and working directory, and leaves descriptors shared.
    unsafe { rustix::thread::unshare_unsafe(UnshareFlags::FS) }?;
    fchdir(tree)?;
    if source.is_relative() {
        return Ok(point);
    }
    chroot(".")?;
    fchdir(target)?;
    Ok(Path::new("."))
}
