//! The views of a comparison, on made-up runs whose figures are known.

#![allow(clippy::unwrap_used, reason = "these are tests, helpers included")]

mod browser;
mod text;

use loris_harness::{Comparison, Finding, Run, Sample};

/// Does harm in a terminal, a spreadsheet or a page unless it is escaped.
const HOSTILE: &str = "=1+1\"><img src=x onerror=alert(1)></title></svg>\x1b[2J;@SUM(A1)";

fn run(workload: &str, policy: &str, ssd_share: f64, seed: u64, ops_per_s: f64) -> Run {
    let mut run = Run::default();
    (run.workload, run.policy, run.seed) = (workload.into(), policy.into(), seed);
    run.working_set_bytes = (400 + seed) << 20;
    (run.ssd_share, run.ssd_bytes) = (ssd_share, (run.working_set_bytes as f64 * ssd_share) as u64);
    (run.requests, run.measured_requests, run.ops_per_s) = (12_000, 10_000, ops_per_s);
    run.mean_latency_us = 1e6 / ops_per_s;
    [run.p50_latency_us, run.p90_latency_us, run.p99_latency_us, run.p999_latency_us] =
        [0.5, 2.0, 8.0, 20.0].map(|factor| factor * run.mean_latency_us);
    (run.ssd_hit_ratio, run.hdd_busy_s) = (1.0 - 100.0 / ops_per_s.max(100.0), 1e4 / ops_per_s);
    (run.ssd_written_bytes, run.moved_bytes) = ((ops_per_s * 1e6) as u64, 20 << 20);
    for step in 1..=20 {
        let mut sample = Sample::default();
        (sample.time_s, sample.warm_up, sample.moved_bytes) = (step as f64, step < 5, step << 20);
        sample.ssd_hit_ratio = (step != 7).then_some(run.ssd_hit_ratio * step as f64 / 20.0);
        run.series.push(sample);
    }
    run
}

fn comparison(runs: impl IntoIterator<Item = Run>) -> Comparison {
    let mut comparison = Comparison::default();
    comparison.runs.extend(runs);
    comparison
}

/// Two workloads at three sizes and two seeds, under the bounds and twenty policies that lie close.
fn crowded() -> Comparison {
    let mut runs = Vec::new();
    for workload in ["mail", HOSTILE] {
        for share in [0.25, 0.5, 0.75] {
            let hybrids =
                (1..20).map(|n| (format!("cold-dst:interval={n}s"), 90.0 + share * f64::from(n * n)));
            let others = [("hdd-only", 100.0), ("ssd-only", 30_000.0), (HOSTILE, 200.0)];
            for (policy, ops) in hybrids.chain(others.map(|(policy, ops)| (policy.to_owned(), ops))) {
                runs.extend(
                    [1, 2].map(|seed| run(workload, &policy, share, seed, ops * (0.85 + seed as f64 / 10.0))),
                );
            }
        }
    }
    let mut comparison = comparison(runs);
    let mut finding = Finding::default();
    (finding.paper, finding.claim, finding.evidence) = (HOSTILE.into(), HOSTILE.into(), vec![HOSTILE.into()]);
    (comparison.notes, comparison.findings) = (vec![HOSTILE.into()], vec![finding]);
    comparison
}
