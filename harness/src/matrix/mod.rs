//! Every workload under every policy, at every SSD size and seed.

mod case;
mod jobs;
mod notes;
mod settings;
mod window;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use loris_interface::format_size;
use loris_logical::Redundancy;
use loris_logical::plugin::{Registry, SpecError};

use self::case::{Case, Subject, Work};
pub use self::settings::{Hardware, RealDevices, SsdSize};
use crate::run::Rig;
use crate::scale::{self, CACHE_BYTES_MIN};
use crate::workload::{Plan, Workload};
use crate::{Comparison, Error, Result, Run, oracle};

/// A modelled device takes about 6 MiB of memory for each GiB, and all of it has to be hashed.
const DATA_BYTES_MAX: u64 = 512 << 30;
const FILES_MAX: u64 = 20_000_000;
const RUNS_MAX: usize = 10_000;

/// Is told how much of some long work is done, from 0 to 1.
pub type OnProgress<'a> = &'a (dyn Fn(f64) + Sync);

/// A comparison to run.
#[derive(Clone)]
#[non_exhaustive]
pub struct Matrix {
    /// Each with a name of its own.
    pub workloads: Vec<Arc<dyn Workload>>,
    /// Policy specifications, and the set-ups `type-aware` and `oracle`. `hdd-only` and `ssd-only`
    /// stand for pools that have no other device.
    pub policies: Vec<String>,
    /// Mounted directories to run in as well, in real time.
    pub directories: Vec<PathBuf>,
    /// By default a quarter of the working set.
    pub ssd_sizes: Vec<SsdSize>,
    /// By default 1.
    pub seeds: Vec<u64>,
    /// The modelled drives.
    pub hardware: Hardware,
    /// Devices to use in their place, in real time.
    pub real_devices: Option<RealDevices>,
    /// That of all the files.
    pub redundancy: Redundancy,
    /// The size of the page cache.
    pub cache_bytes: u64,
    /// How many runs in virtual time go on at once. It has no effect on their figures.
    pub jobs: usize,
}

/// A row of the result: a subject under a work, and the size that it is listed at.
struct Row<'a> {
    work: usize,
    subject: Subject<'a>,
    ssd: (f64, u64),
}

impl Matrix {
    /// The two bounds, the three architectures of the tiering paper and the default policy.
    pub fn new(workloads: Vec<Arc<dyn Workload>>) -> Self {
        let policies =
            ["hdd-only", "hot-dst", "cold-dst", "cache", loris_plugins::DEFAULT_POLICY, "ssd-only"];
        Self {
            workloads,
            policies: distinct(&policies).into_iter().map(|&policy| policy.to_owned()).collect(),
            directories: Vec::new(),
            ssd_sizes: vec![SsdSize::Share(0.25)],
            seeds: vec![1],
            hardware: Hardware::default(),
            real_devices: None,
            redundancy: Redundancy::Single,
            cache_bytes: scale::cache_bytes(1.0),
            jobs: std::thread::available_parallelism().map_or(1, usize::from),
        }
    }

    /// Runs it. In virtual time the result depends on nothing but the matrix and the registry.
    pub fn run(&self, registry: &Registry, on_progress: OnProgress<'_>) -> Result<Comparison> {
        self.check(registry)?;
        let seeds = distinct(&self.seeds);
        let pairs =
            self.workloads.iter().flat_map(|workload| seeds.iter().map(move |seed| (&**workload, **seed)));
        let works = jobs::each(&pairs.collect::<Vec<_>>(), self.jobs, |&(workload, seed)| {
            let plan = workload.plan(seed)?;
            check_plan(&plan).map_err(|fault| Error::Invalid(format!("{:?} {fault}", workload.name())))?;
            Ok(Work { workload, seed, plan })
        })?;

        // A bound is listed at every size, and run once.
        let rows = self.rows(&works, seeds.len());
        let keys: Vec<_> = rows.iter().map(|row| (row.work, row.subject)).collect();
        let (timed, modelled): (Vec<_>, Vec<_>) = distinct(&keys).into_iter().partition(|(_, subject)| {
            self.real_devices.is_some() || matches!(subject, Subject::Directory(_))
        });

        let units = |(work, _): &&(usize, _)| works[*work].plan.files + works[*work].plan.requests;
        let (done, total) = (AtomicU64::new(0), timed.iter().chain(&modelled).map(units).sum::<u64>());
        let advanced = |more| on_progress((done.fetch_add(more, Relaxed) + more) as f64 / total as f64);
        let run = |&&(work, subject): &&(usize, _)| {
            let run =
                Case { matrix: self, registry, work: &works[work], subject, advanced: &advanced }.run()?;
            Ok(((work, subject), run))
        };
        let mut finished = jobs::each(&timed, 1, run)?;
        finished.extend(jobs::each(&modelled, self.jobs, run)?);

        let figures =
            |work, subject| finished.iter().find(|(key, _)| *key == (work, subject)).map(|(_, run)| run);
        let runs = rows.iter().filter_map(|&Row { work, subject, ssd: (ssd_share, ssd_bytes) }| {
            let run = figures(work, subject)?.clone();
            let oracle = figures(work, Subject::new(oracle::NAME, ssd_bytes));
            let of_oracle =
                oracle.filter(|best| best.ops_per_s > 0.0).map(|best| run.ops_per_s / best.ops_per_s);
            Some(Run { ssd_share, ssd_bytes, of_oracle, ..run })
        });
        let runs: Vec<_> = runs.collect();
        Ok(Comparison { notes: notes::write(self, &works, &runs), runs, findings: Vec::new() })
    }

