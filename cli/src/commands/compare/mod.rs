//! `loris compare`: policies side by side.

pub(super) mod devices;
pub(super) mod outputs;
pub(super) mod traces;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use loris_harness::workload::{Synthetic, Workload};
use loris_harness::{Comparison, Conditions, Experiment, Matrix, OnProgress, SsdSize, scale};
use loris_interface::parse_size;
use loris_logical::Redundancy;
use loris_logical::plugin::Registry;

use self::devices::Devices;
use self::outputs::Outputs;
use self::traces::TraceArgs;
use crate::devices::NewImages;
use crate::progress::with_share;

/// What a bare `loris compare` runs.
const WORKLOADS_DEFAULT: [&str; 4] = ["mail", "file-server", "web-zipf", "database"];

const EXAMPLES: &str = "Examples:
  loris compare
  loris compare --workload web-zipf --policy cache --policy hot-dst:collector=arc --ssd-size 25% --ssd-size 50%
  loris compare --trace server.csv.gz --policy auto --policy oracle --html report.html
  loris compare --paper";

/// The options that an experiment settles for itself.
const SETTLED: [&str; 11] = [
    "policies",
    "dirs",
    "length",
    "cache",
    "redundancy",
    "ssd_profile",
    "hdd_profile",
    "hdds",
    "ssd",
    "hdd",
    "force",
];

/// Run policies side by side on modelled devices, and show why each wins or loses
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// A TOML file, or mail, file-server, web, web-zipf, mixed, database, backup-scan, shifting or all; repeats
    #[arg(long = "workload", value_name = "W")]
    workloads: Vec<String>,
    /// A block trace or a recording to replay; repeats
    #[arg(long = "trace", value_name = "FILE")]
    traces: Vec<PathBuf>,
    /// NAME or NAME:key=value,... as in `loris policy list`, or type-aware, or oracle; repeats
    #[arg(long = "policy", value_name = "P")]
    policies: Vec<String>,
    /// A share of the working set or a size, such as 25% or 512M; repeats [default: 25%]
    #[arg(long = "ssd-size", value_name = "SIZE")]
    ssd_sizes: Vec<SsdSize>,
    /// Repeats, to show the spread [default: 1]
    #[arg(long = "seed", value_name = "N")]
    seeds: Vec<u64>,
    /// Multiply the files, the page cache and the requests of workloads [default: 0.125; 1 with files of your own]
    #[arg(long, value_name = "FACTOR")]
    scale: Option<f64>,
    /// Multiply the requests alone
    #[arg(long, value_name = "FACTOR")]
    length: Option<f64>,
    /// The size of the page cache [default: 64M times the scale]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cache: Option<u64>,
    /// single, stripe, mirror[:N] or parity[:N] [default: single]
    #[arg(long, value_name = "R")]
    redundancy: Option<Redundancy>,
    /// How many runs go on at once [default: all cores]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: Option<u16>,

    /// Repeat a paper's experiment and check its findings: loris, hystor, hro, measured or pass
    #[arg(long, value_name = "NAME", num_args = 0..=1, default_missing_value = "loris", conflicts_with_all = SETTLED)]
    #[arg(help_heading = "Experiments")]
    paper: Option<String>,
    /// Run one of our own: auto, collectors, stripe, ageing or drain
    #[arg(long, value_name = "NAME", conflicts_with = "paper", conflicts_with_all = SETTLED)]
    #[arg(help_heading = "Experiments")]
    study: Option<String>,

    #[command(flatten)]
    devices: Devices,
    #[command(flatten)]
    outputs: Outputs,
    #[command(flatten, next_help_heading = "Traces")]
    trace_options: TraceArgs,
}

