//! The life of a mount, from opening the devices to releasing them.

use std::io::Write;
use std::net::TcpListener;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use loris_interface::{Clock, Store, SystemClock};
use loris_logical::plugin::Registry;
use loris_naming::{Atime, fuse};
use loris_physical::Access;
use loris_stack::Stack;
use rustix::fs::OFlags;
use rustix::mount::MountFlags;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::concerns::concerns;
use super::events::{self, Herald};
use super::kernel::{self, Busy, Connection};
use super::memory::{self, Allowance};
use super::state::{Daemon, halt_on_panic};
use super::{MountOptions, Plan, background, fusectl, logging, metrics, server};
use crate::control::address::Address;
use crate::devices::{Search, open_pool};
use crate::mounts::{self, Mount};
use crate::text::shown;

/// After a signal, how long programs that still use the mount get to finish.
const GRACE: Duration = Duration::from_secs(2);

enum Event {
    /// The threads that serve the kernel have ended. A plain `umount` may still be waiting.
    Ended(Result<Option<fuse::Unmounting>>),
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
    let point = kernel::prepare(&plan.point)?;
    events::vet(options, &point)?;
    logging::start(options, &point, plan.foreground)?;
    let is_protected = memory::protect();
    let access = if options.read_only() { Access::ReadOnly } else { Access::ReadWrite };
    let search = Search { access, scan: options.scan, degraded: options.degraded, reclaim: &options.reclaim };
    let mut members = open_pool(&plan.sources, search)?;
    // Only now is it certain that the last daemon has gone.
    let point = kernel::prepare(&plan.point)?;
    ensure!(Mount::at(&point)?.is_none(), "a pool is mounted at {} already: unmount it first", shown(&point));
    let metrics = options.metrics.map(metrics::listen).transpose()?;

    let clock = Arc::new(SystemClock::default());
    let allowance = Allowance::for_pool(members.devices.len());
    allowance.tune_allocator();
    members.warnings.extend(allowance.warnings(options.cache_bytes, is_protected));
    let stack = Stack::open(members.devices, &stack_options(options, &clock, registry, allowance))?;
    let signals = Signals::new([SIGINT, SIGTERM].into_iter().chain((!ignores_hangup()).then_some(SIGHUP)))?;
    // `mount -a` knows that a line of fstab is mounted by finding its source here.
    let source = plan.sources.first().context("no device was named")?;
    let source = source.canonicalize().unwrap_or_else(|_| source.clone());
    let connection = kernel::mount(&source, &point, options)
        .with_context(|| format!("cannot mount on {}", shown(&point)))?;

    let (pool, is_block_mount) = (stack.pool().id(), connection.is_block_mount);
    let parts = Parts { stack, clock, allowance, connection, metrics, signals };
    let mut running = serve(parts, &point, options).inspect_err(|_| {
        let _ = kernel::unmount(&point, Busy::Detach);
    })?;
    if !is_block_mount {
        kernel::enlist_umount_helper(&source, &point);
    }
    tracing::info!("mounted pool {pool} at {}", shown(&point));
    members.warnings.iter().for_each(|warning| tracing::warn!("{}", shown(warning)));
    running.warnings.splice(..0, members.warnings);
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
    allowance: Allowance,
) -> loris_stack::Options {
    let mut options = crate::stack_options(clock.clone(), registry);
    let cache_bytes = allowance.cache_bytes(mount.cache_bytes);
    // An eighth is for the pages of the indexes, which serve `stat` and lookups.
    options.index_cache_bytes = allowance.scale(options.index_cache_bytes) + cache_bytes / 8;
    options.cache_bytes = cache_bytes - cache_bytes / 8;
    options.node_cache_bytes = allowance.scale(options.node_cache_bytes);
    options.changed_bytes_max = allowance.scale(options.changed_bytes_max);
    options.stash_bytes = allowance.scale(options.stash_bytes);
    options.degraded = mount.degraded;
    options.skip_log = mount.skip_log;
    options.read_only = mount.read_only();
    options.move_bytes_per_s = mount.move_bytes_per_s;
    options.metadata_lag_max = mount.metadata_lag_max.unwrap_or(options.metadata_lag_max);
    options.statistics_bytes_max =
        mount.statistics_bytes_max.unwrap_or(allowance.scale(options.statistics_bytes_max));
    options.skip_directory_atime = mount.flags.contains(MountFlags::NODIRATIME);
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
    allowance: Allowance,
    connection: Connection,
    metrics: Option<TcpListener>,
    signals: Signals,
}

