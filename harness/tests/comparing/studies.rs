//! The stack's targets that can be held in virtual time.

use loris_harness::{Conditions, Experiment};

fn holds(study: &str, scale: f64) {
    let mut conditions = Conditions::default();
    conditions.scale = Some(scale);
    let comparison =
        Experiment::study(study).unwrap().run(&conditions, &loris_plugins::registry(), &|_| ()).unwrap();
    let [finding] = &comparison.findings[..] else { panic!("{:?}", comparison.findings) };
    assert!(finding.holds && !finding.evidence.is_empty(), "{finding:#?}");
}

#[test]
fn a_stripe_over_three_hdds_reads_two_and_a_half_times_as_fast_as_one() {
    holds("stripe", 0.5);
}
