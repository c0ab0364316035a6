//! The peak memory of each policy over 10,000,000 files and chunks, against the default budget.

#[path = "../tests/policies/flood.rs"]
mod flood;

use std::process::ExitCode;

use loris_logical::plugin::Context;

fn main() -> ExitCode {
    // `cargo test --all-targets` runs benchmarks too, without this flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    let budget_bytes = Context::default().statistics_bytes_max;
    let filter = std::env::args().skip(1).find(|argument| !argument.starts_with('-')).unwrap_or_default();
    let mut code = ExitCode::SUCCESS;
    for spec in flood::specs().into_iter().filter(|spec| spec.contains(&filter)) {
        let bytes = flood::peak_bytes(&spec, budget_bytes, 10_000_000);
        println!("{spec:28} {:5.1} MiB of {}", bytes as f64 / f64::from(1 << 20), budget_bytes >> 20);
        if bytes > budget_bytes {
            code = ExitCode::FAILURE;
        }
    }
    code
}
