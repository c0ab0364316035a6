//! The program of `on_event=`: whether it may be run, and what it is started with.
//!
//! The daemon never forks, which is not safe beside direct I/O and would copy the tables of all its
//! memory. It spawns Loris itself, which gives up what it has inherited and then becomes the program.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use rustix::fs::Access;
use rustix::process::{getegid, geteuid, getgid, getuid};

use crate::daemon::{MountOptions, detach, memory};
use crate::text::shown;

/// As many as the kernel follows.
const LINKS_MAX: u32 = 40;

/// Refuses a mount whose program cannot be run, or must not be. `point` is the mount point's real path.
pub(in crate::daemon) fn vet(options: &MountOptions, point: &Path) -> Result<()> {
    let Some(program) = &options.on_event else { return Ok(()) };
    let vetted = check(program).and_then(|()| {
        ensure!(!(options.is_for_user && geteuid().is_root()), "a user's mount cannot run a program as root");
        let is_inside = |path: &Path| path.canonicalize().is_ok_and(|real| real.starts_with(point));
        ensure!(!program.ancestors().any(is_inside), "it is inside the mount; name a program elsewhere");
        Ok(())
    });
    vetted.with_context(|| format!("cannot use on_event={}", shown(program)))
}

fn check(program: &Path) -> Result<()> {
    ensure!(
        getuid() == geteuid() && getgid() == getegid(),
        "loris runs with another user's or group's rights, which the program must not get"
    );
    ensure!(program.metadata()?.is_file(), "it is not a file; name a program, without arguments");
    ensure!(
        rustix::fs::access(program, Access::EXEC_OK).is_ok(),
        "it is not executable; run `chmod +x` on it"
    );
    if geteuid().is_root() { check_only_root_can_change(program, LINKS_MAX) } else { Ok(()) }
}

/// Whoever can change the program, or a folder or link on the way to it, would be root.
fn check_only_root_can_change(path: &Path, links_max: u32) -> Result<()> {
    const GROUP_WRITES: u32 = 0o020;
    const OTHERS_WRITE: u32 = 0o002;
    const STICKY: u32 = 0o1000;
    for part in path.ancestors() {
        let found = part.symlink_metadata()?;
        let strangers = if found.gid() == 0 { OTHERS_WRITE } else { OTHERS_WRITE | GROUP_WRITES };
        // In a sticky folder such as /tmp, others cannot replace what is root's.
        let is_closed = found.mode() & strangers == 0 || found.is_dir() && found.mode() & STICKY != 0;
        ensure!(
            found.uid() == 0 && (is_closed || found.is_symlink()),
            "it would run as root, and users other than root can change {}; put it in /usr/local/sbin",
            shown(part)
        );
        if found.is_symlink() {
            let links_max = links_max.checked_sub(1).context("too many symbolic links lead to it")?;
            check_only_root_can_change(&part.parent().unwrap_or(part).join(part.read_link()?), links_max)?;
        }
    }
    Ok(())
}

/// The command that leads to [`become_program`]. Only that writes to its standard error, to say why
/// the program could not be started.
pub(super) fn command(program: &Path) -> Command {
    // This name still works after an upgrade has replaced the file.
    let mut command = Command::new("/proc/self/exe");
    command.arg0("loris").args(["mount", "--event-program", "--"]).arg(program).arg("/");
    command.env_remove(detach::MARK);
    command
}

/// Replaces this process with `program`, run in `folder`. Returns only if that fails.
pub(crate) fn become_program(program: &Path, folder: &Path) -> Result<()> {
    // Again, since the mount may have been long ago.
    check(program)?;
    memory::unprotect().context("cannot give up the daemon's protection from the OOM killer")?;
    detach::keep_descriptors_from_children();
    let mut complaints = File::from(std::io::stderr().as_fd().try_clone_to_owned()?);
    let error = Command::new(program).current_dir(folder).stdout(Stdio::null()).stderr(Stdio::null()).exec();
    // Standard error leads nowhere by now.
    let _ = writeln!(complaints, "{error}");
    Err(error.into())
}
