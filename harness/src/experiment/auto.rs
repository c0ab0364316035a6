//! `auto` against every other hybrid without redundancy, and all of them against the oracle.

use super::lookup::cases;
use super::{Bench, Check, OURS, finding};
use crate::outcome::geometric_mean;
use crate::workload::Synthetic;
use crate::{Comparison, Result, Run, oracle};

const AUTO: &str = "auto";
const RIVALS: [&str; 15] = [
    "hot-dst",
    "hot-dst-interval",
    "cold-dst-plain",
    "cold-dst",
    "cold-dst-cleaner",
    "cache",
    "cache-interval",
    "cache-read-only",
    "cache-through-all",
    "cache-writeback",
    "type-aware",
    "hystor",
    "hro",
    "measured",
    "stripe",
];

pub(super) fn run(bench: &Bench<'_>) -> Result<Comparison> {
    let policies = [&["hdd-only"], &RIVALS[..], &[AUTO, oracle::NAME, "ssd-only"]].concat();
    let matrix = bench.matrix(bench.workloads_or(Synthetic::names())?, &policies, &[0.25, 0.5, 0.75]);
    let mut comparison = bench.run(&[matrix])?;
    let cases = cases(&comparison.runs);

    let lead =
        |rival| geometric_mean(cases.iter().map(|case| case.speed(AUTO) / case.speed(rival))).unwrap_or(0.0);
    let closest = RIVALS.map(|rival| (lead(rival), rival)).into_iter().min_by(|a, b| a.0.total_cmp(&b.0));
    let written_mb = |policy| -> f64 {
        cases.iter().map(|case| case.mean(policy, |run: &Run| run.ssd_written_bytes as f64) / 1e6).sum()
    };
    let (ours, theirs) = (written_mb(AUTO), written_mb("cold-dst"));
    comparison.findings = vec![
        finding(
            OURS,
            "auto is never more than 5% behind the best other hybrid.",
            cases.iter().map(|case| case.exceeds(AUTO, 0.95, case.fastest(&RIVALS))),
        ),
        finding(
            OURS,
            "auto is never behind the HDD alone.",
            (cases.iter().map(|case| (case.speed(AUTO) / case.speed("hdd-only"), case)))
                .min_by(|a, b| a.0.total_cmp(&b.0))
                .map(|(_, case)| case.beats(AUTO, "hdd-only")),
        ),
        finding(
            OURS,
            "In geometric mean, auto has 1.3 times the throughput of the best single other hybrid.",
            closest.map(|(lead, rival)| Check { holds: lead >= 1.3, figures: format!("{lead:.2}x {rival}") }),
        ),
        finding(
            OURS,
            "auto writes no more to the SSD than cold-dst.",
            [Check {
                holds: ours <= theirs,
                figures: format!("{ours:.0} MB against {theirs:.0} MB, over all cases"),
            }],
        ),
    ];
    Ok(comparison)
}
