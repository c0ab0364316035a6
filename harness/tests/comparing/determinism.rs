//! One seed gives one result.

use std::sync::Arc;

use loris_harness::workload::Synthetic;

use crate::{compare, matrix};

#[test]
fn the_output_depends_on_the_seed_and_not_on_the_number_of_jobs() {
    let mixed = Synthetic::load("mixed").unwrap().scaled(0.005).unwrap();
    let mut matrix = matrix(Arc::new(mixed), &[loris_plugins::DEFAULT_POLICY, "type-aware", "oracle"]);
    matrix.seeds = vec![1, 2];
    let [alone, together] = [1, 4].map(|jobs| {
        matrix.jobs = jobs;
        compare(&matrix)
    });
    assert_eq!(serde_json::to_string(&alone).unwrap(), serde_json::to_string(&together).unwrap());
    assert_eq!(alone.runs.iter().map(|run| run.seed).collect::<Vec<_>>(), [1, 2, 1, 2, 1, 2]);
    assert_ne!(alone.runs[0].ops_per_s, alone.runs[1].ops_per_s);
}
