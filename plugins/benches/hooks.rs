//! What the hooks of each policy add to a request, over 100,000 files and chunks.

#[allow(dead_code, reason = "shared with the tests")]
#[path = "../tests/policies/flood.rs"]
mod flood;

use criterion::Criterion;
use loris_logical::plugin::Context;

const UNITS: u64 = 100_000;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for spec in flood::specs() {
        let mut policy =
            loris_plugins::registry().build(&spec, &Context::default()).expect("a built-in policy");
        let (mut flood, mut random) = (flood::Flood::new(), fastrand::Rng::with_seed(1));
        (3..UNITS).for_each(|number| flood.request(&mut *policy, number));
        criterion.bench_function(&spec, |bencher| {
            bencher.iter(|| flood.request(&mut *policy, random.u64(3..UNITS)))
        });
    }
    criterion.final_summary();
}
