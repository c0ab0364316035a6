//! The main experiments of the other four papers, each on profiles of its drives.
//!
//! A gain counts as found again if ours is at least half of the paper's.

use super::lookup::{Case, cases, cases_of};
use super::{Bench, Check, finding};
use crate::{Comparison, Hardware, Matrix, Result};

macro_rules! workload {
    ($bench:expr, $name:literal) => {
        $bench.described(include_str!(concat!("../../workloads/experiments/", $name, ".toml")))?
    };
}

fn on(ssd: &str, hdd: &str, matrix: Matrix) -> Result<Matrix> {
    Ok(Matrix { hardware: Hardware::of(ssd, hdd)?, ..matrix })
}

/// Whether `policy` gains over `rival` at least half as much as in a paper that found `factor`.
fn gains(case: &Case<'_>, policy: &str, factor: f64, rival: &str) -> Check {
    let check = case.exceeds(policy, 1.0 + (factor - 1.0) / 2.0, rival);
    Check { figures: format!("{}; the paper has {factor:.2}x", check.figures), ..check }
}

pub(super) fn hystor(bench: &Bench<'_>) -> Result<Comparison> {
    let (without, with) = ("hystor:write-back=0%", "hystor:write-back=30%");
    let (small, large) = ("hystor:write-back=20%,chunk=4K", "hystor:write-back=20%,chunk=16K");
    let postmark =
        bench.matrix(vec![workload!(bench, "postmark")], &["hdd-only", without, with, "ssd-only"], &[0.8]);
    let email =
        bench.matrix(vec![workload!(bench, "email")], &["hdd-only", small, large, "ssd-only"], &[0.2, 0.4]);
    let mut comparison =
        bench.run(&[on("x25e", "cheetah15k", postmark)?, on("x25e", "cheetah15k", email)?])?;

    let lift = |case: Case<'_>| {
        let [before, after] =
            [without, with].map(|policy| 100.0 * case.mean(policy, |run| run.ssd_hit_ratio));
        let figures = format!("{}: hits rise from {before:.0}% to {after:.0}%", case.name());
        [
            Check { holds: after - before >= (91.0 - 79.0) / 2.0, figures },
            gains(&case, with, 34.0 / 24.0, without),
        ]
    };
    comparison.findings = vec![
        finding(
            "hystor",
            "On Postmark, a 30% write-back area lifts the hit ratio from 79% to 91% and cuts the time by 29%.",
            cases_of(&comparison.runs, &["postmark"]).flat_map(lift),
        ),
        finding(
            "hystor",
            "On mail, 4 KiB chunks beat 16 KiB ones.",
            cases_of(&comparison.runs, &["email"]).map(|case| case.beats(small, large)),
        ),
    ];
    comparison.notes.push("The paper's mail benchmark cannot be had: skewed 4 KiB requests stand in.".into());
    Ok(comparison)
}

pub(super) fn hro(bench: &Bench<'_>) -> Result<Comparison> {
    // The interval stands for the paper's day, and several pass in the warm-up.
    let [hro, frequency] =
        ["hro", "hro-frequency"].map(|name| format!("{name}:interval={}s", (80.0 * bench.scale).ceil()));
    let (hro, frequency) = (hro.as_str(), frequency.as_str());
    let matrix = bench.matrix(
        vec![workload!(bench, "office")],
        &["hdd-only", frequency, hro, "ssd-only"],
        &[0.02, 0.05],
    );
    let mut comparison = bench.run(&[on("agility", "wd7500aaks", matrix)?])?;
    let best = |factor, rival| {
        let gain = |case: &Case<'_>| case.speed(hro) / case.speed(rival);
        let case = cases(&comparison.runs).into_iter().max_by(|a, b| gain(a).total_cmp(&gain(b)));
        case.map(|case| gains(&case, hro, factor, rival))
    };
    comparison.findings = vec![
        finding("hro", "HRO gains up to 39% over the HDD alone.", best(1.39, "hdd-only")),
        finding("hro", "HRO gains up to 21% over placement by frequency alone.", best(1.21, frequency)),
    ];
    comparison.notes.push(
        "The paper's NFS traces cannot be had: a workload with the office trace's mix of requests stands in, and \
         the interval stands for a day."
            .into(),
    );
    Ok(comparison)
}

pub(super) fn measured(bench: &Bench<'_>) -> Result<Comparison> {
    let (stripe, measured) = ("stripe", "measured:allocation=striped");
    let matrix =
        bench.matrix(vec![workload!(bench, "sfs")], &["hdd-only", stripe, measured, "ssd-only"], &[1.2]);
    let mut comparison = bench.run(&[on("slow-flash", "sp2504c", matrix)?])?;
    let spared = |case: Case<'_>| {
        let [before, after] =
            [stripe, measured].map(|policy| case.mean(policy, |run| run.ssd_written_bytes as f64) / 1e6);
        let figures =
            format!("{}: {after:.0} MB written to flash, and {before:.0} MB by striping", case.name());
        Check { holds: after < before, figures }
    };
    comparison.findings = vec![
        finding(
            "measured",
            "With slow-writing flash, migration reaches 600 ops/s where striping reaches 426.",
            cases(&comparison.runs).iter().map(|case| gains(case, measured, 600.0 / 426.0, stripe)),
        ),
        finding(
            "measured",
            "Chunks that are written move to the disk.",
            cases(&comparison.runs).into_iter().map(spared),
        ),
    ];
    comparison
        .notes
        .push("SPECsfs cannot be had: small requests with its four writes to a read stand in.".into());
    Ok(comparison)
}

pub(super) fn pass(bench: &Bench<'_>) -> Result<Comparison> {
    let (synchronous, behind) = ("mirror-sync", "mirror-behind");
    let pass = format!("pass:window={}K", ((200 << 10) as f64 * bench.scale).ceil());
    let workloads = vec![workload!(bench, "iometer-50"), workload!(bench, "iometer-90")];
    // As large as the SSD of `ssd-only`, which is what PASS is held against.
    let matrix = bench.matrix(workloads, &["hdd-only", synchronous, behind, &pass, "ssd-only"], &[4.0]);
    let mut comparison = bench.run(&[on("x25e", "st3320418as", matrix)?])?;
    let cases = cases(&comparison.runs);
    comparison.findings = vec![
        finding(
            "pass",
            "PASS has 10 to 12 times the throughput of a synchronous mirror.",
            cases.iter().zip([10.0, 12.0]).map(|(case, factor)| gains(case, &pass, factor, synchronous)),
        ),
        finding(
            "pass",
            "PASS has 77% to 90% of the throughput of the SSD alone.",
            cases.iter().map(|case| case.exceeds(&pass, 0.77, "ssd-only")),
        ),
    ];
    Ok(comparison)
}
