//! Waiting for the requests that the kernel has queued.
//!
//! On FUSE, `syncfs` starts the write-back of dirty pages but does not wait for it. The kernel's
//! count of unanswered requests tells when they have all arrived.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};

use crate::mounts::MountNumber;

const POLL_INTERVAL: Duration = Duration::from_millis(1);
/// What stands in for the count where the kernel does not show it.
const BLIND_WAIT: Duration = Duration::from_millis(50);

/// The kernel's count for one mount.
pub(super) struct Backlog(Option<File>);

impl Backlog {
    pub(super) fn of(mount: MountNumber) -> Self {
        let name = format!("{}/waiting", mount.major << 20 | mount.minor);
        // Where the system has not mounted FUSE's control files, root can have them without a mount point.
        let unattached = || {
            let context = fsopen("fusectl", FsOpenFlags::FSOPEN_CLOEXEC)?;
            fsconfig_create(&context)?;
            let top = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
            rustix::fs::openat(top, &name, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())
        };
        let count = File::open(format!("/sys/fs/fuse/connections/{name}")).ok();
        Self(count.or_else(|| unattached().ok().map(File::from)))
    }

    /// Returns once no request is unanswered, or after `time_max` on a mount that is never idle.
    pub(super) fn drain(&self, time_max: Duration) {
        let Some(count) = &self.0 else { return std::thread::sleep(BLIND_WAIT) };
        let (start, mut digits) = (Instant::now(), [0; 24]);
        while count.read_at(&mut digits, 0).is_ok_and(|length| length > 0 && digits[0] != b'0')
            && start.elapsed() < time_max
        {
            std::thread::sleep(POLL_INTERVAL);
        }
    }
}
