//! What SSD to buy for a trace.
//!
//! The trace is compared at several SSD sizes, [`Advice::new`] reads the answer off those runs, and
//! `wording` puts it into sentences and a chart.

#[cfg(test)]
mod tests;
mod wording;

use serde::Serialize;

use crate::replay::{Replay, Summary};
use crate::report::cases::{Case, HDD_ONLY, SSD_ONLY, groups, is_hybrid};
use crate::workload::Workload;
use crate::{Comparison, Error, Result};

/// The sizes that are tried unless others are asked for, as shares of the working set.
pub const SSD_SHARES: [f64; 6] = [0.05, 0.1, 0.25, 0.5, 0.75, 1.0];

/// Tried beside the default policy unless others are asked for: a write-back cache, and a tiering that
/// starts on the SSD. Both work on parts of files, since a traced disk is one file.
const RIVALS: [&str; 2] = ["cache-writeback", "cold-dst:chunk=64K"];

/// The curve has flattened where it saves this much of the most time that any size saves. Throughput
/// itself would not do: it leaps as the last misses go, however little time they took.
const FLAT_SHARE: f64 = 0.9;
/// A smaller gain is not worth a purchase.
const GAIN_MIN: f64 = 1.1;
/// The default policy is recommended unless another beats it by more than this.
const POLICY_MARGIN: f64 = 1.03;
const YEAR_S: f64 = 365.25 * 86_400.0;

/// The answer for one trace.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Advice {
    /// The trace's path.
    pub trace: String,
    /// Its counts.
    pub summary: Summary,
    /// How many of its requests were replayed.
    pub replayed_requests: u64,
    /// The data that those touch, in whole blocks.
    pub working_set_bytes: u64,
    /// The share of them that touch only data that was touched before.
    pub reuse_share: f64,
    /// Throughput on the HDD alone.
    pub hdd_only_ops_per_s: f64,
    /// The gain with everything on the SSD.
    pub ssd_only_gain: Option<f64>,
    /// The best result at each size, the smallest first.
    pub sizes: Vec<Choice>,
    /// The smallest size that saves 90% of the most time that any saves. None if no size gains 10%.
    pub recommended: Option<Choice>,
    /// Whether a larger size was tried than that, and found to add little.
    pub flattens: bool,
    /// Why the answer may mislead, a sentence each.
    pub cautions: Vec<String>,
    /// The conditions of the runs, a sentence each.
    pub notes: Vec<String>,
}

/// One SSD size under its best policy.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Choice {
    /// The SSD's room for file data.
    pub ssd_bytes: u64,
    /// That, over the working set.
    pub ssd_share: f64,
    /// The policy.
    pub policy: String,
    /// Its throughput.
    pub ops_per_s: f64,
    /// That, over the throughput of the HDD alone.
    pub gain: f64,
    /// The share of the HDD's time for the same work that it saves. Negative if it is slower.
    pub time_saved: f64,
    /// The share of requests that needed no HDD.
    pub ssd_hit_ratio: f64,
    /// What the SSD would be written in a year at the trace's own pace. None without times.
    pub ssd_written_bytes_per_year: Option<f64>,
    /// What it was written for each request after the warm-up.
    pub ssd_written_bytes_per_request: f64,
}

/// What to run for advice: the two bounds, and those `asked` for or else the usual few.
pub fn policies(asked: &[String]) -> Result<Vec<String>> {
    let mut policies: Vec<_> = match asked {
        [] => [loris_plugins::DEFAULT_POLICY].into_iter().chain(RIVALS).collect(),
        asked => asked.iter().map(String::as_str).collect(),
    };
    if !policies.iter().any(|policy| is_hybrid(policy)) {
        return Err(Error::Invalid(
            "advice needs a policy that can run a pool of both tiers, such as auto".into(),
        ));
    }
    policies.extend([HDD_ONLY, SSD_ONLY]);
    Ok(policies.into_iter().map(String::from).collect())
}

/// What the advice needs to know of a trace beside its runs.
struct Facts {
    summary: Summary,
    reuse_share: f64,
    /// The recorded time of the requests that were measured.
    measured_span_s: f64,
}

impl Advice {
    /// Reads the answer off `comparison`, which must have run `replay` flat out under `hdd-only`
    /// and at least one hybrid policy.
    pub fn new(replay: &Replay, comparison: &Comparison) -> Result<Self> {
        let facts = Facts {
            summary: replay.summary().clone(),
            reuse_share: replay.reuse_share(),
            measured_span_s: replay.measured_span()?.as_secs_f64(),
        };
        Self::from_facts(replay.name(), facts, comparison)
    }

    fn from_facts(trace: &str, facts: Facts, comparison: &Comparison) -> Result<Self> {
        let lacking = || {
            Error::Invalid(format!(
                "advice needs runs of {HDD_ONLY} and of a hybrid policy: add one with --policy"
            ))
        };
        let group =
            groups(comparison).into_iter().find(|group| group.workload == trace).ok_or_else(lacking)?;
        let sizes: Vec<_> = (group.cases.iter().map(|case| choice(case, facts.measured_span_s)))
            .collect::<Option<_>>()
            .ok_or_else(lacking)?;
        let most = sizes.iter().map(|size| size.gain).fold(0.0, f64::max);
        let knee = sizes
            .iter()
            .position(|size| most >= GAIN_MIN && size.time_saved >= FLAT_SHARE * (1.0 - 1.0 / most));
        let case = &group.cases[0];
        let mut advice = Self {
            trace: trace.to_owned(),
            summary: facts.summary,
            replayed_requests: case.first.requests,
            working_set_bytes: case.first.working_set_bytes,
            reuse_share: facts.reuse_share,
            hdd_only_ops_per_s: case.row(HDD_ONLY).ok_or_else(lacking)?.ops_per_s(),
            ssd_only_gain: case.row(SSD_ONLY).and_then(|row| case.gain(row)),
            recommended: knee.map(|index| sizes[index].clone()),
            flattens: knee.is_some_and(|index| index + 1 < sizes.len()),
            sizes,
            cautions: Vec::new(),
            notes: comparison.notes.clone(),
        };
        advice.cautions = advice.doubts();
        Ok(advice)
    }
}

fn choice(case: &Case<'_>, span_s: f64) -> Option<Choice> {
    let best = case.best()?;
    let default = case.row(loris_plugins::DEFAULT_POLICY);
    let row = default.filter(|row| row.ops_per_s() * POLICY_MARGIN >= best.ops_per_s()).unwrap_or(best);
    let written_bytes = row.mean(|run| run.ssd_written_bytes as f64);
    let gain = case.gain(row)?;
    Some(Choice {
        ssd_bytes: case.first.ssd_bytes,
        ssd_share: case.first.ssd_share,
        policy: row.policy.to_owned(),
        ops_per_s: row.ops_per_s(),
        gain,
        time_saved: 1.0 - 1.0 / gain,
        ssd_hit_ratio: row.mean(|run| run.ssd_hit_ratio),
        ssd_written_bytes_per_year: (span_s > 0.0).then(|| written_bytes / span_s * YEAR_S),
        ssd_written_bytes_per_request: written_bytes / row.mean(|run| run.measured_requests as f64).max(1.0),
    })
}
