//! The page, laid out by a real browser.

use std::os::unix::fs::MetadataExt;
use std::process::Command;

use loris_harness::report;
use serde_json::{Value, json};

use crate::crowded;

#[test]
fn in_chromium_the_charts_are_legible_the_tabs_work_and_names_stay_text() {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut candidates = std::env::split_paths(&path).flat_map(|directory| {
        ["chromium", "chromium-browser", "google-chrome"].map(|name| directory.join(name))
    });
    let Some(browser) = candidates.find(|candidate| candidate.is_file()) else {
        eprintln!("skipped: no chromium, chromium-browser or google-chrome on PATH");
        return;
    };
    let directory = tempfile::tempdir().unwrap();
    let file = |name: &str| directory.path().join(name);
    std::fs::write(file("report.html"), report::html(&crowded())).unwrap();
    std::fs::write(file("chart.svg"), report::throughput_svg(&crowded())).unwrap();
    // The report allows no script, so another page frames it and measures it.
    std::fs::write(file("probe.html"), include_str!("probe.html")).unwrap();

    let is_root = directory.path().metadata().unwrap().uid() == 0;
    let output = Command::new(browser)
        .args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"])
        .args(["--disable-background-networking", "--disable-component-update"])
        .args(["--allow-file-access-from-files", "--dump-dom"])
        .args(is_root.then_some("--no-sandbox"))
        .arg(format!("--user-data-dir={}", file("profile").display()))
        .arg(file("probe.html"))
        .output()
        .unwrap();
    let dom = String::from_utf8_lossy(&output.stdout);
    let found = dom.split_once("<output>").and_then(|(_, rest)| rest.split_once("</output>"));
    let (found, _) = found.unwrap_or_else(|| panic!("{}", String::from_utf8_lossy(&output.stderr)));
    let expected = json!({
        "charts": 2 * (1 + 3 * 2),
        "chartsShown": 2 * (1 + 2),
        "lines": 2 * 22,
        "tabsThatWork": 2 * 3,
        "overviewCells": 22 * (1 + 6),
        "foreignElements": 0,
        "headingIsText": true,
        "overlappingLabels": [],
        "clippedLabels": [],
        "scrollsSideways": false,
        "imageLoads": true,
    });
    assert_eq!(serde_json::from_str::<Value>(found).unwrap(), expected);
}
