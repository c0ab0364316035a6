//! How much faster a stripe over three HDDs reads a large file than one HDD does.

use super::lookup::cases;
use super::{Bench, OURS, finding};
use crate::{Comparison, Error, Result, scale};

const ONE: &str = "one HDD";
const THREE: &str = "a stripe over three";

pub(super) fn run(bench: &Bench<'_>) -> Result<Comparison> {
    let stream = bench.described(include_str!("../../workloads/experiments/stream.toml"))?;
    let mut single = bench.matrix(vec![stream], &["hdd-only"], &[0.25]);
    // Read-ahead needs its usual room, however short the file is.
    single.cache_bytes = scale::cache_bytes(1.0);
    let mut striped = single.clone();
    striped.hardware.hdds = 3;
    striped.redundancy = "stripe".parse().map_err(Error::other)?;

    let mut comparison = bench.run(&[single, striped])?;
    let each = comparison.runs.len() / 2;
    for (place, run) in comparison.runs.iter_mut().enumerate() {
        run.policy = if place < each { ONE } else { THREE }.into();
    }
    let checks = cases(&comparison.runs).into_iter().map(|case| case.exceeds(THREE, 2.5, ONE));
    comparison.findings =
        vec![finding(OURS, "A stripe over three HDDs reads at least 2.5 times as fast as one.", checks)];
    comparison.notes.push("Each request reads 1 MiB.".into());
    Ok(comparison)
}
