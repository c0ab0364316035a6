//! `loris advise`, from a trace file to its answer.

#![allow(clippy::unwrap_used, reason = "these are tests, helpers included")]

use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;

/// 8,000 reads over 80 s, near the end of a 2 TB disk: nine in ten go to 32 hot spots, and the rest
/// never come back.
fn skewed_trace() -> String {
    let line = |index: u64| {
        let spot = if index.is_multiple_of(10) { 100 + index / 10 } else { index * index / 7 % 32 };
        format!(
            "0,{},16384,r,{}.{:02}\n",
            3_900_000_000 + spot * 7919 % 1009 * 4096,
            index / 100,
            index % 100
        )
    };
    (0..8000).map(line).collect()
}

fn advise(directory: &Path, trace: &str, options: &str) -> Output {
    std::fs::write(directory.join("io.csv"), trace).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_loris"));
    command.current_dir(directory).args(["advise", "io.csv"]).args(options.split_whitespace());
    command.output().unwrap()
}

fn printed(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn a_hot_set_on_a_huge_disk_is_worth_an_ssd() {
    let directory = tempfile::tempdir().unwrap();
    let options = "--ssd-size 25% --ssd-size 50% --json --html advice.html";
    let advice: Value =
        serde_json::from_str(&printed(advise(directory.path(), &skewed_trace(), options))).unwrap();
    assert_eq!(advice["summary"]["requests"], 8000);
    assert_eq!(advice["sizes"].as_array().unwrap().len(), 2);
    let choice = &advice["recommended"];
    let gain = choice["gain"].as_f64().unwrap();
    assert!(gain > 2.0 && gain < advice["ssd_only_gain"].as_f64().unwrap(), "{advice:#}");
    assert!(choice["ssd_written_bytes_per_year"].is_number());
    assert!(advice["cautions"].to_string().contains("covers only 80.0 s"));
    let page = std::fs::read_to_string(directory.path().join("advice.html")).unwrap();
    assert!(page.contains("Get an SSD with at least") && page.contains("<svg"));
}

#[test]
fn a_trace_that_never_returns_to_its_data_is_not() {
    let directory = tempfile::tempdir().unwrap();
    let trace: String =
        (0..1000).map(|index| format!("{} 8 0 {index}\n", index * 7919 % 1009 * 4096)).collect();
    let text = printed(advise(directory.path(), &trace, "--ssd-size 25% --policy cache:chunk=64K"));
    assert!(text.starts_with("An SSD tier would not pay") && text.contains("Without times"), "{text}");
}

#[test]
fn mistakes_are_refused_and_the_trace_is_kept() {
    let directory = tempfile::tempdir().unwrap();
    let good = "0,0,512,r,0.0\n0,8,512,r,0.5\n";
    for (trace, options, words) in [
        ("0,0,512,r,0.0\n0,oops,512,r,0.5\n", "", "io.csv, line 2"),
        (good, "--html io.csv", "named twice"),
        (good, "--policy hdd-only", "such as auto"),
        (good, "--trace-timing recorded", "loris compare"),
        (good, "--trace-format offset=1", "size column is missing"),
    ] {
        let output = advise(directory.path(), trace, options);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && message.contains(words), "{message}");
        assert_eq!(std::fs::read_to_string(directory.path().join("io.csv")).unwrap(), trace);
    }
}
