use std::time::Duration;

use loris_plugins::DEFAULT_POLICY;

use super::*;
use crate::Run;

/// The HDD does 100 requests a second, and `rival` so many at 10%, 20% and so on.
fn comparison(rival: &[f64], default_share: f64) -> Comparison {
    let mut comparison = Comparison::default();
    for (&ops, tenths) in rival.iter().zip(1u64..) {
        let policies = [
            (HDD_ONLY, 100.0),
            (SSD_ONLY, 5000.0),
            ("oracle", 4000.0),
            ("rival", ops),
            (DEFAULT_POLICY, ops * default_share),
        ];
        comparison.runs.extend(policies.map(|(policy, ops_per_s)| Run {
            workload: "trace".into(),
            policy: policy.into(),
            ssd_share: tenths as f64 / 10.0,
            ssd_bytes: tenths << 30,
            working_set_bytes: 10 << 30,
            requests: 200_000,
            measured_requests: 100_000,
            ssd_written_bytes: 4_000_000_000,
            ops_per_s,
            ..Run::default()
        }));
    }
    comparison
}

fn advise(comparison: &Comparison, span_s: u64) -> Advice {
    let mut summary = Summary::default();
    (summary.requests, summary.duration) = (200_000, Duration::from_secs(span_s));
    Advice::from_facts(
        "trace",
        Facts { summary, reuse_share: 0.8, measured_span_s: span_s as f64 },
        comparison,
    )
    .unwrap()
}

fn words(advice: &Advice) -> String {
    advice.text().split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn the_smallest_size_with_nine_tenths_of_the_saving_is_recommended() {
    let advice = advise(&comparison(&[200.0, 800.0, 1010.0, 4000.0], 0.5), 86_400);
    let choice = advice.recommended.as_ref().unwrap();
    assert_eq!((choice.ssd_bytes, choice.policy.as_str(), choice.gain), (3 << 30, "rival", 10.1));
    assert_eq!(choice.ssd_written_bytes_per_year.map(f64::round), Some(4e9 * 365.25));
    assert_eq!(advice.ssd_only_gain, Some(50.0));
    let words = words(&advice);
    for part in [
        "at least 3.0 GiB",
        "flattens there",
        "is rival.",
        "1.46 TB a year",
        "above 7.3",
        "HDD alone can serve 100",
    ] {
        assert!(words.contains(part), "{part} in {words}");
    }
    assert!(!words.contains("covers only"));
}

#[test]
fn a_curve_that_keeps_rising_is_said_to() {
    let advice = advise(&comparison(&[200.0, 400.0, 800.0], 0.5), 60);
    assert!(!advice.flattens);
    assert!(words(&advice).contains("has not flattened"));
    assert!(words(&advice).contains("covers only 60.0 s"));
}

#[test]
fn the_default_policy_wins_a_near_tie() {
    let advice = advise(&comparison(&[200.0], 0.99), 60);
    assert_eq!(advice.recommended.unwrap().policy, DEFAULT_POLICY);
}

#[test]
fn no_gain_means_no_purchase() {
    let advice = advise(&comparison(&[99.0, 104.0], 0.5), 60);
    assert_eq!(advice.recommended, None);
    assert!(words(&advice).starts_with("An SSD tier would not pay"));
}

#[test]
fn a_trace_without_times_gets_no_yearly_wear() {
    let advice = advise(&comparison(&[300.0, 300.0], 0.5), 0);
    assert!(advice.sizes.iter().all(|size| size.ssd_written_bytes_per_year.is_none()));
    assert!(words(&advice).contains("wear per year is unknown. The SSD is written 40.0 GB for each million"));
}
