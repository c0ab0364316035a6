//! Comparisons from end to end, at a small scale.
#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

mod bounds;
mod descriptions;
mod determinism;
mod oracle;
mod real_time;
mod refusals;
mod sharing;
mod studies;
mod timing;
mod workloads;

use std::sync::Arc;

use loris_harness::workload::{Synthetic, Workload};
use loris_harness::{Comparison, Matrix, Run};

/// Small files, a fifth of which get all the reads.
const HOT_FIFTH: &str = r#"
clients = 4
warm_up = 1500
requests = 1000

[[set]]
name = "files"
files = 1000
size = "16K"
directories = 10

[[action]]
do = "read"
set = "files"
hot = 0.2
"#;

fn described(toml: &str) -> Arc<dyn Workload> {
    Arc::new(Synthetic::parse("test", toml).unwrap())
}

fn matrix(workload: Arc<dyn Workload>, policies: &[&str]) -> Matrix {
    let mut matrix = Matrix::new(vec![workload]);
    matrix.policies = policies.iter().map(|&policy| policy.to_owned()).collect();
    matrix.cache_bytes = 1 << 20;
    matrix
}

fn compare(matrix: &Matrix) -> Comparison {
    matrix.run(&loris_plugins::registry(), &|_| ()).unwrap()
}

fn runs<const N: usize>(matrix: &Matrix) -> [Run; N] {
    compare(matrix).runs.try_into().unwrap()
}
