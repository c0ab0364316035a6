//! `loris compare`: policies side by side.

use std::fs::File;
use std::io::Write as _;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use clap::builder::{OsStringValueParser, TypedValueParser};
use loris_harness::workload::{Synthetic, Workload};
use loris_harness::{
    Comparison, Conditions, Experiment, Hardware, Matrix, OnProgress, RealDevices, SsdSize, report, scale,
};
use loris_interface::parse_size;
use loris_logical::Redundancy;
use loris_logical::plugin::Registry;
use parking_lot::Mutex;

use crate::control::Progress;
use crate::devices::{Candidate, DeviceSpec, NewImages};
use crate::progress::{Bar, Unit};
use crate::text::{self, shown};
use crate::trace_args::TraceArgs;

/// What a bare `loris compare` runs.
const WORKLOADS_DEFAULT: [&str; 4] = ["mail", "file-server", "web-zipf", "database"];
const PROGRESS_STEPS: f64 = 10_000.0;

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

/// The choice of modelled drives.
#[derive(clap::Args)]
pub(crate) struct Models {
    /// The modelled SSD: a TOML file, or vertex3, nvme, x25e, agility or slow-flash
    #[arg(long, value_name = "PROFILE", default_value = "vertex3")]
    ssd_profile: String,
    /// The modelled HDD: a TOML file, or wd5000aaks, hdd, cheetah15k, wd7500aaks, sp2504c or st3320418as
    #[arg(long, value_name = "PROFILE", default_value = "wd5000aaks")]
    hdd_profile: String,
    /// How many modelled HDDs there are
    #[arg(long, value_name = "N", default_value_t = 1)]
    hdds: usize,
}

impl Models {
    pub(crate) fn hardware(&self) -> Result<Hardware> {
        let mut hardware = Hardware::of(&self.ssd_profile, &self.hdd_profile)?;
        hardware.hdds = self.hdds;
        Ok(hardware)
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Devices")]
struct Devices {
    #[command(flatten)]
    models: Models,
    /// Run in real time on this blank SSD, or with DEV=SIZE on a temporary image file
    #[arg(long, value_name = "DEV", requires = "hdd", conflicts_with_all = ["ssd_profile", "hdd_profile", "hdds"])]
    #[arg(value_parser = OsStringValueParser::new().try_map(DeviceSpec::parse))]
    ssd: Option<DeviceSpec>,
    /// And on this blank HDD; repeats
    #[arg(long, value_name = "DEV", requires = "ssd")]
    #[arg(value_parser = OsStringValueParser::new().try_map(DeviceSpec::parse))]
    hdd: Vec<DeviceSpec>,
    /// Erase whatever those devices hold
    #[arg(long, requires = "ssd")]
    force: bool,
    /// Run in real time in this directory, of any file system; repeats
    #[arg(long = "dir", value_name = "DIR")]
    dirs: Vec<PathBuf>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
struct Outputs {
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// Write a row for each run to FILE; without FILE, print the rows instead of a table
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "-")]
    csv: Option<PathBuf>,
    /// Write a self-contained page with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write the chart of throughput alone
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

pub(crate) fn run(args: Args, registry: &Registry) -> Result<()> {
    let (Devices { models, ssd, hdd, .. }, traces) =
        (&args.devices, args.traces.iter().map(PathBuf::as_path));
    let descriptions = args.workloads.iter().chain([&models.ssd_profile, &models.hdd_profile]).map(Path::new);
    args.outputs.check(traces.chain(descriptions).chain(ssd.iter().chain(hdd).map(DeviceSpec::path)))?;
    let comparison = with_progress(|on_progress| match (&args.paper, &args.study) {
        (Some(name), _) => Ok(Experiment::paper(name)?.run(&args.conditions()?, registry, on_progress)?),
        (_, Some(name)) => Ok(Experiment::study(name)?.run(&args.conditions()?, registry, on_progress)?),
        _ => args.compare(registry, on_progress),
    })?;
    args.outputs.write(&comparison)
}

/// Shows a bar for as long as `work` takes.
pub(crate) fn with_progress<T>(work: impl FnOnce(OnProgress<'_>) -> T) -> T {
    let bar = Mutex::new(Bar::new("Comparing", Unit::Steps));
    work(&|share| {
        let (done, total) = ((share * PROGRESS_STEPS) as u64, Some(PROGRESS_STEPS as u64));
        bar.lock().update(Progress { files: 0, done, total });
    })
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

impl Devices {
    /// The real devices, if any are named. None is touched unless all can be had.
    fn take(&self, images: &mut NewImages) -> Result<Option<RealDevices>> {
        let specs: Vec<_> = self.ssd.iter().chain(&self.hdd).collect();
        let mut candidates = Vec::new();
        for (place, spec) in specs.iter().enumerate() {
            let repeated = specs[..place].iter().any(|earlier| earlier.is_same_device(spec));
            ensure!(!repeated, "{} is named twice", shown(spec.path()));
            candidates.push(Candidate::vet(spec, self.force)?);
        }
        candidates.iter_mut().try_for_each(|candidate| candidate.create(images))?;
        let devices: Result<Vec<_>> =
            candidates.into_iter().map(|candidate| candidate.erase(images)).collect();
        Ok(devices?.split_first().map(|(ssd, hdds)| RealDevices::new(ssd.clone(), hdds.to_vec())))
    }
}

/// Finds out now what would otherwise waste a long run, or overwrite what it reads.
pub(crate) fn check_outputs<'a>(
    outputs: impl Iterator<Item = &'a Path>,
    inputs: impl Iterator<Item = &'a Path>,
) -> Result<()> {
    let mut taken: Vec<_> = inputs.filter_map(|input| input.canonicalize().ok()).collect();
    for path in outputs {
        let existed = path.symlink_metadata().is_ok();
        if !existed || path.is_file() || path.is_dir() {
            File::options().append(true).create(true).open(path).with_context(|| shown(path))?;
        }
        let real = path.canonicalize().unwrap_or_else(|_| path.into());
        if !existed {
            std::fs::remove_file(path).with_context(|| shown(path))?;
        }
        ensure!(!taken.contains(&real), "{} is named twice: write the report to another file", shown(path));
        taken.push(real);
    }
    Ok(())
}

type Render = fn(&Comparison) -> String;

impl Outputs {
    fn all(&self) -> impl Iterator<Item = (&Path, Render)> {
        let all: [(_, Render); 3] =
            [(&self.csv, report::csv), (&self.html, report::html), (&self.svg, report::throughput_svg)];
        all.into_iter().filter_map(|(path, render)| Some((path.as_deref()?, render)))
    }

    fn files(&self) -> impl Iterator<Item = (&Path, Render)> {
        self.all().filter(|(path, _)| *path != Path::new("-"))
    }

    fn check<'a>(&'a self, inputs: impl Iterator<Item = &'a Path>) -> Result<()> {
        let printed = usize::from(self.json) + self.all().count() - self.files().count();
        ensure!(printed <= 1, "only one report can go to standard output: give the others a FILE");
        check_outputs(self.files().map(|(path, _)| path), inputs)
    }

    fn write(&self, comparison: &Comparison) -> Result<()> {
        let printed = match self.all().find(|(path, _)| *path == Path::new("-")) {
            Some((_, render)) => render(comparison),
            None if self.json => serde_json::to_string_pretty(comparison)? + "\n",
            None => report::table(comparison),
        };
        text::write_out(printed.as_bytes())?;
        self.files().try_for_each(|(path, render)| {
            File::create(path)
                .and_then(|mut file| file.write_all(render(comparison).as_bytes()))
                .with_context(|| shown(path))
        })
    }
}
