//! The steps of the tutorial.

use std::process::Command;

fn run(arguments: &str) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_loris-small-files"));
    let output = command.args(arguments.split(' ')).output().expect("the binary runs");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

#[test]
fn the_policy_conforms() {
    let mut registry = loris::registry();
    registry.add_policy(loris_small_files::plugin());
    let report = loris_simulator::conform(&registry, "small-files").unwrap();
    assert!(!report.thrashes(), "{report}");
}

#[test]
fn the_policy_is_listed_with_its_parameters() {
    let list = run("policy list");
    assert!(list.contains("small-files") && list.contains("the largest file that the SSD takes"), "{list}");
}

#[test]
fn the_policy_beats_the_hdd_alone() {
    let json = run("compare --json --workload web-zipf --scale 0.02 --policy hdd-only --policy small-files");
    let comparison: serde_json::Value = serde_json::from_str(&json).unwrap();
    let [alone, ours] = [0, 1].map(|row| comparison["runs"][row]["ops_per_s"].as_f64().unwrap());
    assert!(ours > 1.2 * alone, "{ours} against {alone}");
}

#[test]
fn the_tutorial_shows_this_code_and_it_is_under_60_lines() {
    let (tutorial, policy) = (include_str!("../../../docs/plugins.md"), include_str!("../src/lib.rs"));
    assert!(tutorial.contains(policy) && tutorial.contains(include_str!("../src/main.rs")));
    assert!(policy.lines().count() < 60);
}
