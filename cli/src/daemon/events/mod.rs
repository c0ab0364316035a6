//! Telling people of each change of health: in the log, and through the program of `on_event=`.
//!
//! | Module    | Job                                                    |
//! |-----------|--------------------------------------------------------|
//! | `changes` | which differences between two looks are worth telling  |
//! | `runner`  | running the program for one event after another        |
//! | `program` | whether it may be run, and what it is started with     |

mod changes;
mod program;
mod runner;

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use changes::{Change, Changes};
use loris_interface::{Clock, SystemClock};
use loris_logical::Status;
use parking_lot::Mutex;
pub(crate) use program::become_program;
pub(super) use program::vet;
use runner::Runner;
use serde::Serialize;

use super::MountOptions;
use super::concerns::concerns;
use super::state::Daemon;
use crate::control::Health;
use crate::text::{date, shown, unicode};

const LOOK_INTERVAL: Duration = Duration::from_millis(500);

/// What the program reads. Fields are only ever added.
#[derive(Serialize)]
struct Event<'a> {
    event: &'static str,
    time: String,
    pool: &'a str,
    mount_point: &'a str,
    /// It is the state that the mount found.
    at_mount: bool,
    #[serde(flatten)]
    change: &'a Change,
}

pub(super) struct Herald {
    point: String,
    mounted_read_only: bool,
    /// Held until a change has been logged and queued, which keeps them in order.
    changes: Mutex<Changes>,
    runner: Option<Runner>,
}

/// Looks at the pool again and again, until it is closed.
pub(super) fn watch(daemon: &Daemon) {
    let herald = &daemon.herald;
    while !daemon.is_stopping() {
        daemon.clock.sleep(LOOK_INTERVAL);
        // Under the stack's lock, so that no look is told after the last one.
        let _ = daemon.with_stack(|stack| {
            herald.look(&stack.pool().status(), daemon.clock.now(), false);
            Ok(())
        });
    }
}

impl Herald {
    pub(super) fn new(options: &MountOptions, point: &Path) -> Result<Self> {
        let runner = options.on_event.clone().map(Runner::start);
        let (point, mounted_read_only) = (unicode(point), options.read_only());
        Ok(Self { point, mounted_read_only, changes: Mutex::default(), runner: runner.transpose()? })
    }

    /// Tells of the state that the mount found, unless that is healthy.
    pub(super) fn tell_of_mount(&self, status: &Status, now: Duration) {
        self.look(status, now, true);
    }

    /// Tells of what has not been told yet.
    pub(super) fn tell_of_unmount(&self, status: &Status, now: Duration) {
        self.changes.lock().stop_waiting();
        self.look(status, now, false);
    }

    /// Gives the program a moment for the events that are left. The devices must have been released.
    pub(super) fn finish(&self) {
        self.runner.iter().for_each(Runner::finish);
    }

    fn look(&self, status: &Status, now: Duration, at_mount: bool) {
        let mut changes = self.changes.lock();
        let Some(change) = changes.compare(concerns(status, self.mounted_read_only), now) else { return };
        self.log(&change, at_mount);
        let Some(runner) = &self.runner else { return };
        let (time, pool) = (date(SystemClock::default().wall().seconds), &status.pool);
        let event =
            Event { event: "health", time, pool, mount_point: &self.point, at_mount, change: &change };
        match serde_json::to_string(&event) {
            Ok(json) => runner.enqueue(json + "\n"),
            Err(error) => tracing::error!("cannot write an event as JSON: {error}"),
        }
    }

    fn log(&self, change: &Change, at_mount: bool) {
        let word = |health: Health| format!("{health:?}").to_lowercase();
        let how = match at_mount {
            true => "at mount".to_owned(),
            false if change.health == change.previous_health => "as before".to_owned(),
            false => format!("after being {}", word(change.previous_health)),
        };
        let appeared = change.appeared.iter().map(|concern| format!("; {}", concern.message));
        let gone = change.gone.iter().map(|concern| match &concern.subject {
            Some(subject) => format!("; over: {} ({subject})", concern.kind),
            None => format!("; over: {}", concern.kind),
        });
        let details: String = appeared.chain(gone).collect();
        let line = shown(format!("health of {}: {} {how}{details}", self.point, word(change.health)));
        match change.health {
            Health::Healthy => tracing::info!("{line}"),
            Health::Degraded => tracing::warn!("{line}"),
            Health::Damaged => tracing::error!("{line}"),
        }
    }
}
