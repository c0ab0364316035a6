//! Opening a device that another process may be about to release.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use loris_interface::PoolId;
use loris_physical::{Access, FileDevice, OpenError};

use super::alias::{self, BlockDevice};
use crate::control::{Peer, address::Address, greeting};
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

/// Opens a device for this process alone, under any of its names. A daemon that is closing its pool
/// is waited for; a pool that is still mounted is refused at once.
pub(super) fn open_exclusively(path: &Path, access: Access) -> Result<FileDevice> {
    // The kernel lets such a block device be opened for writing, and then refuses each write.
    ensure!(
        access != Access::ReadWrite || !BlockDevice::at(path).is_some_and(|device| device.is_read_only()),
        "{} is write-protected: lift that with `blockdev --setrw`, or mount its pool with `-o ro`",
        shown(path)
    );
    let start = Instant::now();
    let mut patience = STRANGER_WAIT;
    let mut pool = None;
    loop {
        let refusal = match try_open(path, access) {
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

fn try_open(path: &Path, access: Access) -> Result<FileDevice, OpenError> {
    let device = FileDevice::open(path, access)?;
    let name = match alias::busy_alias(path) {
        Some(alias) => format!("{}, which is also {},", shown(path), shown(alias)),
        None if alias::has_record_locks(path) => shown(path),
        None => {
            alias::drop_caches_below(path);
            return Ok(device);
        }
    };
    Err(OpenError::InUse { device: name })
}

fn holder(pool: PoolId) -> Holder {
    let mut holder = Holder::Unknown;
    for address in Address::all().unwrap_or_default().into_iter().filter(|address| address.pool == pool) {
        let Ok(stream) = address.connect() else { continue };
        let Ok(Peer { user, .. }) = Peer::of(&stream) else { continue };
        // Anyone can listen under such a name, so other users are neither waited for nor believed.
        // A copy of the pool may be mounted while the original closes.
        let is_trusted = [0, rustix::process::geteuid().as_raw()].contains(&user);
        if is_trusted && greeting(&stream).is_ok_and(|hello| hello.closing) {
            return Holder::Closing;
        }
        let mounts = Mount::all_of(address.mount).unwrap_or_default();
        holder = mounts.into_iter().find(|mount| mount.owner == user).map_or(holder, Holder::Mounted);
    }
    holder
}
