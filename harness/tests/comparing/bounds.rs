//! The bounds are what they say, and a hybrid lies between them.

use loris_harness::SsdSize;

use crate::{HOT_FIFTH, described, matrix, runs};

#[test]
fn the_bounds_use_one_kind_of_device_each() {
    let writes = format!("{HOT_FIFTH}\n[[action]]\ndo = 'write'\nset = 'files'\nsync = true");
    let [hdd, ssd] = runs(&matrix(described(&writes), &["hdd-only", "ssd-only"]));
    assert_eq!((hdd.ssd_written_bytes, hdd.ssd_hit_ratio, hdd.moved_bytes), (0, 0.0, 0));
    assert_eq!((ssd.hdd_busy_s, ssd.ssd_hit_ratio, ssd.moved_bytes), (0.0, 1.0, 0));
    assert!(hdd.hdd_busy_s > 0.95 * hdd.duration_s && hdd.hdd_busy_s < 1.01 * hdd.duration_s, "{hdd:?}");
    assert!(ssd.ssd_written_bytes >= 500 * 16384 && ssd.ops_per_s > 20.0 * hdd.ops_per_s, "{ssd:?}");
}

#[test]
fn a_cache_that_holds_the_hot_set_leaves_the_disk_behind() {
    let mut matrix = matrix(described(HOT_FIFTH), &["hdd-only", "cache", "ssd-only"]);
    matrix.ssd_sizes = vec![SsdSize::Share(0.5)];
    let [hdd, cache, ssd] = runs(&matrix);
    assert!(cache.ssd_hit_ratio > 0.95, "{cache:?}");
    assert!(5.0 * hdd.ops_per_s < cache.ops_per_s && cache.ops_per_s < 1.05 * ssd.ops_per_s, "{cache:?}");
    assert_eq!(
        (cache.requests, cache.measured_requests, cache.working_set_bytes),
        (2500, 1000, 1000 * 16384)
    );

    let (first, last) = (cache.series[0], cache.series[cache.series.len() - 1]);
    assert!(first.warm_up && first.ssd_hit_ratio < Some(0.5) && !last.warm_up, "{first:?} {last:?}");
    assert!((190 * 16384..=200 * 16384).contains(&last.moved_bytes), "{last:?}");
}

#[test]
fn the_ssd_holds_the_share_that_was_asked_for() {
    let uniform = HOT_FIFTH.replace("hot = 0.2", "").replace("16K", "64K").replace("1500", "0");
    let mut matrix = matrix(described(&uniform), &["cold-dst-plain"]);
    matrix.ssd_sizes = ["25%", "46.875M"].map(|size| size.parse().unwrap()).into();
    let [quarter, most] = runs(&matrix);
    assert_eq!((quarter.ssd_bytes, most.ssd_share), (250 * 65536, 0.75));
    for run in [quarter, most] {
        assert!((run.ssd_hit_ratio - run.ssd_share).abs() < 0.06, "{run:?}");
    }
}
