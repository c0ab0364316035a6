//! Freeing a daemon that was killed and cannot exit.
//!
//! A thread that is invalidating the kernel's pages waits, deaf to signals, for their write-back.
//! Once the threads that would serve it are dead, it keeps the connection and the devices for
//! ever, and every request on the mount hangs. Aborting the connection ends the wait.

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustix::fs::OFlags;

use super::fusectl;
use crate::control::Peer;
use crate::control::address::Address;
use crate::mounts::Mount;
use crate::text::shown;

/// Long enough for a killed daemon that is not stuck to exit.
const EXIT_WAIT: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Aborts the connection of `mount` if its daemon has been killed and is still there. Call this
/// before anything that sends the mount a request.
pub(crate) fn release(mount: &Mount) -> Result<()> {
    let start = Instant::now();
    while has_killed_daemon(mount) {
        let abort = fusectl::open(mount.number, "abort", OFlags::WRONLY);
        if abort.is_some_and(|mut abort| abort.write_all(b"1").is_ok()) {
            break;
        }
        ensure!(
            start.elapsed() < EXIT_WAIT,
            "the daemon of {0} was killed and is stuck in the kernel: have root run `umount --force {0}`",
            shown(&mount.point)
        );
        std::thread::sleep(POLL_INTERVAL);
    }
    Ok(())
}

fn has_killed_daemon(mount: &Mount) -> bool {
    let addresses = Address::all().unwrap_or_default();
    let killed: Vec<bool> = (addresses.into_iter().filter(|address| address.mount == mount.number))
        .filter_map(|address| Peer::of(address.connect().ok()?).ok())
        .filter(|peer| peer.user == mount.owner)
        .map(|peer| std::fs::read(format!("/proc/{}/status", peer.process?.as_raw_nonzero())).ok())
        .map(|status| status.is_some_and(|status| is_killed(&String::from_utf8_lossy(&status))))
        .collect();
    // The kernel reuses a mount's number, so a living daemon that has it too may be this mount's.
    !killed.is_empty() && killed.iter().all(|&killed| killed)
}

/// Whether the process with this `/proc/PID/status` is a zombie, or about to be one.
fn is_killed(status: &str) -> bool {
    let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default().trim();
    let pending = u128::from_str_radix(field("ShdPnd:"), 16).unwrap_or(0);
    field("State:").starts_with('Z') || pending >> (libc::SIGKILL - 1) & 1 == 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_process_that_cannot_go_on_counts_as_killed() {
        assert!(is_killed("State:\tZ (zombie)\nShdPnd:\t0000000000000000\n"));
        assert!(is_killed("State:\tR (running)\nShdPnd:\t0000000000000100\n"));
        assert!(!is_killed("State:\tT (stopped)\nShdPnd:\t0000000000004000\n"));
        assert!(!is_killed(&std::fs::read_to_string("/proc/self/status").unwrap()));
    }
}
