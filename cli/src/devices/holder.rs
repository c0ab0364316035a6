//! Opening a device that another process may be about to release.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use loris_interface::PoolId;
use loris_physical::{Access, FileDevice, OpenError};

use crate::control::{address::Address, greet};
use crate::mounts::Mount;
use crate::text::shown;

/// Long enough for a killed daemon to exit, or for udev to finish looking at a device.
const STRANGER_WAIT: Duration = Duration::from_secs(3);
/// Long enough for a daemon to write a full cache to a slow disk.
const CLOSING_WAIT: Duration = Duration::from_secs(600);
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

enum Holder {
    Mounted(Mount),
    Closing,
    Unknown,
}

/// Opens a device for this process alone. Plain `umount` returns before the daemon has finished,
/// so that daemon is waited for; a pool that is still mounted is refused at once.
pub(super) fn open_exclusively(path: &Path, access: Access) -> Result<FileDevice> {
    ensure!(
        access != Access::ReadWrite || !is_write_protected(path),
        "{} is write-protected: lift that with `blockdev --setrw`, or mount its pool with `-o ro`",
        shown(path)
    );
    let start = Instant::now();
    let mut patience = STRANGER_WAIT;
    let mut pool = None;
    loop {
        let refusal = match FileDevice::open(path, access) {
            Err(refusal @ OpenError::InUse { .. }) => refusal,
            outcome => return Ok(outcome?),
        };
        match pool.get_or_insert_with(|| super::identify(path).map(|found| found.pool)).map(holder) {
            Some(Holder::Mounted(mount)) => {
                let point = shown(&mount.point);
                bail!("{} is in use: its pool is mounted at {point}; unmount that first", shown(path))
            }
            Some(Holder::Closing) => patience = (start.elapsed() + STRANGER_WAIT).min(CLOSING_WAIT),
            Some(Holder::Unknown) | None => {}
        }
        if start.elapsed() > patience {
            return Err(refusal.into());
        }
        std::thread::sleep(RETRY_INTERVAL);
    }
}

/// The kernel lets such a block device be opened for writing, and then refuses each write.
fn is_write_protected(path: &Path) -> bool {
    path.metadata().ok().filter(|found| found.file_type().is_block_device()).is_some_and(|found| {
        let (major, minor) = (rustix::fs::major(found.rdev()), rustix::fs::minor(found.rdev()));
        std::fs::read(format!("/sys/dev/block/{major}:{minor}/ro")).is_ok_and(|flag| flag == b"1\n")
    })
}

fn holder(pool: PoolId) -> Holder {
    let me = rustix::process::geteuid().as_raw();
    let mut holder = Holder::Unknown;
    for address in Address::all().unwrap_or_default().into_iter().filter(|address| address.pool == pool) {
        // The answer decides only how long to wait and what to say, so root may believe anyone.
        match greet(address, |user| me == 0 || user == 0 || user == me) {
            // A copy of the pool may be mounted while the original closes.
            Ok((_, hello)) if hello.closing => return Holder::Closing,
            Ok(_) => {
                let mounts = Mount::all_of(address.mount).unwrap_or_default();
                holder = mounts.into_iter().next().map_or(holder, Holder::Mounted);
            }
            Err(_) => {}
        }
    }
    holder
}
