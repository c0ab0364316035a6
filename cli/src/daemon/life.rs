//! The life of a mount, from opening the devices to releasing them.

use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use loris_interface::{Store, SystemClock};
use loris_logical::plugin::Registry;
use loris_naming::{Atime, fuse};
use loris_physical::Access;
use loris_stack::Stack;
use rustix::mount::MountFlags;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::backlog::Backlog;
use super::kernel::{self, Busy};
use super::state::{Daemon, halt_on_panic};
use super::{MountOptions, Plan, background, logging, metrics, server};
use crate::control::address::Address;
use crate::devices::{Search, open_pool};
use crate::mounts::{self, Mount};
use crate::text::shown;

/// After a signal, how long programs that still use the mount get to finish.
const GRACE: Duration = Duration::from_secs(2);
/// And how long the queue of their dirty pages may stand still.
const DRAIN_PATIENCE: Duration = Duration::from_secs(10);

enum Event {
    /// The threads that serve the kernel have ended.
    Ended(Result<()>),
    Signal,
}

/// A mount that is being served.
pub(super) struct Running {
    daemon: Arc<Daemon>,
    events: Receiver<Event>,
    pub(super) warnings: Vec<String>,
}

pub(super) fn start(plan: &Plan, registry: &Registry) -> Result<Running> {
    let options = &plan.options;
    logging::start(options, plan.foreground)?;
    kernel::prepare(&plan.point)?;
    let access = if options.read_only() { Access::ReadOnly } else { Access::ReadWrite };
    let members =
        open_pool(&plan.sources, Search { access, scan: options.scan, degraded: options.degraded })?;
    // Only now is it certain that the last daemon has gone.
    let point = kernel::prepare(&plan.point)?;
    ensure!(Mount::at(&point)?.is_none(), "a pool is mounted at {} already: unmount it first", shown(&point));
    let metrics = options.metrics.map(metrics::listen).transpose()?;

    let clock = Arc::new(SystemClock::default());
    let stack = Stack::open(members.devices, &stack_options(options, &clock, registry))?;
    let signals = Signals::new([SIGINT, SIGTERM].into_iter().chain((!ignores_hangup()).then_some(SIGHUP)))?;
    // `mount -a` knows that a line of fstab is mounted by finding its source here.
    let source = plan.sources.first().context("no device was named")?;
    let source = source.canonicalize().unwrap_or_else(|_| source.clone());
    let connection = kernel::mount(source.as_os_str(), &point, options)
        .with_context(|| format!("cannot mount on {}", shown(&point)))?;

    let parts = Parts { stack, clock, connection, metrics, signals };
    let mut running = serve(parts, &point, options).inspect_err(|_| {
        let _ = kernel::unmount(&point, Busy::Detach);
    })?;
    running.warnings.splice(..0, members.warnings);
    running.warnings.iter().for_each(|warning| tracing::warn!("{}", shown(warning)));
    Ok(running)
}

/// Whether the process was started under `nohup`.
fn ignores_hangup() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    ignored
        .and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok())
        .is_some_and(|mask| mask >> (SIGHUP - 1) & 1 == 1)
}

fn stack_options(
    mount: &MountOptions,
    clock: &Arc<SystemClock>,
    registry: &Registry,
) -> loris_stack::Options {
    let mut options = crate::stack_options(clock.clone(), registry);
    // An eighth is for the pages of the indexes, which serve `stat` and lookups.
    options.index_cache_bytes += mount.cache_bytes / 8;
    options.cache_bytes = mount.cache_bytes - mount.cache_bytes / 8;
    options.degraded = mount.degraded;
    options.read_only = mount.read_only();
    options.move_bytes_per_s = mount.move_bytes_per_s;
    options.metadata_lag_max = mount.metadata_lag_max.unwrap_or(options.metadata_lag_max);
    options.statistics_bytes_max = mount.statistics_bytes_max.unwrap_or(options.statistics_bytes_max);
    if mount.flags.contains(MountFlags::NOATIME) {
        options.atime = Atime::Never;
    } else if mount.flags.contains(MountFlags::STRICTATIME) {
        options.atime = Atime::Always;
    }
    options
}

/// What was made before the kernel was given the mount.
struct Parts {
    stack: Stack,
    clock: Arc<SystemClock>,
    connection: OwnedFd,
    metrics: Option<TcpListener>,
    signals: Signals,
}

