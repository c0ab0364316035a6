//! Telling `loris umount` how the closing of the pool went, and other commands that it cut them short.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec};
use serde_json::Value;

use super::server::reply;
use super::state::Daemon;
use crate::control::frame::{self, REQUEST_BYTES_MAX};
use crate::control::{Request, STILL_MOUNTED};

/// How long the kernel may take to let go of the connection after an unmount.
const DISCONNECT_WAIT: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
const TELLING_TIME_MAX: Duration = Duration::from_secs(60);

/// The outcome of the closing, and the clients that wait for it.
#[derive(Default)]
pub(super) struct Farewell {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    outcome: Option<Result<(), String>>,
    listeners: usize,
}

impl Farewell {
    /// Returns once the outcome is in each waiting client's socket, where it outlasts the daemon.
    pub(super) fn announce(&self, outcome: &Result<()>) {
        let mut state = self.state.lock();
        state.outcome = Some(outcome.as_ref().map_err(|error| format!("{error:#}")).copied());
        self.changed.notify_all();
        self.changed.wait_while_for(&mut state, |state| state.listeners > 0, TELLING_TIME_MAX);
    }

    /// Keeps the daemon from exiting while `serve` owes a client its answer.
    pub(super) fn attend<T>(&self, serve: impl FnOnce() -> T) -> T {
        self.state.lock().listeners += 1;
        let served = serve();
        self.state.lock().listeners -= 1;
        self.changed.notify_all();
        served
    }

    fn outcome_within(&self, time: Duration) -> Option<Result<(), String>> {
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, |state| state.outcome.is_none(), time);
        state.outcome.clone()
    }
}

/// Serves a client from its [`Request::Unmounting`] on.
pub(super) fn see_off(stream: &UnixStream, daemon: &Daemon) -> io::Result<()> {
    reply(stream, Ok(Value::Null))?;
    reply(stream, await_outcome(stream, daemon).map(|()| Value::Null))
}

/// The pool may close before the client gets to ask, since `umount(2)` goes on to free the
/// kernel's caches after it has ended the session. The answer does not wait for the question.
fn await_outcome(stream: &UnixStream, daemon: &Daemon) -> Result<()> {
    let mut unmounted: Option<Instant> = None;
    loop {
        if let Some(outcome) = daemon.farewell.outcome_within(POLL_INTERVAL) {
            return outcome.map_err(|message| anyhow!(message));
        }
        if rustix::event::poll(&mut [PollFd::new(stream, PollFlags::IN)], Some(&Timespec::default())) == Ok(1)
        {
            if let (Request::ForceUnmount, _) = frame::receive(stream, REQUEST_BYTES_MAX)? {
                daemon.leaving.store(true, Ordering::SeqCst);
                signal_hook::low_level::raise(signal_hook::consts::SIGTERM)?;
            }
            unmounted = Some(Instant::now());
        }
        if unmounted.is_some_and(|time| time.elapsed() > DISCONNECT_WAIT) && !daemon.is_closing() {
            daemon.mapped_files.write_back();
            let synced = daemon.with_stack(|stack| Ok(stack.sync()?));
            if !daemon.is_closing() {
                synced?;
                bail!(STILL_MOUNTED);
            }
        }
    }
}
