//! Statistics stay within their budget, however many files and chunks there are.

use crate::flood::{peak_bytes, specs};

#[test]
fn statistics_for_many_times_what_fits_stay_within_the_budget() {
    for spec in specs() {
        let bytes = peak_bytes(&spec, 2 << 20, 70_000);
        assert!((256 << 10..=2 << 20).contains(&bytes), "{spec} took {bytes} bytes");
    }
}
