//! Knowing the future pays.

use crate::{HOT_FIFTH, described, matrix, runs};

#[test]
fn the_oracle_finds_hits_where_there_is_no_locality() {
    let uniform = HOT_FIFTH.replace("hot = 0.2", "");
    let [cache, oracle] = runs(&matrix(described(&uniform), &["cache", "oracle"]));
    assert!(cache.ssd_hit_ratio < 0.3 && oracle.ssd_hit_ratio > 0.5, "{cache:?} {oracle:?}");
    assert_eq!((cache.of_oracle, oracle.of_oracle), (Some(cache.ops_per_s / oracle.ops_per_s), Some(1.0)));
    assert!(cache.of_oracle < Some(0.8), "{cache:?}");
}
