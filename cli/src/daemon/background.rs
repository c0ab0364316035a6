//! The threads that drive the stack's background steps.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Result;
use loris_interface::{Clock, Progress};
use loris_stack::{Background, Stack};

use super::life::spawn;
use super::quiet::local_minute;
use super::state::Daemon;

/// The longest that a step may go unasked, by the contract of [`Progress::Idle`].
const IDLE_WAIT: Duration = Duration::from_millis(250);
/// One bell serves all threads, and a sequential reader rings it for every mebibyte. A thread that
/// was woken for nothing stays away from it for this long.
const FALSE_ALARM_WAIT: Duration = Duration::from_millis(10);

/// Each kind has its own thread, so that none waits for another's device. Read-ahead has two, so
/// that one can verify while the other reads.
const THREADS: [(&str, Background); 5] = [
    ("loris-writeback", Background::WriteBack),
    ("loris-readahead", Background::ReadAhead),
    ("loris-readahead", Background::ReadAhead),
    ("loris-mover", Background::Mover),
    ("loris-upkeep", Background::Upkeep),
];

pub(super) fn start(daemon: &Arc<Daemon>) -> Result<()> {
    THREADS.into_iter().try_for_each(|(name, kind)| spawn(name, daemon, move |daemon| drive(daemon, kind)))
}

/// For a mount that does not hear of `sync`: makes changes durable whenever they pause.
pub(super) fn log_after_pauses(daemon: &Arc<Daemon>) -> Result<()> {
    spawn("loris-log", daemon, |daemon| {
        let mut rings = 0;
        while let Ok(next) = daemon.with_stack(|stack| Ok(stack.cache().log_after_pause())) {
            match next {
                Some(time) => daemon.clock.sleep(time),
                None => rings = daemon.clock.wait(rings, IDLE_WAIT),
            }
        }
    })
}

/// Steps until the pool is closed, or a panic has halted it.
fn drive(daemon: &Daemon, kind: Background) {
    let (mut rings, mut was_idle) = (0, false);
    while let Ok(progress) = daemon.with_stack(|stack| {
        if matches!(kind, Background::Mover) && !daemon.options.quiet.is_empty() {
            keep_quiet_hours(daemon, stack);
        }
        Ok(stack.step(kind))
    }) {
        let is_idle = progress == Progress::Idle;
        if is_idle && was_idle && !matches!(kind, Background::ReadAhead) {
            daemon.clock.sleep(FALSE_ALARM_WAIT);
        }
        if is_idle {
            rings = daemon.clock.wait(rings, IDLE_WAIT - FALSE_ALARM_WAIT);
        }
        was_idle = is_idle;
    }
}

fn keep_quiet_hours(daemon: &Daemon, stack: &Stack) {
    let minute = local_minute(daemon.clock.wall());
    let quiet = daemon.options.quiet.iter().any(|hours| hours.contains(minute));
    if daemon.quiet.swap(quiet, Ordering::Relaxed) != quiet {
        stack.pool().pause_moves(quiet);
        tracing::info!("quiet hours {}", if quiet { "begin" } else { "end" });
    }
}
