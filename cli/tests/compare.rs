//! `loris compare`, as scripts use it. It needs no mount.
#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

use std::path::Path;
use std::process::Command;

use serde_json::Value;

const SMALL: &str = "--workload mail --scale 0.005 --policy cache:sieve=off";

/// Standard output, or else standard error.
fn compare(directory: &Path, arguments: &str) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_loris"));
    let output = command.current_dir(directory).arg("compare").args(arguments.split(' ')).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[test]
fn json_has_the_fields_that_scripts_rely_on_and_is_the_same_each_time() {
    let directory = tempfile::tempdir().unwrap();
    let arguments = format!("{SMALL} --policy hdd-only --ssd-size 25% --ssd-size 50% --json");
    let json = compare(directory.path(), &format!("{arguments} --jobs 1 --html a.html --csv a.csv")).unwrap();
    assert_eq!(json, compare(directory.path(), &format!("{arguments} --jobs 3")).unwrap());

    let report: Value = serde_json::from_str(&json).unwrap();
    let runs = report["runs"].as_array().unwrap();
    let cases: Vec<_> = runs.iter().map(|run| format!("{} {}", run["policy"], run["ssd_share"])).collect();
    assert_eq!(
        cases,
        [r#""cache:sieve=off" 0.25"#, r#""hdd-only" 0.25"#, r#""cache:sieve=off" 0.5"#, r#""hdd-only" 0.5"#]
    );
    assert_eq!((runs[2]["workload"].as_str(), runs[2]["requests"].as_u64()), (Some("mail"), Some(800)));
    for field in ["ops_per_s", "mean_latency_us", "p99_latency_us", "ssd_written_bytes", "hdd_busy_s"] {
        assert!(runs[2][field].as_f64() > Some(0.0), "{field}");
    }
    assert!(runs[2]["ssd_hit_ratio"].is_f64() && runs[2]["moved_bytes"].is_u64());
    assert!(json.contains("Scale 0.005"));
    let read = |name| std::fs::read_to_string(directory.path().join(name)).unwrap();
    assert!(read("a.html").contains("<svg") && read("a.csv").lines().count() == 5);
}

#[test]
fn a_device_that_holds_data_is_refused_and_images_are_temporary() {
    let directory = tempfile::tempdir().unwrap();
    let precious = vec![7; 16 << 20];
    std::fs::write(directory.path().join("precious"), &precious).unwrap();
    for (more, cause) in [("", "holds"), (" --force --policy cahce", "cahce")] {
        let refusal =
            compare(directory.path(), &format!("{SMALL} --ssd ssd=64M --hdd precious{more}")).unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
        assert!(std::fs::read(directory.path().join("precious")).unwrap() == precious);
    }
    let table = compare(directory.path(), &format!("{SMALL} --ssd ssd=64M --hdd hdd=64M")).unwrap();
    assert!(table.contains("Real time"), "{table}");
    assert_eq!(directory.path().read_dir().unwrap().count(), 1);
}

#[test]
fn mistakes_are_refused_with_their_cause() {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("mine.toml"), "kept").unwrap();
    let mistakes = [
        ("--workload web-zip", "did you mean web-zipf?"),
        ("--paper histor", "did you mean hystor?"),
        ("--paper --policy cache", "cannot be used with"),
        ("--paper hro --workload web", "its own workloads"),
        ("--ssd-size 25", "an SSD size is"),
        ("--scale 0", "from 0.001 to 1000"),
        ("--json --csv", "only one report"),
        ("--html missing/page.html", "missing/page.html"),
        ("--workload mine.toml --html ./mine.toml", "named twice"),
    ];
    for (arguments, cause) in mistakes {
        let refusal = compare(directory.path(), arguments).unwrap_err();
        assert!(refusal.contains(cause), "{arguments}: {refusal}");
    }
    assert_eq!(std::fs::read_to_string(directory.path().join("mine.toml")).unwrap(), "kept");
}