    fn rows(&self, works: &[Work<'_>], seeds: usize) -> Vec<Row<'_>> {
        let mut rows = Vec::new();
        for first in (0..works.len()).step_by(seeds) {
            for size in distinct(&self.ssd_sizes) {
                // The seeds of a workload share the first one's working set, and so its SSD.
                let ssd = size.of(works[first].plan.working_set_bytes);
                let policies = distinct(&self.policies).into_iter().map(|policy| Subject::new(policy, ssd.1));
                let directories =
                    distinct(&self.directories).into_iter().map(|path| Subject::Directory(path));
                for subject in policies.chain(directories) {
                    rows.extend((first..first + seeds).map(|work| Row { work, subject, ssd }));
                }
            }
        }
        rows
    }

    /// Refuses what [`Self::run`] would refuse at once.
    pub fn check(&self, registry: &Registry) -> Result<()> {
        let subjects = self.policies.len() + self.directories.len();
        let counts = [self.workloads.len(), subjects, self.ssd_sizes.len(), self.seeds.len()];
        let runs = counts.into_iter().fold(1, usize::saturating_mul);
        if !(1..=RUNS_MAX).contains(&runs) {
            return Err(Error::Invalid(format!(
                "a comparison has 1 to {RUNS_MAX} runs, and this one has {runs}"
            )));
        }
        for (place, workload) in self.workloads.iter().enumerate() {
            if self.workloads[..place].iter().any(|earlier| earlier.name() == workload.name()) {
                return Err(Error::Invalid(format!(
                    "two workloads are named {:?}: rename one",
                    workload.name()
                )));
            }
        }
        if self.cache_bytes < CACHE_BYTES_MIN {
            return Err(Error::Invalid(format!("the cache needs at least {}", format_size(CACHE_BYTES_MIN))));
        }
        if let Some(path) = self.directories.iter().find(|path| !path.is_dir()) {
            return Err(Error::File { path: path.clone(), reason: "it is not a directory".into() });
        }
        self.hardware.check()?;
        self.ssd_sizes.iter().try_for_each(|size| size.check().map(drop))?;
        self.policies.iter().try_for_each(|policy| check_policy(policy, registry))
    }
}

fn check_policy(policy: &str, registry: &Registry) -> Result<()> {
    let set_ups = [oracle::NAME, Rig::TYPE_AWARE];
    let name = policy.split(':').next().unwrap_or_default();
    let near = set_ups.into_iter().find(|set_up| strsim::damerau_levenshtein(set_up, name) <= 2);
    match (registry.check(policy), near) {
        _ if set_ups.contains(&policy) => Ok(()),
        _ if set_ups.contains(&name) => Err(Error::Invalid(format!("{name} takes no parameters"))),
        (Err(SpecError::UnknownPolicy { .. }), Some(near)) => {
            Err(Error::Invalid(format!("there is no policy named {name:?}: did you mean {near}?")))
        }
        (outcome, _) => outcome.map(drop).map_err(Error::other),
    }
}

fn check_plan(plan: &Plan) -> Result<(), String> {
    let data_bytes = plan.working_set_bytes.saturating_add(plan.idle_bytes);
    if data_bytes > DATA_BYTES_MAX {
        let (has, most) = (format_size(data_bytes), format_size(DATA_BYTES_MAX));
        return Err(format!(
            "stores {has}, and the limit is {most}: lower --scale, or for a trace --trace-requests"
        ));
    }
    if plan.files > FILES_MAX {
        return Err(format!("has {} files, and the limit is {FILES_MAX}: use a smaller scale", plan.files));
    }
    if plan.clients == 0 || plan.requests <= plan.warm_up_requests {
        return Err("has no client, or no request after its warm-up".into());
    }
    Ok(())
}

/// `items` in order, without repeats.
pub(crate) fn distinct<T: PartialEq>(items: &[T]) -> Vec<&T> {
    items
        .iter()
        .enumerate()
        .filter(|(place, item)| !items[..*place].contains(item))
        .map(|(_, item)| item)
        .collect()
}
