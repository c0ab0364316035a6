//! Running the daemon in the background.
//!
//! The command starts its own program again with the same arguments and a mark in the
//! environment, so a binary with plugins of its own gets them in the daemon too. The daemon
//! reports how the start went in one line of JSON on its standard output, and then closes that.

use std::io::{self, BufRead, BufReader};
use std::os::fd::{BorrowedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, anyhow};

pub(super) const MARK: &str = "LORIS_DETACHED_DAEMON";

/// What a user should know of a start that succeeded, or why it failed.
type Start = Result<Vec<String>, String>;

/// Whether this process was started by [`spawn`].
pub(super) fn is_daemon() -> bool {
    std::env::var_os(MARK).is_some()
}

/// Starts the daemon, waits until it has mounted, and returns its warnings.
pub(super) fn spawn() -> Result<Vec<String>> {
    keep_descriptors_from_children();
    let mut arguments = std::env::args_os();
    let mut daemon = Command::new(std::env::current_exe().context("cannot find this program")?)
        .arg0(arguments.next().unwrap_or_default())
        .args(arguments)
        .env(MARK, "1")
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .context("cannot start the daemon")?;
    let lines = BufReader::new(daemon.stdout.take().context("the daemon has no output")?).lines();
    // A plugin may have printed something of its own.
    let start = lines.map_while(Result::ok).find_map(|line| serde_json::from_str::<Start>(&line).ok());
    match start {
        Some(Ok(warnings)) => Ok(warnings),
        Some(Err(message)) => {
            daemon.wait()?;
            Err(anyhow!(message))
        }
        None => Err(anyhow!("the daemon died while starting ({}); try --foreground", daemon.wait()?)),
    }
}

/// In the daemon: leaves the terminal's session.
pub(super) fn leave_session() {
    // This fails only for the leader of a process group, which a new child is not.
    let _ = rustix::process::setsid();
}

/// In the daemon: tells the waiting command how the start went, and lets go of its pipe and its
/// working directory.
pub(super) fn report(start: &Start) -> io::Result<()> {
    crate::text::write_out(format!("\n{}\n", serde_json::to_string(start)?).as_bytes())?;
    rustix::stdio::dup2_stdout(std::fs::File::options().write(true).open("/dev/null")?)?;
    std::env::set_current_dir("/")
}

/// A daemon that kept the pipes and locks of the script that started it would hang that script.
#[allow(unsafe_code, reason = "inherited descriptors have no owner in Rust")]
pub(super) fn keep_descriptors_from_children() {
    let Ok(entries) = std::fs::read_dir("/proc/self/fd") else { return };
    let numbers = entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse::<RawFd>().ok());
    for number in numbers.filter(|&number| number > 2) {
        // SAFETY: the kernel has just listed it as open, and no other thread runs that could close it.
        let descriptor = unsafe { BorrowedFd::borrow_raw(number) };
        let _ = rustix::io::fcntl_setfd(descriptor, rustix::io::FdFlags::CLOEXEC);
    }
}
