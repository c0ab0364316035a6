//! What a comparison finds. Nothing here comes from a wall clock unless the run was in real time.

use serde::{Deserialize, Serialize};

/// Runs side by side.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Comparison {
    /// By workload, then SSD size, then policy, then seed, each in the order asked for. The bounds
    /// `hdd-only` and `ssd-only` are repeated at every size.
    pub runs: Vec<Run>,
    /// What a reader must know of the conditions, such as the drives and the scale: a sentence each.
    pub notes: Vec<String>,
    /// Published claims, held against these runs.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub findings: Vec<Finding>,
}

/// One workload under one policy, at one SSD size and seed. All but `requests` leaves out the
/// set-up and the warm-up.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Run {
    /// The workload's name.
    pub workload: String,
    /// The policy as it was typed, or the directory that stood in for one.
    pub policy: String,
    /// The SSD's room for file data, over the working set.
    pub ssd_share: f64,
    /// That room.
    pub ssd_bytes: u64,
    /// The data that the workload uses.
    pub working_set_bytes: u64,
    /// The seed of the workload, the devices and the policy.
    pub seed: u64,
    /// Requests served, the warm-up included.
    pub requests: u64,
    /// Requests served after the warm-up.
    pub measured_requests: u64,
    /// The time that those took, until all that they wrote was durable.
    pub duration_s: f64,
    /// `measured_requests` over `duration_s`.
    pub ops_per_s: f64,
    /// The mean time from a request's start, or from when it was due, to its end.
    pub mean_latency_us: f64,
    /// The median of that time.
    pub p50_latency_us: f64,
    /// Its 90th percentile.
    pub p90_latency_us: f64,
    /// Its 99th percentile.
    pub p99_latency_us: f64,
    /// Its 99.9th percentile.
    pub p999_latency_us: f64,
    /// Its maximum.
    pub max_latency_us: f64,
    /// Of the reads and writes of file data that got past the page cache, the share that needed no HDD.
    pub ssd_hit_ratio: f64,
    /// All that was written to the SSD: data, moves, metadata and log.
    pub ssd_written_bytes: u64,
    /// The time that the HDDs spent serving requests.
    pub hdd_busy_s: f64,
    /// What the mover copied, in either direction.
    pub moved_bytes: u64,
    /// `ops_per_s` over that of `oracle` in the same case, if it ran.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub of_oracle: Option<f64>,
    /// The course of the run, warm-up included, in at most about a hundred samples.
    pub series: Vec<Sample>,
}

/// One stretch of a run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sample {
    /// When the stretch ended, from the start of the warm-up.
    pub time_s: f64,
    /// Whether it is part of the warm-up.
    pub warm_up: bool,
    /// Requests a second within it.
    pub ops_per_s: f64,
    /// The hit ratio within it. `None` if nothing got past the page cache.
    pub ssd_hit_ratio: Option<f64>,
    /// What the mover has copied from the start of the warm-up to its end.
    pub moved_bytes: u64,
}

/// A paper's claim, and what became of it here.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    /// The paper's name, as `--paper` takes it.
    pub paper: String,
    /// The claim, with the paper's figure if it gives one.
    pub claim: String,
    /// Whether our runs agree.
    pub holds: bool,
    /// Our figures, a line each.
    pub evidence: Vec<String>,
}

/// `None` for no values.
pub(crate) fn geometric_mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0u32), |(sum, count), value| (sum + value.ln(), count + 1));
    (count > 0).then(|| (sum / f64::from(count)).exp())
}
