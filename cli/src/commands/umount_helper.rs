//! `umount.fuse.loris`, which `umount` runs for a mount that the kernel does not have it wait for.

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
    let client = last_mount(arguments).and_then(|mount| Client::of(&mount).ok()?);
    let client = client.filter(|client| client.call::<()>(&Request::Unmounting, None).is_ok());
    // `umount` runs its helpers without a search path.
    let unmounted = Command::new("/bin/umount").arg("--internal-only").args(arguments).status();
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

/// The mount that `arguments` name, if its end is to be waited for.
fn last_mount(arguments: &[OsString]) -> Option<Mount> {
    // These are lazy, forced, and in another namespace.
    if arguments.iter().any(|argument| ["-l", "-f", "-N"].iter().any(|flag| argument == flag)) {
        return None;
    }
    let mount = Mount::at(Path::new(arguments.first()?)).ok()??;
    // Anyone can mount something of this type, and root does not wait for another user's daemon.
    let is_own = mount.owner == rustix::process::geteuid().as_raw();
    (is_own && Mount::all_of(mount.number).ok()?.len() == 1).then_some(mount)
}
