//! A synthetic workload, as its TOML file states it.

use serde::Deserialize;

use crate::document::Sizes;

const SETS_MAX: usize = 64;
const ACTIONS_MAX: usize = 256;
const CLIENTS_MAX: usize = 1024;
pub(super) const FILES_MAX: u64 = 10_000_000;
const REQUESTS_MAX: u64 = 100_000_000;
const FILE_BYTES_MAX: u64 = 1 << 40;
const WEIGHT_MAX: u32 = 1_000_000;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Description {
    pub(super) name: Option<String>,
    #[serde(default = "one")]
    pub(super) clients: usize,
    #[serde(default)]
    pub(super) warm_up: u64,
    pub(super) requests: u64,
    /// Requests a second, in place of as many as the clients can make.
    pub(super) rate: Option<f64>,
    #[serde(default)]
    pub(super) bypass_cache: bool,
    #[serde(rename = "set")]
    pub(super) sets: Vec<Set>,
    #[serde(rename = "action")]
    pub(super) actions: Vec<Action>,
}

/// Files of a kind. Sets are made one after another, in the order given.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Set {
    pub(super) name: String,
    pub(super) files: u64,
    pub(super) size: Option<Sizes>,
    pub(super) mean_size: Option<Sizes>,
    #[serde(default)]
    pub(super) directories: u64,
    #[serde(default)]
    pub(super) volume: u8,
    pub(super) type_aware_policy: Option<String>,
    #[serde(default)]
    pub(super) scale: Scaled,
}

/// What `--scale` changes in a set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Scaled {
    #[default]
    Files,
    Size,
}

/// One kind of request. Actions take turns, each as often as its weight says.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Action {
    #[serde(rename = "do")]
    pub(super) verb: Verb,
    pub(super) set: String,
    #[serde(default = "one")]
    pub(super) weight: u32,
    pub(super) size: Option<Sizes>,
    #[serde(default)]
    pub(super) sync: bool,
    /// The exponent of a Zipf distribution over the files, or over the clusters in them.
    #[serde(default)]
    pub(super) skew: f64,
    /// The share of the files, or clusters, that is ever chosen.
    #[serde(default = "one")]
    pub(super) hot: f64,
    pub(super) cluster: Option<Sizes>,
    /// Requests between the starts of two scans, or between two moves of the hot spot.
    pub(super) every: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Verb {
    Read,
    Write,
    Append,
    Create,
    Delete,
    Stat,
    Scan,
}

fn one<T: From<u8>>() -> T {
    1.into()
}

fn within<T: PartialOrd + std::fmt::Display>(key: &str, value: T, least: T, most: T) -> Result<(), String> {
    if least <= value && value <= most {
        return Ok(());
    }
    Err(format!("{key} is {value}: it must be from {least} to {most}"))
}

fn single(key: &str, sizes: Option<Sizes>) -> Result<(), String> {
    match sizes {
        Some(Sizes { least, most }) if least != most => Err(format!("{key} is one size, not a range")),
        Some(Sizes { most, .. }) => within(key, most, 1, FILE_BYTES_MAX),
        None => Ok(()),
    }
}

fn times(count: u64, factor: f64) -> u64 {
    ((count as f64 * factor).round() as u64).max(count.min(1))
}

impl Description {
    /// The place of the set that `action` works on.
    pub(super) fn set_of(&self, action: &Action) -> Option<usize> {
        self.sets.iter().position(|set| set.name == action.set)
    }

    /// Multiplies the data and the length of the run by `factor`.
    pub(super) fn scale(&mut self, factor: f64) {
        self.lengthen(factor);
        for action in &mut self.actions {
            action.every = action.every.map(|every| times(every, factor));
        }
        for set in &mut self.sets {
            if set.scale == Scaled::Files {
                (set.files, set.directories) = (times(set.files, factor), times(set.directories, factor));
                continue;
            }
            for sizes in [&mut set.size, &mut set.mean_size].into_iter().flatten() {
                *sizes = Sizes { least: times(sizes.least, factor), most: times(sizes.most, factor) };
            }
        }
    }

