//! Runs the user's program for one event after another, in a thread that nothing else waits for.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use parking_lot::{Condvar, Mutex};
use rustix::fs::MemfdFlags;
use rustix::process::{Pid, Signal};

use crate::text::{counted, shown};

/// After this long a program is killed, so that later events get their turn.
const TIME_MAX: Duration = Duration::from_secs(30);
/// How long the daemon outlives its pool for the sake of the last events.
const LINGER_MAX: Duration = Duration::from_secs(1);
const POLL_INTERVAL: Duration = Duration::from_millis(10);
const WAITING_MAX: usize = 64;

#[derive(Default)]
struct Queue {
    waiting: VecDeque<String>,
    is_running: bool,
}

#[derive(Clone)]
pub(super) struct Runner {
    program: PathBuf,
    shared: Arc<(Mutex<Queue>, Condvar)>,
}

impl Runner {
    pub(super) fn start(program: PathBuf) -> Result<Self> {
        let runner = Self { program, shared: Arc::default() };
        let (thread, own) = (std::thread::Builder::new().name("loris-events".into()), runner.clone());
        thread.spawn(move || own.serve()).context("cannot start a thread")?;
        Ok(runner)
    }

    /// If too many wait, the oldest goes: each event has all concerns, so the newest matters most.
    pub(super) fn enqueue(&self, event: String) {
        let (queue, changed) = &*self.shared;
        let mut queue = queue.lock();
        if queue.waiting.len() >= WAITING_MAX {
            queue.waiting.pop_front();
            self.complain("it is too far behind, and misses an event");
        }
        queue.waiting.push_back(event);
        changed.notify_all();
    }

    /// Waits a moment for the events that are left. A program that is still running is let be.
    pub(super) fn finish(&self) {
        let (queue, changed) = &*self.shared;
        let mut queue = queue.lock();
        changed.wait_while_for(&mut queue, |queue| queue.is_running || !queue.waiting.is_empty(), LINGER_MAX);
        let missed = queue.waiting.drain(..).count() as u64;
        if queue.is_running || missed > 0 {
            self.complain(&format!(
                "it is still running at the unmount, and misses {}",
                counted(missed, "event")
            ));
        }
    }

    fn serve(&self) {
        let (queue, changed) = &*self.shared;
        loop {
            let mut locked = queue.lock();
            locked.is_running = false;
            changed.notify_all();
            changed.wait_while(&mut locked, |queue| queue.waiting.is_empty());
            let event = locked.waiting.pop_front().unwrap_or_default();
            locked.is_running = true;
            drop(locked);
            if let Err(error) = run(super::program::command(&self.program), &event, TIME_MAX) {
                self.complain(&format!("{error:#}"));
            }
        }
    }

    fn complain(&self, text: &str) {
        tracing::warn!("on_event program {}: {}", shown(&self.program), shown(text));
    }
}

fn run(mut command: Command, event: &str, time_max: Duration) -> Result<()> {
    // Unlike a pipe, a file takes any event at once, whether or not the program reads it.
    let mut input = File::from(rustix::fs::memfd_create("loris-event", MemfdFlags::CLOEXEC)?);
    input.write_all(event.as_bytes())?;
    input.rewind()?;
    command.stdin(input).stdout(Stdio::null()).stderr(Stdio::piped()).process_group(0);
    let mut child = command.spawn().context("it cannot be started")?;
    let Some(status) = wait(&mut child, time_max)? else {
        // It has not been reaped, so the group's id is still its own.
        let _ = rustix::process::kill_process_group(Pid::from_child(&child), Signal::KILL);
        let _ = child.kill();
        // One that is stuck in the kernel must not hold up the later events.
        std::thread::Builder::new().spawn(move || child.wait())?;
        bail!("it had not ended after {} s, and was killed", time_max.as_secs());
    };
    let complaint = child.stderr.take().and_then(|pipe| io::read_to_string(pipe).ok()).unwrap_or_default();
    let complaint = complaint.trim().trim_start_matches("loris: ");
    ensure!(complaint.is_empty(), "it cannot be started: {complaint}");
    ensure!(status.success(), "it failed ({status})");
    Ok(())
}

/// How it ended, if it does in time.
fn wait(child: &mut Child, time_max: Duration) -> io::Result<Option<ExitStatus>> {
    let start = Instant::now();
    loop {
        match child.try_wait()? {
            None if start.elapsed() < time_max => std::thread::sleep(POLL_INTERVAL),
            status => return Ok(status),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_that_hangs_without_reading_a_long_event_is_killed() {
        let mut hanging = Command::new("sleep");
        hanging.arg("1000");
        let error = run(hanging, &"x".repeat(1 << 20), Duration::ZERO).unwrap_err();
        assert!(error.to_string().contains("was killed"), "{error}");
    }
}
