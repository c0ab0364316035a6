//! Workloads that are described in TOML: the built-in ones and the user's.

use super::description::{Description, FILES_MAX, Verb};
use super::generator::Generator;
use super::{FileSet, Plan, Requests, Workload};
use crate::{Error, Result, document, scale};

macro_rules! built_in {
    ($($name:literal),*) => { &[$(($name, include_str!(concat!("../../workloads/", $name, ".toml")))),*] };
}

const BUILT_IN: &[(&str, &str)] =
    built_in!["mail", "file-server", "web", "web-zipf", "mixed", "database", "backup-scan", "shifting"];

/// Requests drawn at random from a description.
#[derive(Clone, Debug)]
pub struct Synthetic {
    name: String,
    description: Description,
}

impl Synthetic {
    /// The names of the built-in workloads.
    pub fn names() -> impl Iterator<Item = &'static str> {
        BUILT_IN.iter().map(|(name, _)| *name)
    }

    /// The built-in workload called `name`, or else the TOML file at that path, at its full size.
    pub fn load(name: &str) -> Result<Self> {
        Self::checked(name, document::load("workload", name, BUILT_IN)?)
    }

    /// The workload that `toml` describes, called `name` unless it names itself.
    pub fn parse(name: &str, toml: &str) -> Result<Self> {
        Self::checked(
            name,
            document::parse(toml).map_err(|reason| Error::File { path: name.into(), reason })?,
        )
    }

    fn checked(source: &str, description: Description) -> Result<Self> {
        description.check().map_err(|reason| Error::File { path: source.into(), reason })?;
        Ok(Self { name: description.name.clone().unwrap_or_else(|| document::stem(source)), description })
    }

    /// The same with `factor` times the data and the requests.
    pub fn scaled(self, factor: f64) -> Result<Self> {
        self.changed("scale", factor, Description::scale)
    }

    /// The same with `factor` times the requests.
    pub fn lengthened(self, factor: f64) -> Result<Self> {
        self.changed("length", factor, Description::lengthen)
    }

    fn changed(mut self, what: &str, factor: f64, change: fn(&mut Description, f64)) -> Result<Self> {
        change(&mut self.description, scale::check(what, factor)?);
        let refuse = |fault| Error::Invalid(format!("{:?} at a {what} of {factor}: {fault}", self.name));
        self.description.check().map_err(refuse)?;
        Ok(self)
    }

    /// For each set, whether its data is ever read or overwritten. A log that only grows is not
    /// part of the working set, nor are files that only take up room.
    fn sets_in_use(&self) -> Vec<bool> {
        let mut in_use = vec![false; self.description.sets.len()];
        let uses = self.description.actions.iter();
        let uses = uses.filter(|action| matches!(action.verb, Verb::Read | Verb::Write | Verb::Scan));
        uses.filter_map(|action| self.description.set_of(action)).for_each(|set| in_use[set] = true);
        if !in_use.contains(&true) {
            in_use.fill(true);
        }
        in_use
    }
}

impl Workload for Synthetic {
    fn name(&self) -> &str {
        &self.name
    }

    fn plan(&self, seed: u64) -> Result<Plan> {
        let Description { clients, warm_up, requests, bypass_cache, ref sets, .. } = self.description;
        let sets = sets.iter().map(|set| FileSet {
            directories: set.directories,
            volume: set.volume,
            type_aware_policy: set.type_aware_policy.clone(),
        });
        let mut plan = Plan {
            sets: sets.collect(),
            clients,
            requests: warm_up + requests,
            warm_up_requests: warm_up,
            bypass_cache,
            ..Plan::default()
        };
        let in_use = self.sets_in_use();
        let mut generator = Generator::new(&self.description, seed);
        loop {
            let (mut used, mut idle, mut files) = (0u64, 0u64, 0);
            for (population, in_use) in generator.populations.iter().zip(&in_use) {
                let sum = if *in_use { &mut used } else { &mut idle };
                *sum = sum.saturating_add(population.bytes);
                files += population.len();
            }
            plan.working_set_bytes = plan.working_set_bytes.max(used);
            plan.idle_bytes = plan.idle_bytes.max(idle);
            plan.files = plan.files.max(files);
            if files > FILES_MAX {
                return Err(Error::Invalid(format!(
                    "{:?} grows past the limit of {FILES_MAX} files",
                    self.name
                )));
            } else if generator.next().is_none() {
                return Ok(plan);
            }
        }
    }

    fn set_up(&self, seed: u64) -> Result<Requests<'_>> {
        Ok(Box::new(Generator::new(&self.description, seed).into_set_up().map(Ok)))
    }

    fn requests(&self, seed: u64) -> Result<Requests<'_>> {
        Ok(Box::new(Generator::new(&self.description, seed).map(Ok)))
    }
}
