//! Attaching a pool to the kernel's tree of mounts, and taking it off again.

use std::ffi::{CString, OsStr, OsString};
use std::fs::File;
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use rustix::net::{RecvAncillaryBuffer, RecvFlags};

use super::memory::Allowance;
use super::options::{KERNEL_FLAGS, MountOptions};
use crate::mounts::{self, FILE_SYSTEM_TYPE, Mount, MountNumber};
use crate::text::shown;

const HELPER: &str = "fusermount3";
const READ_AHEAD_KIB: u64 = 1024;
/// Mappings may dirty this much. A `sync` or a snapshot waits for it all.
const DIRTY_BYTES_MAX: u64 = 64 << 20;

/// Checks what can be checked before a device is opened, and returns the mount point's real path.
/// A pool whose daemon has died is taken off it.
pub(crate) fn prepare(point: &Path) -> Result<PathBuf> {
    open_fuse_device()?;
    if let Some(mount) = Mount::at(point).context("cannot use the mount point")? {
        super::zombie::release(&mount)?;
        if is_dead(&mount) {
            unmount(&mount.point, Busy::Detach).context("cannot remove the dead mount")?;
        }
    }
    let real = mounts::real_path(&mounts::handle(point)?)?;
    let metadata = real.metadata().with_context(|| format!("cannot use the mount point {}", shown(point)))?;
    ensure!(metadata.is_dir(), "the mount point {} is not a directory; it comes last", shown(point));
    Ok(real)
}

/// Whether the kernel has lost the daemon of `mount`.
pub(crate) fn is_dead(mount: &Mount) -> bool {
    // The kernel never caches this. A request that a dying daemon had taken ends as aborted.
    matches!(rustix::fs::statfs(&mount.point), Err(Errno::NOTCONN | Errno::CONNABORTED))
}

fn open_fuse_device() -> Result<File> {
    File::options().read(true).write(true).open("/dev/fuse").map_err(|error| {
        let remedy = match error.kind() {
            io::ErrorKind::PermissionDenied => "give this user access to it, or mount as root",
            _ => "load the driver with `modprobe fuse`; in a container, pass the device in",
        };
        anyhow!("cannot open /dev/fuse: {error}; {remedy}")
    })
}

/// The daemon's end of a mount.
pub(super) struct Connection {
    pub(super) device: OwnedFd,
    /// Whether its type is `fuseblk`.
    pub(super) is_block_mount: bool,
}

/// Mounts an empty connection on `point`, in the best way that this user can.
pub(super) fn mount(source: &Path, point: &Path, options: &MountOptions) -> Result<Connection> {
    let shared = if options.allow_other { "default_permissions,allow_other" } else { "default_permissions" };
    let (user, group) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    let connect = |more: &str| {
        let device = OwnedFd::from(open_fuse_device()?);
        let data = format!(
            "fd={},rootmode=40000,user_id={user},group_id={group},{shared}{more}",
            device.as_raw_fd()
        );
        anyhow::Ok((device, CString::new(data)?))
    };
    let (device, data) = connect(",blksize=4096")?;
    match super::fuseblk::mount(source, point, options.flags, &data) {
        Ok(()) => return Ok(Connection { device, is_block_mount: true }),
        Err(error) if user == 0 => tracing::warn!("cannot mount as fuseblk, on a loop device: {error}"),
        Err(_) => {}
    }
    let (device, data) = connect("")?;
    let device = match rustix::mount::mount(source, point, FILE_SYSTEM_TYPE, options.flags, data.as_c_str()) {
        Ok(()) => device,
        Err(Errno::PERM) => mount_through_helper(source.as_os_str(), point, shared, options)?,
        Err(error) => return Err(io::Error::from(error).into()),
    };
    Ok(Connection { device, is_block_mount: false })
}

