//! `loris rescue`.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use loris_interface::format_size;
use loris_logical::plugin::Registry;
use loris_physical::Access;
use loris_stack::{Advance, RescueOptions, Stack};

use super::check::findings;
use crate::control::Progress;
use crate::devices::{Search, open_pool};
use crate::progress::{Bar, Unit};
use crate::text::{Output, counted, note, shown};

/// Copy all that can still be verified out of a pool that is not mounted
///
/// Works with any of the pool's devices, however damaged, and writes nothing to them. What is left
/// of a damaged file gets a name that ends in .incomplete. Lists all that is missing from the copy,
/// and exits with 0 only if nothing is.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  loris rescue /dev/sda --to /backup/pool\n  \
                        loris rescue --only --snapshots /dev/sda /dev/sdb --to /backup/pool")]
pub(crate) struct Args {
    /// Members of the pool, or its id
    #[arg(value_name = "DEV", required = true)]
    devices: Vec<PathBuf>,
    /// An empty or new directory to copy to
    #[arg(long, value_name = "DIR")]
    to: PathBuf,
    /// Copy the snapshots too, each in full
    #[arg(long)]
    snapshots: bool,
    /// Do not look for members other than those named
    #[arg(long)]
    only: bool,
    #[command(flatten)]
    output: Output,
}

pub(crate) fn run(args: Args, registry: &Registry) -> Result<()> {
    let search = Search { access: Access::ReadOnly, scan: !args.only, degraded: true, reclaim: &[] };
    let members = open_pool(&args.devices, search)?;
    members.warnings.iter().for_each(|warning| note(warning));
    let (options, mut wanted) = (crate::stack_options(Arc::default(), registry), RescueOptions::default());
    wanted.snapshots = args.snapshots;
    let mut bar = Bar::new("Copying", Unit::Bytes);
    let report = Stack::rescue(
        members.devices,
        &options,
        (&args.to, wanted),
        &mut |Advance { files, done, total, .. }| {
            bar.update(Progress { files, done, total, ..Progress::default() });
            ControlFlow::Continue(())
        },
    )?;
    drop(bar);
    let json = serde_json::json!({
        "complete": report.missing.is_empty(),
        "files": report.files,
        "bytes": report.bytes,
        "missing": findings::json(&report.missing),
        "notes": findings::json(&report.notes),
    });
    args.output.show(&json, |_| {
        let (files, bytes) = (counted(report.files, "whole file"), format_size(report.bytes));
        let copied = vec![format!("Copied {files} and {bytes} in all to {}.", shown(&args.to))];
        [findings::section("Note:", &report.notes), findings::section("Missing:", &report.missing), copied]
            .concat()
    })?;
    ensure!(report.missing.is_empty(), "the copy is not complete: see the list of what is missing");
    Ok(())
}
