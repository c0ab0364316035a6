//! Runs, gathered by workload, SSD size and policy.

use super::figures;
use crate::{Comparison, Run};

pub(crate) const HDD_ONLY: &str = "hdd-only";
pub(crate) const SSD_ONLY: &str = "ssd-only";

pub(crate) fn is_bound(policy: &str) -> bool {
    policy == HDD_ONLY || policy == SSD_ONLY
}

/// Whether a user could choose `policy`: it is no bound, and does not know the future.
pub(crate) fn is_hybrid(policy: &str) -> bool {
    !is_bound(policy) && policy != "oracle"
}

/// A figure over the seeds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Spread {
    pub(crate) mean: f64,
    pub(crate) min: f64,
    pub(crate) max: f64,
}

/// One policy in one case: a run for each seed, and at least one.
pub(crate) struct Row<'a> {
    pub(crate) policy: &'a str,
    pub(crate) runs: Vec<&'a Run>,
}

impl Row<'_> {
    pub(crate) fn spread(&self, figure: impl Fn(&Run) -> f64) -> Spread {
        let values = || self.runs.iter().map(|run| figure(run));
        Spread {
            mean: values().sum::<f64>() / self.runs.len() as f64,
            min: values().fold(f64::INFINITY, f64::min),
            max: values().fold(f64::NEG_INFINITY, f64::max),
        }
    }

    pub(crate) fn mean(&self, figure: impl Fn(&Run) -> f64) -> f64 {
        self.spread(figure).mean
    }

    pub(crate) fn ops_per_s(&self) -> f64 {
        self.mean(|run| run.ops_per_s)
    }

    pub(crate) fn of_oracle(&self) -> Option<f64> {
        Some(self.mean(|run| run.of_oracle.unwrap_or(f64::NAN))).filter(|share| share.is_finite())
    }
}

/// One workload at one SSD size.
pub(crate) struct Case<'a> {
    /// Its first run, for what all have in common.
    pub(crate) first: &'a Run,
    /// The fastest first.
    pub(crate) rows: Vec<Row<'a>>,
}

impl<'a> Case<'a> {
    pub(crate) fn row(&self, policy: &str) -> Option<&Row<'a>> {
        self.rows.iter().find(|row| row.policy == policy)
    }

    /// The throughput of `row` over that of the HDD alone, if that ran.
    pub(crate) fn gain(&self, row: &Row<'_>) -> Option<f64> {
        Some(row.ops_per_s() / self.row(HDD_ONLY)?.ops_per_s()).filter(|gain| gain.is_finite())
    }

    /// The fastest hybrid.
    pub(crate) fn best(&self) -> Option<&Row<'a>> {
        self.rows.iter().find(|row| is_hybrid(row.policy))
    }

    pub(crate) fn seeds(&self) -> usize {
        self.rows.iter().map(|row| row.runs.len()).max().unwrap_or(0)
    }

    pub(crate) fn share(&self) -> String {
        figures::brief(&format!("{}%", figures::count(self.first.ssd_share * 100.0)))
    }

    pub(crate) fn describe(&self) -> String {
        let (ssd, all) = (
            figures::bytes(self.first.ssd_bytes as f64),
            figures::bytes(self.first.working_set_bytes as f64),
        );
        let size = match self.first.ssd_bytes {
            0 => format!("Working set of {all}"),
            _ => format!("SSD of {ssd}, {} of the {all} working set", self.share()),
        };
        let seeds =
            if self.seeds() > 1 { format!(", mean of {} seeds", self.seeds()) } else { String::new() };
        format!("{size}; {} requests{seeds}", figures::whole(self.first.requests))
    }
}

/// One workload at all its sizes, the smallest first.
pub(crate) struct Group<'a> {
    pub(crate) workload: &'a str,
    pub(crate) cases: Vec<Case<'a>>,
}

fn find_or_add<T>(items: &mut Vec<T>, is: impl Fn(&T) -> bool, new: impl FnOnce() -> T) -> &mut T {
    let index = items.iter().position(is).unwrap_or_else(|| {
        items.push(new());
        items.len() - 1
    });
    &mut items[index]
}

pub(crate) fn groups(comparison: &Comparison) -> Vec<Group<'_>> {
    let mut groups: Vec<Group<'_>> = Vec::new();
    for run in &comparison.runs {
        let workload = run.workload.as_str();
        let group =
            find_or_add(&mut groups, |it| it.workload == workload, || Group { workload, cases: Vec::new() });
        // The working set varies with the seed, so only the figure that was asked for stays the same.
        let same_size =
            |case: &Case<'_>| case.first.ssd_bytes == run.ssd_bytes && case.first.seed != run.seed;
        let index = group.cases.iter().position(|case| case.first.ssd_share == run.ssd_share);
        let case = match index {
            Some(index) => &mut group.cases[index],
            None => find_or_add(&mut group.cases, same_size, || Case { first: run, rows: Vec::new() }),
        };
        let policy = run.policy.as_str();
        find_or_add(&mut case.rows, |row| row.policy == policy, || Row { policy, runs: Vec::new() })
            .runs
            .push(run);
    }
    for group in &mut groups {
        group.cases.sort_by(|left, right| left.first.ssd_share.total_cmp(&right.first.ssd_share));
        for case in &mut group.cases {
            case.rows.sort_by(|left, right| right.ops_per_s().total_cmp(&left.ops_per_s()));
        }
    }
    groups
}

/// How a policy does over all the cases that it ran in.
pub(crate) struct Standing<'a> {
    pub(crate) policy: &'a str,
    pub(crate) cases: usize,
    /// The geometric mean of its gain over the HDD alone.
    pub(crate) gain: Option<f64>,
    /// The geometric mean of its throughput over that of each case's best.
    pub(crate) of_best: f64,
    /// The least of those.
    pub(crate) worst: f64,
}

/// The best first.
pub(crate) fn standings<'a>(groups: &[Group<'a>]) -> Vec<Standing<'a>> {
    let mut policies: Vec<(&str, Vec<_>)> = Vec::new();
    for case in groups.iter().flat_map(|group| &group.cases) {
        let best = case.best().unwrap_or(&case.rows[0]).ops_per_s();
        for row in &case.rows {
            let ratios = (row.ops_per_s() / best, case.gain(row));
            find_or_add(&mut policies, |it| it.0 == row.policy, || (row.policy, Vec::new())).1.push(ratios);
        }
    }
    let mut standings: Vec<_> = (policies.into_iter())
        .map(|(policy, ratios)| {
            let mean = |logarithms: f64| (logarithms / ratios.len() as f64).exp();
            Standing {
                policy,
                cases: ratios.len(),
                gain: ratios.iter().map(|it| it.1.map(f64::ln)).sum::<Option<f64>>().map(mean),
                of_best: mean(ratios.iter().map(|it| it.0.ln()).sum()),
                worst: ratios.iter().map(|it| it.0).fold(f64::INFINITY, f64::min),
            }
        })
        .collect();
    standings.sort_by(|left, right| right.of_best.total_cmp(&left.of_best));
    standings
}
