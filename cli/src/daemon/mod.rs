//! The process behind a mount.
//!
//! Its main thread runs the [`life`] of the mount. Beside it, threads serve the kernel, drive the
//! [`background`] steps, answer the control channel ([`server`]) and [`metrics`], and tell of [`events`].

mod background;
mod concerns;
mod detach;
mod devices;
pub(crate) mod events;
mod farewell;
mod fuseblk;
mod fusectl;
mod health;
mod job;
pub(crate) mod kernel;
mod life;
mod logging;
mod memory;
pub(crate) mod metrics;
pub(crate) mod options;
mod quiet;
mod recording;
mod requests;
mod scrub;
mod server;
mod state;
pub(crate) mod zombie;

use std::path::PathBuf;

use anyhow::Result;
use loris_logical::plugin::Registry;
pub(crate) use options::MountOptions;

use crate::text::note;

/// What to mount, where and how.
pub(crate) struct Plan {
    pub(crate) sources: Vec<PathBuf>,
    pub(crate) point: PathBuf,
    pub(crate) options: MountOptions,
    pub(crate) foreground: bool,
}

/// Mounts a pool, and calls `mounted` in the user's own process once it is there. In the
/// foreground, returns when it has been unmounted.
pub(crate) fn mount(plan: &Plan, registry: &Registry, mounted: impl FnOnce() -> Result<()>) -> Result<()> {
    let tell = |warnings: &[String]| warnings.iter().for_each(|warning| note(warning));
    if plan.foreground {
        let running = life::start(plan, registry)?;
        // The pool must be closed even if the terminal has gone.
        let told = mounted();
        running.finish().and(told)
    } else if detach::is_daemon() {
        detach::leave_session();
        let started = life::start(plan, registry);
        let start = started.as_ref().map(|running| running.warnings.clone());
        if let Err(error) = detach::report(&start.map_err(|error| format!("{error:#}"))) {
            tracing::warn!("cannot detach: {error}");
        }
        started?.finish().inspect_err(|error| tracing::error!("{error:#}"))
    } else {
        tell(&detach::spawn()?);
        mounted()
    }
}