    pub(super) fn lengthen(&mut self, factor: f64) {
        (self.warm_up, self.requests) = (times(self.warm_up, factor), times(self.requests, factor));
    }

    pub(super) fn check(&self) -> Result<(), String> {
        if self.name.as_ref().is_some_and(|name| name.trim().is_empty() || name.len() > 100) {
            return Err("name must have 1 to 100 bytes".into());
        }
        within("clients", self.clients, 1, CLIENTS_MAX)?;
        within("warm_up", self.warm_up, 0, REQUESTS_MAX)?;
        within("requests", self.requests, 1, REQUESTS_MAX)?;
        within("rate", self.rate.unwrap_or(1.0), 1.0, 1e9)?;
        within("the number of sets", self.sets.len(), 1, SETS_MAX)?;
        within("the number of actions", self.actions.len(), 1, ACTIONS_MAX)?;
        for (place, set) in self.sets.iter().enumerate() {
            set.check().map_err(|fault| format!("set {:?}: {fault}", set.name))?;
            if self.sets[..place].iter().any(|earlier| earlier.name == set.name) {
                return Err(format!("two sets are named {:?}", set.name));
            }
        }
        within("the number of files", self.sets.iter().map(|set| set.files).sum(), 1, FILES_MAX)?;
        for (number, action) in (1..).zip(&self.actions) {
            if self.set_of(action).is_none() {
                return Err(format!("action {number}: no set is named {:?}", action.set));
            }
            action.check().map_err(|fault| format!("action {number}: {fault}"))?;
        }
        if self.actions.iter().all(|action| action.verb == Verb::Scan && action.every.is_some()) {
            return Err("nothing happens between the scans: add an action, or remove every".into());
        }
        Ok(())
    }
}

impl Set {
    fn check(&self) -> Result<(), String> {
        within("files", self.files, 1, FILES_MAX)?;
        within("directories", self.directories, 0, self.files)?;
        single("mean_size", self.mean_size)?;
        match (self.size, self.mean_size) {
            (Some(size), None) => within("size", size.most, 0, FILE_BYTES_MAX),
            (None, Some(_)) => Ok(()),
            _ => Err("give either size or mean_size".into()),
        }
    }
}

impl Action {
    fn check(&self) -> Result<(), String> {
        use Verb::*;
        within("weight", self.weight, 1, WEIGHT_MAX)?;
        within("skew", self.skew, 0.0, 10.0)?;
        within("hot", self.hot, 0.000_001, 1.0)?;
        within("every", self.every.unwrap_or(1), 1, REQUESTS_MAX)?;
        single("cluster", self.cluster)?;
        if let Some(size) = self.size {
            within("size", size.least, 1, FILE_BYTES_MAX)?;
            within("size", size.most, 1, FILE_BYTES_MAX)?;
        }
        let chooses = !matches!(self.verb, Create | Scan);
        let uneven = self.skew > 0.0 || self.hot < 1.0;
        let ranged = matches!(self.verb, Read | Write) && self.size.is_some();
        let faults = [
            (self.verb == Append && self.size.is_none(), "an append needs a size"),
            (self.size.is_some() && matches!(self.verb, Create | Delete | Stat), "this action takes no size"),
            (self.sync && !matches!(self.verb, Write | Append), "only a write or an append takes sync"),
            (uneven && !chooses, "this action chooses no file, so it takes neither skew nor hot"),
            (self.cluster.is_some() && !ranged, "cluster is for a read or a write with a size"),
            (self.every.is_some() && !uneven && self.verb != Scan, "every needs a scan, or skew or hot"),
        ];
        faults.into_iter().find(|(found, _)| *found).map_or(Ok(()), |(_, fault)| Err(fault.into()))
    }
}
