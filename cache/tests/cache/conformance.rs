//! The cache keeps the promises of `Files`, whatever its size.

use loris_cache::CacheOptions;
use loris_interface::Transactions;
use loris_interface::conformance::{MemoryFiles, run, run_random};

use crate::rig::{MIB, Rig};

#[test]
fn a_roomy_cache_conforms() {
    run(&|| Rig::new(64 * MIB).cache);
}

#[test]
fn the_smallest_cache_conforms() {
    run(&|| Rig::new(0).cache);
}

#[test]
fn a_bypassed_cache_conforms() {
    let mut options = CacheOptions::new(MIB);
    options.bypass_data = true;
    run(&|| Rig::on(MemoryFiles::new(), options.clone()).cache);
}

#[test]
fn random_runs_match_the_reference_and_give_back_all_room() {
    for seed in 100..140 {
        let rig = Rig::new(if seed % 2 == 0 { MIB } else { 16 * MIB });
        run_random(&*rig, seed, 500);
        rig.sync_all().unwrap();
        assert_eq!(rig.store.reserved_bytes(), 0, "seed {seed}");
        rig.drop_clean();
        assert_eq!(rig.stats().used_bytes, 0, "seed {seed}");
    }
}