pub(crate) fn run(args: Args, registry: &Registry) -> Result<()> {
    let (workloads, traces) =
        (args.workloads.iter().map(Path::new), args.traces.iter().map(PathBuf::as_path));
    args.outputs.check(workloads.chain(traces).chain(args.devices.paths()))?;
    let comparison = with_share("Comparing", |on_progress| match (&args.paper, &args.study) {
        (Some(name), _) => Ok(Experiment::paper(name)?.run(&args.conditions()?, registry, on_progress)?),
        (_, Some(name)) => Ok(Experiment::study(name)?.run(&args.conditions()?, registry, on_progress)?),
        _ => args.compare(registry, on_progress),
    })?;
    args.outputs.write(&comparison)
}

impl Args {
    fn workload_names(&self) -> Vec<&str> {
        let mut names = Vec::new();
        for typed in &self.workloads {
            let meant = if typed == "all" { Synthetic::names().collect() } else { vec![typed.as_str()] };
            names.extend(meant.into_iter().filter(|name| !names.contains(name)).collect::<Vec<_>>());
        }
        names
    }

    /// What users bring is run as it is, unless they ask otherwise.
    fn scale_of(&self, names: &[&str]) -> Result<f64> {
        let built_in =
            !names.is_empty() && names.iter().all(|name| Synthetic::names().any(|known| known == *name));
        Ok(scale::check("scale", self.scale.unwrap_or(if built_in { scale::DEFAULT } else { 1.0 }))?)
    }

    fn load(&self, names: &[&str], scale: f64) -> Result<Vec<Arc<dyn Workload>>> {
        let mut workloads: Vec<Arc<dyn Workload>> = Vec::new();
        for name in names {
            workloads.push(Arc::new(
                Synthetic::load(name)?.scaled(scale)?.lengthened(self.length.unwrap_or(1.0))?,
            ));
        }
        for (place, path) in self.traces.iter().enumerate() {
            if !self.traces[..place].contains(path) {
                workloads.push(Arc::new(self.trace_options.open(path)?));
            }
        }
        Ok(workloads)
    }

    fn conditions(&self) -> Result<Conditions> {
        let names = self.workload_names();
        let scale = self.scale_of(&names)?;
        let mut conditions = Conditions::default();
        conditions.workloads = self.load(&names, scale)?;
        conditions.scale = if conditions.workloads.is_empty() { self.scale } else { Some(scale) };
        conditions.ssd_sizes.clone_from(&self.ssd_sizes);
        conditions.seeds.clone_from(&self.seeds);
        conditions.jobs = self.jobs.map(usize::from);
        Ok(conditions)
    }

    fn compare(&self, registry: &Registry, on_progress: OnProgress<'_>) -> Result<Comparison> {
        let bare = self.workloads.is_empty() && self.traces.is_empty();
        let names = if bare { WORKLOADS_DEFAULT.into() } else { self.workload_names() };
        let scale = self.scale_of(&names)?;
        let Devices { models, ssd, dirs, .. } = &self.devices;

        let mut matrix = Matrix::new(self.load(&names, scale)?);
        if !self.policies.is_empty() || (!dirs.is_empty() && ssd.is_none()) {
            matrix.policies.clone_from(&self.policies);
        }
        if !self.ssd_sizes.is_empty() {
            matrix.ssd_sizes.clone_from(&self.ssd_sizes);
        }
        if !self.seeds.is_empty() {
            matrix.seeds.clone_from(&self.seeds);
        }
        matrix.directories.clone_from(dirs);
        matrix.hardware = models.hardware()?;
        matrix.redundancy = self.redundancy.unwrap_or_default();
        matrix.cache_bytes = self.cache.unwrap_or(scale::cache_bytes(scale));
        matrix.jobs = self.jobs.map_or(matrix.jobs, usize::from);
        // A mistyped policy must not cost a forced device its contents.
        matrix.check(registry)?;
        let mut images = NewImages::default();
        matrix.real_devices = self.devices.take(&mut images)?;

        let mut comparison = matrix.run(registry, on_progress)?;
        comparison.notes.extend(scale::note(scale).filter(|_| !names.is_empty()));
        Ok(comparison)
    }
}
