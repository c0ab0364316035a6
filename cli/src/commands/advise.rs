//! `loris advise`: what SSD to buy for a trace.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use loris_harness::advice::{self, Advice};
use loris_harness::replay::{Replay, Timing};
use loris_harness::{Matrix, SsdSize};
use loris_logical::plugin::Registry;

use super::compare::devices::Models;
use super::compare::outputs::check_outputs;
use super::compare::traces::TraceArgs;
use crate::progress::with_share;
use crate::text::{Output, shown};

const EXAMPLES: &str = "Examples:
  loris advise monday.trace
  loris advise server.csv.gz --ssd-profile nvme --hdd-profile hdd --html advice.html
  loris advise server.csv.gz --ssd-size 256G --ssd-size 512G --ssd-size 1T";

/// Say which SSD size and policy suit a trace
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// What `loris record` wrote, or any trace that `loris compare` reads
    file: PathBuf,
    /// A policy to try in place of the usual few; repeats
    #[arg(long = "policy", value_name = "P")]
    policies: Vec<String>,
    /// A share of the data touched or a size, such as 25% or 512G; repeats [default: six from 5% to 100%]
    #[arg(long = "ssd-size", value_name = "SIZE")]
    ssd_sizes: Vec<SsdSize>,
    /// Also write a self-contained page with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    models: Models,
    #[command(flatten)]
    trace_options: TraceArgs,
}

pub(crate) fn run(args: Args, registry: &Registry) -> Result<()> {
    let options = args.trace_options.options();
    ensure!(
        options.timing == Timing::FlatOut,
        "advice is about throughput, so it replays flat out: for latency at the recorded times, use `loris compare`"
    );
    check_outputs(args.html.as_deref().into_iter(), [args.file.as_path()].into_iter())?;
    let hardware = args.models.hardware()?;
    let replay = Arc::new(Replay::open(&args.file, &options)?);

    let mut matrix = Matrix::new(vec![replay.clone()]);
    matrix.hardware = hardware;
    matrix.policies = advice::policies(&args.policies)?;
    matrix.ssd_sizes = if args.ssd_sizes.is_empty() {
        advice::SSD_SHARES.map(SsdSize::Share).into()
    } else {
        args.ssd_sizes
    };
    let comparison = with_share("Comparing", |on_progress| matrix.run(registry, on_progress))?;

    let advice = Advice::new(&replay, &comparison)?;
    args.output.show(&advice, |advice| advice.text().lines().map(String::from).collect())?;
    if let Some(path) = &args.html {
        std::fs::write(path, advice.html(&comparison)).with_context(|| shown(path))?;
    }
    Ok(())
}
