//! One line for each run.

use super::escape::cell;
use crate::{Comparison, Run};

type Column = (&'static str, fn(&Run) -> String);

macro_rules! figures {
    ($($field:ident),*) => { [$((stringify!($field), |run| run.$field.to_string())),*] };
}

const FIGURES: [Column; 18] = figures![
    ssd_share,
    ssd_bytes,
    working_set_bytes,
    seed,
    requests,
    measured_requests,
    duration_s,
    ops_per_s,
    mean_latency_us,
    p50_latency_us,
    p90_latency_us,
    p99_latency_us,
    p999_latency_us,
    max_latency_us,
    ssd_hit_ratio,
    ssd_written_bytes,
    hdd_busy_s,
    moved_bytes
];

/// The runs as CSV, under the names that they have in JSON. No cell can be taken for a formula.
pub fn csv(comparison: &Comparison) -> String {
    let text = |name: &str| match cell(name) {
        safe if safe.contains([',', ';', '"']) => format!("\"{}\"", safe.replace('"', "\"\"")),
        safe => safe,
    };
    let mut lines = format!("workload,policy,{},of_oracle\n", FIGURES.map(|column| column.0).join(","));
    for run in &comparison.runs {
        let figures = FIGURES.map(|column| column.1(run)).join(",");
        let of_oracle = run.of_oracle.map(|share| share.to_string()).unwrap_or_default();
        lines += &format!("{},{},{figures},{of_oracle}\n", text(&run.workload), text(&run.policy));
    }
    lines
}
