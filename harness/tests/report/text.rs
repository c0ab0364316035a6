//! The table and the CSV.

use loris_harness::{Run, report};

use crate::{comparison, crowded, run};

fn words(table: &str) -> Vec<String> {
    table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

#[test]
fn seeds_become_one_row_with_their_spread_and_the_fastest_comes_first() {
    let runs = [("hdd-only", 1, 100.0), ("hdd-only", 2, 100.0), ("mine", 1, 1800.0), ("mine", 2, 2200.0)];
    let lines = words(&report::table(&comparison(
        runs.map(|(policy, seed, ops)| run("web", policy, 0.25, seed, ops)),
    )));
    assert!(
        lines[0].ends_with("25% of the 401.0 MiB working set; 12,000 requests, mean of 2 seeds"),
        "{lines:#?}"
    );
    assert!(lines[2].starts_with("mine 2,000 ±10% 20.0× 505 µs 4.04 ms 95%"), "{lines:#?}");
    assert!(lines[3].starts_with("hdd-only 100 ±0% 1.00× 10.0 ms"), "{lines:#?}");
    assert_eq!(lines.len(), 4);
}

#[test]
fn the_mean_over_cases_is_geometric() {
    let runs = [
        ("a", "hdd-only", 100.0),
        ("a", "x", 200.0),
        ("a", "y", 800.0),
        ("b", "hdd-only", 10.0),
        ("b", "x", 80.0),
        ("b", "y", 80.0),
    ];
    let lines = words(&report::table(&comparison(
        runs.map(|(workload, policy, ops)| run(workload, policy, 0.5, 1, ops)),
    )));
    assert_eq!(lines[lines.len() - 3..][..2], ["y 8.00× 100% 100% 2", "x 4.00× 50% 25% 2"]);
}

#[test]
fn names_cannot_drive_the_terminal() {
    let table = report::table(&crowded());
    assert!(table.contains("\\u{1b}[2J") && !table.contains('\x1b'));
}

#[test]
fn the_csv_has_the_figures_of_the_json_and_no_formula() {
    let comparison = crowded();
    let text = report::csv(&comparison);
    let mut reader = csv::Reader::from_reader(text.as_bytes());
    let names = reader.headers().unwrap().clone();
    let records: Vec<_> = reader.records().map(Result::unwrap).collect();
    assert_eq!(records.len(), comparison.runs.len());
    let json = serde_json::to_value(&comparison.runs[0]).unwrap();
    for (name, value) in json.as_object().unwrap().iter().filter(|(_, value)| value.is_number()) {
        let column = names.iter().position(|other| other == name).unwrap();
        assert_eq!(records[0][column].parse().ok(), value.as_f64(), "{name}");
    }
    assert!(records.last().unwrap()[0].starts_with("'=1+1\">"));
    assert!(text.split([',', ';', '\n']).all(|cell| !cell.trim_start_matches('"').starts_with(['=', '@'])));
}

#[test]
fn empty_and_idle_runs_draw_without_nonsense() {
    for comparison in [comparison([]), comparison([Run::default()])] {
        for view in [report::table, report::csv, report::html, report::throughput_svg] {
            assert!(!view(&comparison).contains("NaN"));
        }
    }
}
