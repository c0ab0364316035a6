//! `umount.fuse.loris` and `umount.fuseblk.loris`, which `umount` runs if they are installed.
//!
//! The kernel has `umount` wait only for a `fuseblk` mount, and never with `-f`, which cuts the daemon off.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result};

use crate::control::{Client, Request, STILL_MOUNTED};
use crate::mounts::Mount;
use crate::text::{note, shown};

/// Has `umount` do its work without a helper, and then waits until the pool is closed. The
/// `arguments` are the mount point and `umount`'s own flags.
pub(crate) fn run(arguments: &[OsString]) -> Result<ExitCode> {
    let has = |flag: &str| arguments.iter().any(|argument| argument == flag);
    // With `-N` the mount is in another namespace.
    let daemon = arguments.first().filter(|_| !has("-N")).and_then(|point| own_daemon(point.as_ref()));
    // A daemon that answers needs no force, as a local file system needs none.
    let passed: Vec<_> = arguments.iter().filter(|argument| daemon.is_none() || *argument != "-f").collect();
    let is_last = |client: &Client| Mount::all_of(client.mount.number).is_ok_and(|mounts| mounts.len() == 1);
    let client = daemon.filter(|client| {
        !has("-l") && is_last(client) && client.call::<()>(&Request::Unmounting, None).is_ok()
    });
    // `umount` runs its helpers without a search path.
    let unmounted = Command::new("/bin/umount").arg("--internal-only").args(passed).status();
    let code = unmounted.context("cannot run umount")?.code().and_then(|code| code.try_into().ok());
    let (Some(0), Some(client)) = (code, client) else {
        return Ok(code.map_or(ExitCode::FAILURE, ExitCode::from));
    };
    match client.call::<()>(&Request::Unmounted, None) {
        // That is no failure for `umount`.
        Err(error) if error.to_string() == STILL_MOUNTED => note(STILL_MOUNTED),
        closed => closed.with_context(|| format!("{} is unmounted", shown(&client.mount.point)))?,
    }
    Ok(ExitCode::SUCCESS)
}

/// Anyone can mount something of this type, and root does not wait for another user's daemon.
fn own_daemon(point: &Path) -> Option<Client> {
    let mount = Mount::at(point).ok()?.filter(|mount| mount.owner == rustix::process::geteuid().as_raw())?;
    Client::of(&mount).ok()?
}
