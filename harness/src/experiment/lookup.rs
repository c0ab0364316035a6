//! Finds figures among runs, and holds them against each other.

use super::Check;
use crate::Run;
use crate::matrix::distinct;

/// The runs of one workload at one SSD size.
#[derive(Clone, Copy)]
pub(super) struct Case<'a> {
    runs: &'a [Run],
    pub(super) workload: &'a str,
    pub(super) share: f64,
}

/// Every case among `runs`, in order.
pub(super) fn cases(runs: &[Run]) -> Vec<Case<'_>> {
    let keys: Vec<_> = runs.iter().map(|run| (run.workload.as_str(), run.ssd_share)).collect();
    distinct(&keys).into_iter().map(|&(workload, share)| Case { runs, workload, share }).collect()
}

/// Those of `workloads`.
pub(super) fn cases_of<'a>(runs: &'a [Run], workloads: &[&str]) -> impl Iterator<Item = Case<'a>> + use<'a> {
    let mut cases = cases(runs);
    cases.retain(|case| workloads.contains(&case.workload));
    cases.into_iter()
}

impl Case<'_> {
    pub(super) fn name(&self) -> String {
        format!("{} at {:.0}%", self.workload, self.share * 100.0)
    }

    /// The mean over the seeds. Not a number if the policy did not run, which fails every check.
    pub(super) fn mean(&self, policy: &str, figure: impl Fn(&Run) -> f64) -> f64 {
        let own =
            |run: &&Run| run.workload == self.workload && run.ssd_share == self.share && run.policy == policy;
        self.runs.iter().filter(own).map(figure).sum::<f64>() / self.runs.iter().filter(own).count() as f64
    }

    pub(super) fn speed(&self, policy: &str) -> f64 {
        self.mean(policy, |run| run.ops_per_s)
    }

    /// `policies`, the fastest first.
    pub(super) fn ranked<'p>(&self, policies: &[&'p str]) -> Vec<&'p str> {
        let mut ranked = policies.to_vec();
        ranked.sort_by(|a, b| self.speed(b).total_cmp(&self.speed(a)));
        ranked
    }

    pub(super) fn fastest<'p>(&self, policies: &[&'p str]) -> &'p str {
        self.ranked(policies).first().unwrap_or(&"")
    }

    pub(super) fn slowest<'p>(&self, policies: &[&'p str]) -> &'p str {
        self.ranked(policies).last().unwrap_or(&"")
    }

    pub(super) fn beats(&self, policy: &str, rival: &str) -> Check {
        self.exceeds(policy, 1.0, rival)
    }

    /// Whether `policy` has more than `factor` times the throughput of `rival`.
    pub(super) fn exceeds(&self, policy: &str, factor: f64, rival: &str) -> Check {
        let (ours, theirs) = (self.speed(policy), self.speed(rival));
        let figures =
            format!("{}: {policy} {ours:.0}, {rival} {theirs:.0} ops/s ({:.2}x)", self.name(), ours / theirs);
        Check { holds: ours > factor * theirs, figures }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_check_goes_by_the_mean_and_fails_for_a_policy_that_did_not_run() {
        let run = |policy: &str, ops_per_s| Run {
            workload: "web".into(),
            policy: policy.into(),
            ssd_share: 0.25,
            ops_per_s,
            ..Run::default()
        };
        let runs = [run("a", 100.0), run("a", 300.0), run("b", 160.0)];
        let case = cases(&runs)[0];
        assert_eq!(case.beats("a", "b").figures, "web at 25%: a 200, b 160 ops/s (1.25x)");
        assert!(
            case.beats("a", "b").holds && !case.beats("b", "a").holds && !case.exceeds("a", 1.3, "b").holds
        );
        assert!(!case.beats("a", "c").holds && !case.beats("c", "a").holds);
        assert_eq!((case.fastest(&["b", "a"]), case.slowest(&["b", "a"])), ("a", "b"));
    }
}
