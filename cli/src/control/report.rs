//! The results of requests. Commands print these as their JSON, so fields are only ever added.

use std::collections::BTreeSet;

use loris_cache::CacheStats;
use loris_interface::FileId;
use loris_logical::{Location, ScrubReport, Status, VolumeStatus};
use serde::{Deserialize, Serialize};

/// A pool's condition in one word. The numbers are the exit statuses of `loris status`, which
/// monitoring systems read as OK, warning and critical.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Health {
    Healthy = 0,
    /// It needs attention, but no data is known to be lost.
    Degraded = 1,
    /// Data cannot be read, or the pool has stopped taking changes.
    Damaged = 2,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PoolReport {
    pub(crate) health: Health,
    /// Why it is not healthy.
    pub(crate) concerns: Vec<String>,
    pub(crate) mount_point: String,
    pub(crate) uptime_s: f64,
    /// The share of reads since the mount that the fastest tier served alone.
    pub(crate) hit_ratio: Option<f64>,
    pub(crate) quiet_hours: bool,
    /// Where Prometheus metrics are served.
    pub(crate) metrics: Option<String>,
    pub(crate) damaged_paths: Vec<String>,
    /// The files with data that cannot be read, if they were looked for.
    pub(crate) lost: Option<Lost>,
    /// The files with less redundancy than is set for them.
    #[serde(default)]
    pub(crate) under_protected: Listed,
    pub(crate) hottest: Vec<HotFile>,
    pub(crate) cache: CacheStats,
    #[serde(flatten)]
    pub(crate) status: Status,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Lost {
    pub(crate) files: u64,
    pub(crate) bytes: u64,
    /// As many as were asked for.
    pub(crate) paths: Vec<String>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub(crate) paths: Vec<String>,
    /// There may be more.
    pub(crate) is_cut_short: bool,
}

/// Some of the files that are not as safe as they should be.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Affected {
    pub(crate) lost: Vec<String>,
    pub(crate) under_protected: Vec<String>,
    /// The last of them, if there may be more.
    pub(crate) last: Option<FileId>,
}

/// `paths`, and those of `more` that are not among them.
pub(crate) fn merged(mut paths: Vec<String>, more: &[String]) -> Vec<String> {
    let known: BTreeSet<_> = paths.iter().cloned().collect();
    paths.extend(more.iter().filter(|path| !known.contains(*path)).cloned());
    paths
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct HotFile {
    pub(crate) path: String,
    /// Its recent requests.
    pub(crate) requests: u64,
    /// The tiers that hold some of it.
    pub(crate) tiers: Vec<String>,
}

/// Where a file or a tree is.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Whereabouts {
    pub(crate) files: u64,
    /// The pool's tiers, fastest first.
    pub(crate) tiers: Vec<String>,
    #[serde(flatten)]
    pub(crate) location: Location,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Moved {
    pub(crate) files: u64,
    pub(crate) copied_bytes: u64,
    /// The files that stayed, being pinned to another tier.
    pub(crate) pinned_files: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct VolumeReport {
    pub(crate) path: String,
    pub(crate) policy: String,
    #[serde(flatten)]
    pub(crate) status: VolumeStatus,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct DeviceChange {
    /// The id of the device that joined, or else of the one that left.
    pub(crate) device: String,
    pub(crate) warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Scrubbed {
    /// That of the pool afterwards.
    #[serde(default)]
    pub(crate) health: Option<Health>,
    /// Why it is not healthy.
    #[serde(default)]
    pub(crate) concerns: Vec<String>,
    pub(crate) damaged_paths: Vec<String>,
    #[serde(flatten)]
    pub(crate) report: ScrubReport,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Recorded {
    pub(crate) requests: u64,
    /// Requests that came faster than the file took them.
    pub(crate) dropped: u64,
}
