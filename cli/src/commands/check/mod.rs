//! `loris check`.

pub(super) mod findings;
mod repair;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use loris_interface::{Device, Problem, format_size};
use loris_logical::plugin::Registry;
use loris_logical::{DeviceState, Status};
use loris_physical::Access;
use loris_stack::Stack;

use crate::control::Progress;
use crate::devices::{Search, is_dead, open_pool};
use crate::progress::{Bar, Unit};
use crate::text::{Output, counted, device_name, note};

/// Check a pool that is not mounted, or repair it
///
/// Verifies checksums, allocation, reference counts, placement, the directory tree and link
/// counts. Exits with 0 only if the pool is sound, and has all its devices and redundancy.
/// Without --repair it writes nothing.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  loris check /dev/nvme0n1\n  loris check --degraded /dev/sda /dev/sdb\n  \
                        loris check --repair --dry-run /dev/nvme0n1"
)]
pub(crate) struct Args {
    /// Members of the pool, or its id
    #[arg(value_name = "DEV", required = true)]
    devices: Vec<PathBuf>,
    /// Check what is left of a pool with members missing
    #[arg(long)]
    degraded: bool,
    /// The same, spelt as for `loris mount`
    #[arg(short = 'o', value_parser = ["degraded"], hide = true)]
    options: Option<String>,
    /// Make the pool sound. Lists what that gives up first, and asks if run from a terminal
    #[arg(long)]
    repair: bool,
    /// Only list what the repair would do
    #[arg(long, short = 'n', requires = "repair")]
    dry_run: bool,
    /// Repair without asking
    #[arg(long, short = 'y', requires = "repair")]
    yes: bool,
    /// Give up metadata although a missing member may have a good copy of it
    #[arg(long, requires = "repair")]
    force: bool,
    #[command(flatten)]
    output: Output,
}

pub(crate) fn run(args: Args, registry: &Registry) -> Result<()> {
    let degraded = args.degraded || args.options.is_some();
    let access = if args.repair && !args.dry_run { Access::ReadWrite } else { Access::ReadOnly };
    let members = open_pool(&args.devices, Search { access, scan: true, degraded, reclaim: &[] })?;
    members.warnings.iter().for_each(|warning| note(warning));
    let mut options = crate::stack_options(Arc::default(), registry);
    options.degraded = degraded;
    if args.repair {
        return repair::run(&args, &members.devices, &options);
    }
    let (problems, status) = while_showing_reads("Checking", &members.devices, || {
        Stack::examine(members.devices.clone(), &options)
    })?;
    show(&args, problems, &status)
}

/// What keeps a pool from being safe, although no repair can help it.
fn shortfalls(status: &Status) -> Vec<Problem> {
    let dead = status.devices.iter().filter(|device| is_dead(device)).map(|device| {
        let state = if device.state == DeviceState::Missing { "is missing" } else { "has failed" };
        format!(
            "{} {state}: bring it back, or mount the pool and replace it",
            device_name(device, &status.devices)
        )
    });
    let short = Some(status.protection.under_protected_bytes).filter(|&bytes| bytes > 0).map(|bytes| {
        format!(
            "{} has less redundancy than is set for it: mount the pool, which mends that once it has the room and the devices",
            format_size(bytes)
        )
    });
    dead.chain(short).map(|message| Problem { file: None, message }).collect()
}

/// Prints what a check has found, and fails if that is anything.
fn show(args: &Args, mut problems: Vec<Problem>, status: &Status) -> Result<()> {
    let advice = match problems.is_empty() {
        true => "",
        false => "; `loris check --repair` makes the pool sound, and says first what that gives up",
    };
    problems.extend(shortfalls(status));
    let report = serde_json::json!({ "sound": problems.is_empty(), "problems": problems, "protection": status.protection });
    args.output.show(&report, |_| match problems.as_slice() {
        [] => vec!["The pool is sound.".to_owned()],
        problems => problems.iter().map(|Problem { message, .. }| message.clone()).collect(),
    })?;
    ensure!(problems.is_empty(), "found {}{advice}", counted(problems.len() as u64, "problem"));
    Ok(())
}

fn while_showing_reads<T>(verb: &'static str, devices: &[Arc<dyn Device>], work: impl FnOnce() -> T) -> T {
    let read_bytes = || devices.iter().map(|device| device.stats().read_bytes).sum::<u64>();
    let before = read_bytes();
    let (working, finished) = std::sync::mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let mut bar = Bar::new(verb, Unit::Bytes);
            let interval = std::time::Duration::from_millis(200);
            while finished.recv_timeout(interval) == Err(std::sync::mpsc::RecvTimeoutError::Timeout) {
                bar.update(Progress { done: read_bytes() - before, ..Progress::default() });
            }
        });
        let _working = working;
        work()
    })
}