fn serve(parts: Parts, point: &Path, options: &MountOptions) -> Result<Running> {
    let Parts { stack, clock, allowance, connection, metrics, mut signals } = parts;
    let (number, _) = mounts::identify(mounts::handle(point)?)?;
    let pool = stack.pool().id();
    let listener = Address { pool, mount: number, nonce: crate::random() }.listen()?;
    let mut fuse_options = options.fuse;
    fuse_options.threads = options.threads.unwrap_or(allowance.threads(fuse_options.threads));
    fuse_options.device_number = Some(rustix::fs::makedev(number.major, number.minor));
    let session = fuse::Server::new(stack.naming().clone(), connection.device.try_clone()?, &fuse_options)
        .context("the kernel refused the FUSE session")?;
    kernel::tune(number, connection.is_block_mount, allowance);
    let hears_sync = connection.is_block_mount && session.kernel_forwards_sync();

    let status = stack.pool().status();
    let warnings = concerns(&status, options.read_only());
    let daemon = Arc::new(Daemon {
        stack: Some(stack).into(),
        clock,
        options: options.clone(),
        point: point.into(),
        number,
        connection: connection.device,
        mapped_files: session.mapped_files(),
        notifier: session.notifier(),
        metrics: metrics.as_ref().map(TcpListener::local_addr).transpose()?,
        quiet: false.into(),
        recording: false.into(),
        rules: ().into(),
        leaving: false.into(),
        stopping: false.into(),
        farewell: Default::default(),
        herald: Herald::new(options, point)?,
    });
    background::start(&daemon)?;
    if !hears_sync && !options.read_only() {
        tracing::info!(
            "`sync` does not wait for this mount, so changes are made durable whenever they pause"
        );
        background::log_after_pauses(&daemon)?;
    }
    spawn("loris-control", &daemon, move |daemon| server::serve(&listener, daemon))?;
    if let Some(listener) = metrics {
        spawn("loris-metrics", &daemon, move |daemon| metrics::serve(&listener, daemon))?;
    }
    // Here and not in the thread, so that even the briefest mount tells of the state that it found.
    daemon.herald.tell_of_mount(&status, daemon.clock.now());
    spawn("loris-health", &daemon, |daemon| events::watch(daemon))?;
    let (ended, events) = mpsc::channel();
    let signalled: Sender<Event> = ended.clone();
    spawn("loris-signals", &daemon, move |_| {
        signals.forever().for_each(|_| _ = signalled.send(Event::Signal))
    })?;
    spawn("loris-session", &daemon, move |daemon| {
        let outcome = catch_unwind(AssertUnwindSafe(|| Ok(session.serve()?)));
        let outcome = outcome.unwrap_or_else(|_| Err(anyhow!("it met a bug")));
        // If it is the main thread that is unmounting, it must be let go on to close the pool.
        let is_own = daemon.leaving.load(Ordering::SeqCst);
        let _ = ended.send(Event::Ended(outcome.map(|unmounting| (!is_own).then_some(unmounting))));
    })?;
    Ok(Running { daemon, events, warnings: warnings.into_iter().map(|concern| concern.message).collect() })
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
        let mut served = match self.events.recv() {
            Ok(Event::Ended(served)) => Some(served),
            Ok(Event::Signal) | Err(_) => {
                self.unmount();
                self.await_end()
            }
        };
        self.daemon.mapped_files.write_back();
        let closed =
            self.close().context("the last checkpoint failed, so changes that were not synced may be lost");
        if served.is_none() && self.disconnect() {
            served = self.await_end();
        }
        if closed.is_ok() {
            tracing::info!("unmounted {}", shown(&self.daemon.point));
        }
        // The pool is closed and its devices are released, so now a plain `umount` may return.
        let served = served.unwrap_or(Ok(None)).map(drop);
        self.daemon.farewell.announce(&closed);
        self.daemon.herald.finish();
        closed.and(served.context("the FUSE session failed"))
    }

    /// How the session ends, if it does within [`GRACE`] and before the next signal.
    fn await_end(&self) -> Option<Result<Option<fuse::Unmounting>>> {
        match self.events.recv_timeout(GRACE) {
            Ok(Event::Ended(served)) => Some(served),
            Ok(Event::Signal) | Err(_) => None,
        }
    }

    /// Takes every mount of the pool out of the tree, busy or not.
    fn unmount(&self) {
        self.daemon.leaving.store(true, Ordering::SeqCst);
        // Once the kernel has let go, another mount may have this one's number.
        if !kernel::is_connected(&self.daemon.connection) {
            return;
        }
        for mount in Mount::all_of(self.daemon.number).unwrap_or_default().iter().rev() {
            let attempt = || {
                ensure!(
                    Mount::at(&mount.point)?.as_ref() == Some(mount),
                    "something is mounted on top of it"
                );
                if !kernel::unmount(&mount.point, Busy::Leave)? {
                    tracing::warn!("{} is busy: programs that use it will get errors", shown(&mount.point));
                    kernel::unmount(&mount.point, Busy::Detach)?;
                }
                Ok(())
            };
            if let Err(error) = attempt() {
                tracing::warn!("cannot unmount {}: {error:#}", shown(&mount.point));
            }
        }
    }

    fn close(&self) -> Result<()> {
        self.daemon.stop();
        let stack = self.daemon.stack.write().take().context("the pool was closed twice")?;
        let closed = halt_on_panic(&stack, |stack| Ok(stack.close()?));
        let _ = halt_on_panic(&stack, |stack| {
            self.daemon.herald.tell_of_unmount(&stack.pool().status(), self.daemon.clock.now());
            Ok(())
        });
        // A program that outlasted a signal must not be told that its later writes are safe.
        stack.pool().halt("it is being unmounted");
        closed
    }

    /// Ends a session that programs still use, since it holds the devices. Returns whether it will end.
    fn disconnect(&self) -> bool {
        // In this order, so that the file cannot be that of a later mount with the same number.
        let abort = fusectl::open(self.daemon.number, "abort", OFlags::WRONLY);
        !kernel::is_connected(&self.daemon.connection)
            || abort.is_some_and(|mut abort| abort.write_all(b"1").is_ok())
    }
}