fn serve(parts: Parts, point: &Path, options: &MountOptions) -> Result<Running> {
    let Parts { stack, clock, connection, metrics, mut signals } = parts;
    let (number, _) = mounts::identify(mounts::handle(point)?)?;
    let pool = stack.pool().id();
    let listener = Address { pool, mount: number, nonce: crate::random() }.listen()?;
    let session = fuse::Server::new(stack.naming().clone(), connection.try_clone()?, &options.fuse)
        .context("the kernel refused the FUSE session")?;
    kernel::tune(number);

    let warnings = super::health::concerns(&stack.pool().status(), options.read_only());
    let daemon = Arc::new(Daemon {
        stack: Some(stack).into(),
        clock,
        options: options.clone(),
        point: point.into(),
        number,
        connection,
        backlog: Backlog::of(number),
        notifier: session.notifier(),
        metrics: metrics.as_ref().map(TcpListener::local_addr).transpose()?,
        quiet: false.into(),
        recording: false.into(),
        rules: ().into(),
        leaving: false.into(),
        stopping: false.into(),
        farewell: Default::default(),
    });
    background::start(&daemon)?;
    spawn("loris-control", &daemon, move |daemon| server::serve(&listener, daemon))?;
    if let Some(listener) = metrics {
        spawn("loris-metrics", &daemon, move |daemon| metrics::serve(&listener, daemon))?;
    }
    let (ended, events) = mpsc::channel();
    let signalled: Sender<Event> = ended.clone();
    spawn("loris-signals", &daemon, move |_| {
        signals.forever().for_each(|_| _ = signalled.send(Event::Signal))
    })?;
    spawn("loris-session", &daemon, move |_| {
        let outcome = catch_unwind(AssertUnwindSafe(|| Ok(session.run()?)));
        let _ = ended.send(Event::Ended(outcome.unwrap_or_else(|_| Err(anyhow!("it met a bug")))));
    })?;
    tracing::info!("mounted pool {pool} at {}", shown(point));
    Ok(Running { daemon, events, warnings: warnings.into_iter().map(|(_, concern)| concern).collect() })
}

pub(super) fn spawn(
    name: &str,
    daemon: &Arc<Daemon>,
    work: impl FnOnce(&Arc<Daemon>) + Send + 'static,
) -> Result<()> {
    let daemon = daemon.clone();
    std::thread::Builder::new()
        .name(name.into())
        .spawn(move || work(&daemon))
        .context("cannot start a thread")?;
    Ok(())
}

impl Running {
    /// Waits for an unmount or a signal, and closes the pool.
    pub(super) fn finish(self) -> Result<()> {
        let mut stranded = false;
        let served = match self.events.recv() {
            Ok(Event::Ended(served)) => served,
            Ok(Event::Signal) | Err(_) => {
                let flushed = self.unmount();
                let event = self.events.recv_timeout(GRACE);
                stranded = !flushed && kernel::is_connected(&self.daemon.connection);
                match event {
                    Ok(Event::Ended(served)) => served,
                    Ok(Event::Signal) | Err(_) => Ok(()),
                }
            }
        };
        let closed =
            self.close().context("the last checkpoint failed, so changes that were not synced may be lost");
        let closed = closed.and_then(|()| {
            if stranded {
                const LOSS: &str = "the pool is closed, but was still in use where the daemon cannot reach \
                                    it, so writes to files that are open there may be lost";
                tracing::warn!("{LOSS}");
                bail!(LOSS);
            }
            Ok(())
        });
        if closed.is_ok() {
            tracing::info!("unmounted {}", shown(&self.daemon.point));
        }
        self.daemon.farewell.announce(&closed);
        closed.and(served.context("the FUSE session failed"))
    }

    /// Takes every mount of the pool out of the tree, busy or not. Returns false if the kernel
    /// could not be asked for its dirty pages.
    fn unmount(&self) -> bool {
        self.daemon.leaving.store(true, Ordering::SeqCst);
        // Once the kernel has let go, another mount may have this one's number.
        if !kernel::is_connected(&self.daemon.connection) {
            return true;
        }
        // Even an unmount that succeeds writes nothing back while another namespace has the mount.
        let flushed = kernel::flush(self.daemon.number);
        self.daemon.backlog.drain(DRAIN_PATIENCE);
        for mount in Mount::all_of(self.daemon.number).unwrap_or_default().iter().rev() {
            let attempt = || {
                ensure!(
                    Mount::at(&mount.point)?.as_ref() == Some(mount),
                    "something is mounted on top of it"
                );
                if !kernel::unmount(&mount.point, Busy::Leave)? {
                    tracing::warn!("{} is busy: programs that use it will get errors", shown(&mount.point));
                    // What they have written meanwhile is worth keeping too.
                    kernel::flush(self.daemon.number);
                    kernel::unmount(&mount.point, Busy::Detach)?;
                    self.daemon.backlog.drain(DRAIN_PATIENCE);
                }
                Ok(())
            };
            if let Err(error) = attempt() {
                tracing::warn!("cannot unmount {}: {error:#}", shown(&mount.point));
            }
        }
        flushed
    }

    fn close(&self) -> Result<()> {
        self.daemon.stop();
        let stack = self.daemon.stack.write().take().context("the pool was closed twice")?;
        let closed = halt_on_panic(&stack, |stack| Ok(stack.close()?));
        // A program that outlasted a signal must not be told that its later writes are safe.
        if kernel::is_connected(&self.daemon.connection) {
            stack.pool().halt("it is being unmounted");
        }
        closed
    }
}
