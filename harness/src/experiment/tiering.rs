//! The matrix of the Loris tiering paper, and its nine findings.

use std::sync::Arc;

use super::lookup::cases_of;
use super::{Bench, finding};
use crate::workload::Synthetic;
use crate::{Comparison, Finding, Result, Run};

const PAPER: &str = "loris";
const SHARES: [f64; 3] = [0.25, 0.5, 0.75];
/// Within this of the best, a policy matches it.
const MATCHING: f64 = 0.95;

const HDD: &str = "hdd-only";
const HOT: &str = "hot-dst";
const HOT_5: &str = "hot-dst-interval:interval=5s";
const HOT_80: &str = "hot-dst-interval:interval=80s";
const PLAIN: &str = "cold-dst-plain";
const COLD: &str = "cold-dst";
const CLEANER: &str = "cold-dst-cleaner";
const CACHE: &str = "cache";
const CACHE_5: &str = "cache-interval:interval=5s";
const TYPE_AWARE: &str = "type-aware";

const HYBRIDS: [&str; 8] = [HOT, HOT_5, HOT_80, PLAIN, COLD, CLEANER, CACHE, CACHE_5];
const COLD_DST: [&str; 3] = [PLAIN, COLD, CLEANER];
const CACHING: [&str; 2] = [CACHE, CACHE_5];
const NOT_COLD_DST: [&str; 5] = [HOT, HOT_5, HOT_80, CACHE, CACHE_5];

/// Each workload's length, in times its built-in one. The paper ran Filebench for half an hour, and
/// an interval of 80 s needs minutes to show itself.
const LENGTHS: [(&str, f64); 4] = [("mail", 1.0), ("file-server", 4.0), ("web", 3.0), ("web-zipf", 2.0)];

pub(super) fn run(bench: &Bench<'_>) -> Result<Comparison> {
    let policies = [&[HDD], &HYBRIDS[..]].concat();
    let mut matrices = Vec::new();
    for (name, length) in LENGTHS {
        let workload = Synthetic::load(name)?.scaled(bench.scale)?.lengthened(length)?;
        matrices.push(bench.matrix(vec![Arc::new(workload)], &policies, &SHARES));
    }
    matrices.push(bench.matrix(
        vec![bench.built_in("mixed")?],
        &[HDD, HOT, COLD, CACHE, TYPE_AWARE],
        &SHARES,
    ));
    let mut comparison = bench.run(&matrices)?;
    comparison.findings = findings(&comparison.runs);
    Ok(comparison)
}

fn findings(runs: &[Run]) -> Vec<Finding> {
    let on = |workloads: &[&str]| cases_of(runs, workloads);
    let all = LENGTHS.map(|(name, _)| name);
    vec![
        finding(
            PAPER,
            "1. With Zipf locality every hybrid beats the HDD alone, even at 25%.",
            on(&["web-zipf"]).map(|case| case.beats(case.slowest(&HYBRIDS), HDD)),
        ),
        finding(
            PAPER,
            "2. Without locality, a 5 s interval thrashes and an 80 s one does better.",
            on(&["file-server", "web"]).map(|case| case.beats(HOT_80, HOT_5)),
        ),
        finding(
            PAPER,
            "3. On mail, dynamic Hot-DST beats interval Hot-DST.",
            on(&["mail"]).map(|case| case.beats(HOT, case.fastest(&[HOT_5, HOT_80]))),
        ),
        finding(
            PAPER,
            "4. With shifted locality, dynamic Cold-DST beats plain, and plain still beats the HDD alone.",
            on(&["web-zipf"]).flat_map(|case| [case.beats(COLD, PLAIN), case.beats(PLAIN, HDD)]),
        ),
        finding(
            PAPER,
            "5. On uniform web reads, plain Cold-DST beats dynamic.",
            on(&["web"]).map(|case| case.beats(PLAIN, COLD)),
        ),
        finding(
            PAPER,
            "6. On-demand caching beats interval caching.",
            on(&all).map(|case| case.beats(CACHE, CACHE_5)),
        ),
        finding(
            PAPER,
            "7. DST beats caching on mail and file-server; caching beats Hot-DST on web at small sizes.",
            on(&["mail", "file-server"]).map(|case| case.beats(HOT, case.fastest(&CACHING))).chain(
                on(&["web", "web-zipf"])
                    .filter(|case| case.share == SHARES[0])
                    .map(|case| case.beats(CACHE, HOT)),
            ),
        ),
        finding(
            PAPER,
            "8. Cold-DST matches (within 5%) or beats the rest, except on Zipf web.",
            on(&["mail", "file-server", "web"])
                .map(|case| case.exceeds(case.fastest(&COLD_DST), MATCHING, case.fastest(&NOT_COLD_DST))),
        ),
        finding(
            PAPER,
            "9. On mixed, type-aware beats both policies that it is made of.",
            on(&["mixed"]).map(|case| case.beats(TYPE_AWARE, case.fastest(&[HOT, CACHE]))),
        ),
    ]
}
