//! `loris umount`.

use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::process::PidfdFlags;

use crate::control::{Client, Peer, Request};
use crate::daemon::kernel::{self, Busy};
use crate::daemon::zombie;
use crate::mounts::{self, Mount};
use crate::text::{note, shown};

/// A command such as `loris status` holds the mount for a moment.
const BUSY_WAIT: Duration = Duration::from_secs(1);
/// The devices are released by then, but the daemon still has its log and its program open.
const EXIT_WAIT: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

/// Unmount a pool, and return once all is durable and its devices are released
///
/// Moves and scrubs under way are stopped; device changes go on at the next mount.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  loris umount /mnt/pool")]
pub(crate) struct Args {
    /// The mount point
    dir: PathBuf,
    /// Unmount even if it is busy: what was written so far is kept, and its users then get errors
    #[arg(short, long)]
    force: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let name = shown(&args.dir);
    let mount = Mount::at(&args.dir)?
        .with_context(|| format!("{name} is not the mount point of a Loris pool; {}", mounts::overview()))?;
    zombie::release(&mount)?;
    let Some(client) = Client::of(&mount)? else {
        ensure!(kernel::is_dead(&mount), "the daemon of {name} does not answer; use plain `umount`");
        kernel::unmount(&mount.point, Busy::Detach)?;
        note(&format!("the daemon of {name} had died; the next mount recovers whatever was synced"));
        return Ok(());
    };
    client.call::<()>(&Request::Unmounting, None)?;
    let daemon = process_of(&client);
    if !args.force {
        unmount_when_idle(&mount).with_context(|| format!("cannot unmount {name}"))?;
    }
    let closed =
        client.call::<()>(if args.force { &Request::ForceUnmount } else { &Request::Unmounted }, None);
    drop(client);
    if let Some(daemon) = daemon {
        let _ = rustix::event::poll(&mut [PollFd::new(&daemon, PollFlags::IN)], Some(&EXIT_WAIT));
    }
    closed.with_context(|| format!("{name} is unmounted"))
}

/// A descriptor that becomes readable when the daemon has exited.
fn process_of(client: &Client) -> Option<OwnedFd> {
    rustix::process::pidfd_open(Peer::of(client.stream()).ok()?.process?, PidfdFlags::empty()).ok()
}

fn unmount_when_idle(mount: &Mount) -> Result<()> {
    if let Some(other) = Mount::all_of(mount.number)?.iter().find(|other| other.point != mount.point) {
        bail!(
            "the pool is also mounted at {}: take that off first, with plain `umount`",
            shown(&other.point)
        );
    }
    let start = Instant::now();
    while !kernel::unmount(&mount.point, Busy::Leave)? {
        ensure!(
            start.elapsed() < BUSY_WAIT,
            "it is busy: a program has a file open there, or works in it; end it (`fuser -vm` names it), or add --force"
        );
        std::thread::sleep(BUSY_WAIT / 20);
    }
    Ok(())
}
