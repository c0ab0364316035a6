//! `loris check`.

pub(super) mod findings;
mod repair;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use loris_interface::{Device, Problem};
use loris_logical::plugin::Registry;
use loris_physical::Access;
use loris_stack::Stack;

use crate::control::Progress;
use crate::devices::{Search, open_pool};
use crate::progress::{Bar, Unit};
use crate::text::{Output, counted, note};

/// Check a pool that is not mounted, or repair it
///
/// Verifies checksums, allocation, reference counts, placement, the directory tree and link
/// counts. Exits with 0 only if the pool is sound. Without --repair it writes nothing.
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
    let problems = while_showing_reads("Checking", &members.devices, || {
        Stack::check(members.devices.clone(), &options)
    })?;
    let report = serde_json::json!({ "sound": problems.is_empty(), "problems": problems });
    args.output.show(&report, |_| match problems.as_slice() {
        [] => vec!["The pool is sound.".to_owned()],
        problems => problems.iter().map(|Problem { message, .. }| message.clone()).collect(),
    })?;
    ensure!(
        problems.is_empty(),
        "found {}; `loris check --repair` makes the pool sound, and says first what that gives up",
        counted(problems.len() as u64, "problem")
    );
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
