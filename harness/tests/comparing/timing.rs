//! What a run is charged for.

use std::time::Duration;

use loris_harness::Result;
use loris_harness::workload::{FileKey, FileSet, Operation, Plan, Request, Requests, Workload};

use crate::{HOT_FIFTH, described, matrix, runs};

#[test]
fn writes_that_fit_in_the_cache_are_paid_for_at_the_end() {
    let toml =
        "requests = 32\n[[set]]\nname = 'a'\nfiles = 1\nsize = '256K'\n[[action]]\ndo = 'create'\nset = 'a'";
    let mut matrix = matrix(described(toml), &["hdd-only"]);
    matrix.cache_bytes = 256 << 20;
    let [run] = runs(&matrix);
    assert!(run.duration_s > 32.0 * 262_144.0 / 126e6, "{run:?}");
    assert!(run.p50_latency_us < 1000.0, "{run:?}");
}

#[test]
fn a_paced_run_keeps_its_pace_and_counts_the_wait_when_it_cannot() {
    let paced = |rate| {
        let [run] = runs(&matrix(described(&format!("rate = {rate}\n{HOT_FIFTH}")), &["hdd-only"]));
        run
    };
    let (gentle, hopeless) = (paced(20), paced(100_000));
    assert!((gentle.ops_per_s - 20.0).abs() < 0.2 && gentle.p99_latency_us < 30_000.0, "{gentle:?}");
    assert!(hopeless.ops_per_s < 1000.0 && hopeless.p50_latency_us > 1e6, "{hopeless:?}");
}

/// A megabyte at each end of a 2 TB disk, read an hour apart.
struct FarApart;

const FILE: FileKey = FileKey { set: 0, index: 0 };
const OFFSETS: [u64; 2] = [0, 2_000_000_000_000];

impl Workload for FarApart {
    fn name(&self) -> &str {
        "far apart"
    }

    fn plan(&self, _seed: u64) -> Result<Plan> {
        let mut plan = Plan::default();
        plan.sets = vec![FileSet::default()];
        (plan.clients, plan.requests, plan.files, plan.working_set_bytes) = (1, 2, 1, 2 << 20);
        plan.bypass_cache = true;
        Ok(plan)
    }

    fn set_up(&self, _seed: u64) -> Result<Requests<'_>> {
        let writes = OFFSETS.map(|offset| Operation::Write { offset, bytes: 1 << 20, sync: false });
        let all = [Operation::Create { bytes: 0 }].into_iter().chain(writes);
        Ok(Box::new(all.map(|operation| Ok(Request::new(FILE, operation)))))
    }

    fn requests(&self, _seed: u64) -> Result<Requests<'_>> {
        Ok(Box::new((0..).zip(OFFSETS).map(|(hours, offset)| {
            let read = Request::new(FILE, Operation::Read { offset, bytes: 1 << 20 });
            Ok(read.at(Duration::from_secs(hours * 3600)))
        })))
    }
}

#[test]
fn neither_a_huge_address_range_nor_a_long_pause_costs_anything() {
    let [run] = runs(&matrix(std::sync::Arc::new(FarApart), &["hot-dst"]));
    assert!((3600.0..3601.0).contains(&run.duration_s), "{run:?}");
    assert!((8_000.0..40_000.0).contains(&run.mean_latency_us), "{run:?}");
}