/// Given an absolute path, root's `umount` takes the type from `statfs`, which says only "fuse", and
/// so runs no helper. It looks properly at a mount that has an entry in its own table, which this makes.
pub(super) fn enlist_umount_helper(source: &Path, point: &Path) {
    if !rustix::process::geteuid().is_root() || !Path::new("/sbin/umount.fuse.loris").exists() {
        return;
    }
    // Neither reaches the kernel. The first takes out an entry that an earlier mount has left.
    let pretend = |program| {
        let mut command = Command::new(program);
        command.args(["--fake", "--internal-only", "--no-canonicalize"]);
        command
    };
    let _ = pretend("/bin/umount").arg("--").arg(point).output();
    let added = pretend("/bin/mount")
        .args(["-t", FILE_SYSTEM_TYPE, "-o", "x-loris", "--"])
        .args([source, point])
        .output();
    if !added.is_ok_and(|output| output.status.success()) {
        tracing::warn!("plain `umount` may not wait for this mount: use `loris umount`");
    }
}

fn mount_through_helper(
    source: &OsStr,
    point: &Path,
    shared: &str,
    options: &MountOptions,
) -> Result<OwnedFd> {
    let mut list = format!("subtype=loris,{shared},").into_bytes();
    for (name, _, flag) in KERNEL_FLAGS {
        // The naming layer keeps access times itself, and older helpers refuse this name.
        if options.flags.contains(flag) && name != "nodiratime" {
            list.extend(name.bytes().chain([b',']));
        }
    }
    list.extend(b"fsname=");
    for &byte in source.as_bytes() {
        list.extend(matches!(byte, b',' | b'\\').then_some(b'\\').into_iter().chain([byte]));
    }
    // The helper sends the connection back over the socket that this variable names.
    let (ours, theirs) = UnixStream::pair()?;
    let mut helper = Command::new(HELPER);
    helper.env("_FUSE_COMMFD", "0").stdin(OwnedFd::from(theirs));
    run_helper(helper.arg("-o").arg(OsString::from_vec(list)).arg("--").arg(point))?;
    drop(helper);

    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    rustix::net::recvmsg(&ours, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC)?;
    crate::control::frame::first_descriptor(&mut control).context("fusermount3 sent no connection")
}

fn run_helper(command: &mut Command) -> Result<()> {
    match command.env("LC_ALL", "C").output() {
        Ok(Output { status, .. }) if status.success() => Ok(()),
        Ok(Output { stderr, .. }) => bail!("{}", String::from_utf8_lossy(&stderr).trim()),
        Err(error) => bail!("cannot run {HELPER}, which users other than root need: {error}; install fuse3"),
    }
}

/// What to do about a mount that programs are using.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Busy {
    Leave,
    /// Take it out of the tree all the same. The programs keep what they have open.
    Detach,
}

/// Unmounts `point`, and returns false if it was left because it is busy.
pub(crate) fn unmount(point: &Path, busy: Busy) -> Result<bool> {
    let lazy = busy == Busy::Detach;
    let flags = if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    match rustix::mount::unmount(point, flags | UnmountFlags::NOFOLLOW) {
        Ok(()) => Ok(true),
        Err(Errno::BUSY) => Ok(false),
        Err(Errno::PERM) => {
            match run_helper(Command::new(HELPER).arg(if lazy { "-uz" } else { "-u" }).arg("--").arg(point)) {
                Err(error) if error.to_string().ends_with("busy") => Ok(false),
                outcome => outcome.map(|()| true),
            }
        }
        Err(error) => Err(io::Error::from(error).into()),
    }
}

/// Whether the kernel still has a file system on `connection`.
pub(super) fn is_connected(connection: impl AsFd) -> bool {
    let mut watched = [PollFd::new(&connection, PollFlags::empty())];
    let _ = rustix::event::poll(&mut watched, Some(&Timespec::default()));
    !watched[0].revents().contains(PollFlags::ERR)
}

/// Sets how far the kernel reads ahead, and how many dirty pages it holds. Only root may; other
/// mounts keep the defaults of FUSE.
pub(super) fn tune(number: MountNumber, is_block_mount: bool, allowance: Allowance) {
    let folder = format!("/sys/class/bdi/{number}{}", if is_block_mount { "-fuseblk" } else { "" });
    for (name, value) in [("read_ahead_kb", READ_AHEAD_KIB), ("max_bytes", allowance.scale(DIRTY_BYTES_MAX))]
    {
        if let Err(error) = std::fs::write(format!("{folder}/{name}"), value.to_string()) {
            tracing::debug!("cannot set {name}: {error}");
        }
    }
}
