//! Every collector with every architecture: does the ranking of architectures depend on the collector?

use super::lookup::{Case, cases};
use super::{Bench, Check, OURS, finding};
use crate::{Comparison, Result};

const ARCHITECTURES: [&str; 3] = ["hot-dst", "cold-dst", "cache"];
const WORKLOADS: [&str; 4] = ["mail", "web", "web-zipf", "backup-scan"];
/// Architectures closer than this are level, and their order means nothing.
const LEVEL: f64 = 1.05;

fn spec(architecture: &str, collector: &str) -> String {
    format!("{architecture}:collector={collector}")
}

pub(super) fn run(bench: &Bench<'_>) -> Result<Comparison> {
    let pairs =
        |collector: &&str| ARCHITECTURES.iter().all(|it| bench.registry.check(&spec(it, collector)).is_ok());
    let collectors: Vec<_> = bench.registry.collectors().map(|info| info.name).filter(pairs).collect();
    let mut policies = vec!["hdd-only".to_owned()];
    policies
        .extend(ARCHITECTURES.iter().flat_map(|it| collectors.iter().map(|collector| spec(it, collector))));
    let mut comparison = bench.run(&[bench.matrix(bench.workloads_or(WORKLOADS)?, &policies, &[0.25])])?;
    comparison.findings = vec![finding(
        OURS,
        "No architecture is more than 5% ahead of another with one collector and as far behind it with another.",
        cases(&comparison.runs).iter().map(|case| same_order(case, &collectors)),
    )];
    Ok(comparison)
}

fn same_order(case: &Case<'_>, collectors: &[&str]) -> Check {
    let lead = |one: &str, other: &str| {
        let leads =
            collectors.iter().map(|it| (case.speed(&spec(one, it)) / case.speed(&spec(other, it)), it));
        leads.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|(lead, _)| *lead > LEVEL)
    };
    let mut reversals = Vec::new();
    for (place, one) in ARCHITECTURES.iter().enumerate() {
        for other in &ARCHITECTURES[..place] {
            if let Some(((ahead, with), (behind, but))) = lead(one, other).zip(lead(other, one)) {
                reversals.push(format!(
                    "{one} is {ahead:.2}x {other} with {with}, and {:.2}x with {but}",
                    1.0 / behind
                ));
            }
        }
    }
    let figures = if reversals.is_empty() { "no order is reversed".into() } else { reversals.join("; ") };
    Check { holds: reversals.is_empty(), figures: format!("{}: {figures}", case.name()) }
}
