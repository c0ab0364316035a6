//! Fixed comparisons that end in a verdict: the papers' experiments, and studies of our own.

mod ageing;
mod auto;
mod collectors;
mod drain;
mod lookup;
mod rivals;
mod stripe;
mod tiering;

use std::sync::Arc;

use loris_logical::plugin::Registry;

use crate::workload::{Synthetic, Workload};
use crate::{Comparison, Error, Finding, Matrix, OnProgress, Result, SsdSize, document, scale};

/// The paper that findings about Loris itself are filed under.
const OURS: &str = "our targets";

/// A comparison with a question to answer.
#[derive(Clone, Copy, Debug)]
pub struct Experiment {
    name: &'static str,
    scale: f64,
    /// Whether it can be run on the user's workloads and SSD sizes.
    open: bool,
    run: fn(&Bench<'_>) -> Result<Comparison>,
}

const fn fixed(name: &'static str, scale: f64, run: fn(&Bench<'_>) -> Result<Comparison>) -> Experiment {
    Experiment { name, scale, open: false, run }
}

const PAPERS: [Experiment; 5] = [
    fixed("loris", 0.125, tiering::run),
    fixed("hystor", 0.125, rivals::hystor),
    fixed("hro", 0.1, rivals::hro),
    fixed("measured", 0.1, rivals::measured),
    fixed("pass", 0.125, rivals::pass),
];

const STUDIES: [Experiment; 5] = [
    Experiment { open: true, ..fixed("auto", scale::DEFAULT, auto::run) },
    Experiment { open: true, ..fixed("collectors", scale::DEFAULT, collectors::run) },
    fixed("stripe", 1.0, stripe::run),
    fixed("ageing", 0.1, ageing::run),
    fixed("drain", 1.0, drain::run),
];

/// What may be varied in an experiment.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Conditions {
    /// In place of the experiment's own scale.
    pub scale: Option<f64>,
    /// In place of seed 1. Findings go by the mean over them.
    pub seeds: Vec<u64>,
    /// In place of all cores.
    pub jobs: Option<usize>,
    /// In place of a study's own, for `auto` and `collectors`. They are not scaled.
    pub workloads: Vec<Arc<dyn Workload>>,
    /// Likewise.
    pub ssd_sizes: Vec<SsdSize>,
}

impl Experiment {
    /// The experiment of a paper: `loris`, `hystor`, `hro`, `measured` or `pass`.
    pub fn paper(name: &str) -> Result<Self> {
        Self::find("paper", name, &PAPERS)
    }

    /// One of ours: `auto`, `collectors`, `stripe`, `ageing` or `drain`.
    pub fn study(name: &str) -> Result<Self> {
        Self::find("study", name, &STUDIES)
    }

    fn find(what: &str, name: &str, among: &[Self]) -> Result<Self> {
        let names: Vec<_> = among.iter().map(|experiment| experiment.name).collect();
        among.iter().find(|it| it.name == name).copied().ok_or_else(|| document::unknown(what, name, &names))
    }

    /// Runs it, and holds its claims against the figures.
    pub fn run(
        &self,
        conditions: &Conditions,
        registry: &Registry,
        on_progress: OnProgress<'_>,
    ) -> Result<Comparison> {
        if !self.open && (!conditions.workloads.is_empty() || !conditions.ssd_sizes.is_empty()) {
            return Err(Error::Invalid(format!(
                "{} has its own workloads and SSD sizes: leave them out",
                self.name
            )));
        }
        let scale = scale::check("scale", conditions.scale.unwrap_or(self.scale))?;
        let mut comparison = (self.run)(&Bench { conditions, scale, registry, on_progress })?;
        comparison.notes.extend(scale::note(scale));
        Ok(comparison)
    }
}

/// What an experiment works with.
struct Bench<'a> {
    conditions: &'a Conditions,
    scale: f64,
    registry: &'a Registry,
    on_progress: OnProgress<'a>,
}

impl Bench<'_> {
    fn built_in(&self, name: &str) -> Result<Arc<dyn Workload>> {
        Ok(Arc::new(Synthetic::load(name)?.scaled(self.scale)?))
    }

    fn described(&self, toml: &str) -> Result<Arc<dyn Workload>> {
        Ok(Arc::new(Synthetic::parse("experiment", toml)?.scaled(self.scale)?))
    }

    /// The user's workloads, or else the built-in ones called `names`.
    fn workloads_or<'n>(&self, names: impl IntoIterator<Item = &'n str>) -> Result<Vec<Arc<dyn Workload>>> {
        if self.conditions.workloads.is_empty() {
            return names.into_iter().map(|name| self.built_in(name)).collect();
        }
        Ok(self.conditions.workloads.clone())
    }

    fn matrix(
        &self,
        workloads: Vec<Arc<dyn Workload>>,
        policies: &[impl AsRef<str>],
        shares: &[f64],
    ) -> Matrix {
        let Conditions { seeds, jobs, ssd_sizes, .. } = self.conditions;
        let mut matrix = Matrix::new(workloads);
        matrix.policies = policies.iter().map(|policy| policy.as_ref().to_owned()).collect();
        matrix.cache_bytes = scale::cache_bytes(self.scale);
        matrix.jobs = jobs.unwrap_or(matrix.jobs);
        matrix.ssd_sizes = shares.iter().copied().map(SsdSize::Share).collect();
        if !ssd_sizes.is_empty() {
            matrix.ssd_sizes.clone_from(ssd_sizes);
        }
        if !seeds.is_empty() {
            matrix.seeds.clone_from(seeds);
        }
        matrix
    }

    /// The seed of a study that is no matrix.
    fn only_seed(&self) -> Result<u64> {
        match self.conditions.seeds[..] {
            [] => Ok(1),
            [seed] => Ok(seed),
            _ => Err(Error::Invalid("this study takes one seed at a time".into())),
        }
    }

    /// Runs `matrices` in turn, as one comparison.
    fn run(&self, matrices: &[Matrix]) -> Result<Comparison> {
        let mut all = Comparison::default();
        for (done, matrix) in matrices.iter().enumerate() {
            let on_progress = |share| (self.on_progress)((done as f64 + share) / matrices.len() as f64);
            let Comparison { runs, mut notes, .. } = matrix.run(self.registry, &on_progress)?;
            notes.retain(|note| !all.notes.contains(note));
            all.runs.extend(runs);
            all.notes.extend(notes);
        }
        Ok(all)
    }
}

/// A claim that holds if all its checks do, each with its line of figures.
fn finding(paper: &str, claim: &str, checks: impl IntoIterator<Item = Check>) -> Finding {
    let checks: Vec<_> = checks.into_iter().collect();
    let mark = |check: &Check| format!("{} {}", if check.holds { "yes:" } else { "no: " }, check.figures);
    Finding {
        paper: paper.into(),
        claim: claim.into(),
        holds: checks.iter().all(|check| check.holds),
        evidence: checks.iter().map(mark).collect(),
    }
}

/// One part of a claim.
struct Check {
    holds: bool,
    figures: String,
}
