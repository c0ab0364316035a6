//! The kernel's control files for one FUSE connection.

use std::fs::File;

use rustix::fs::{Mode, OFlags};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};

use crate::mounts::MountNumber;

/// Opens the control file `name` of `mount`, if this user can reach it.
pub(super) fn open(mount: MountNumber, name: &str, access: OFlags) -> Option<File> {
    let (name, flags) = (format!("{}/{name}", mount.major << 20 | mount.minor), access | OFlags::CLOEXEC);
    // Where the system has not mounted the control files, root can have them without a mount point.
    let unattached = |_| {
        let context = fsopen("fusectl", FsOpenFlags::FSOPEN_CLOEXEC)?;
        fsconfig_create(&context)?;
        let top = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
        rustix::fs::openat(top, &name, flags, Mode::empty())
    };
    let attached = rustix::fs::open(format!("/sys/fs/fuse/connections/{name}"), flags, Mode::empty());
    attached.or_else(unattached).ok().map(File::from)
}
