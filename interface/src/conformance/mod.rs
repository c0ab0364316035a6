//! One test suite for every implementation of [`Files`], and a reference implementation in RAM.
//!
//! - `contents`, `attributes`, `clones`, `volumes`: a named scenario for each promise of the trait.
//! - `random`: seeded runs beside the reference.
//! - `memory`: the reference, [`MemoryFiles`], which also stands in for a pool or a cache in tests.
#![allow(clippy::unwrap_used, reason = "a test suite reports a failure by panicking")]

/// Pairs each function with its name.
macro_rules! scenarios {
    ($($name:ident),* $(,)?) => {
        pub(super) const SCENARIOS: &[super::Scenario] = &[$((stringify!($name), $name)),*];
    };
}

/// Asserts that a call fails with the given error.
macro_rules! refused {
    ($call:expr, $error:pat) => {
        let outcome = $call.map(drop);
        assert!(matches!(outcome, Err($error)), "{} gave {outcome:?}", stringify!($call));
    };
}

mod attributes;
mod clones;
mod contents;
mod memory;
mod random;
mod subject;
mod volumes;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

pub use memory::{Faults, MemoryFiles, Traffic};
pub use random::{Random, run_random};
use subject::Subject;

use crate::{FileType, Files};

type Scenario = (&'static str, fn(&Subject));

/// Runs every scenario for both file types, then a few random runs, each on a new instance.
///
/// An instance has an empty [`crate::VolumeId::FIRST`], no other volume, and 48 MiB free.
///
/// # Panics
/// At the end, with the names of the scenarios that failed.
pub fn run(make: &dyn Fn() -> Arc<dyn Files>) {
    let mut failed = Vec::new();
    let mut attempt = |name: String, scenario: &dyn Fn()| {
        if catch_unwind(AssertUnwindSafe(scenario)).is_err() {
            eprintln!("^ in {name}");
            failed.push(name);
        }
    };
    let scenarios = [contents::SCENARIOS, attributes::SCENARIOS, clones::SCENARIOS, volumes::SCENARIOS];
    for (name, scenario) in scenarios.concat() {
        for file_type in [FileType::Data, FileType::Metadata] {
            attempt(format!("{name} ({file_type:?})"), &|| scenario(&Subject { files: make(), file_type }));
        }
    }
    for seed in 0..4 {
        attempt(format!("the random run with seed {seed}"), &|| run_random(&*make(), seed, 400));
    }
    assert!(failed.is_empty(), "these scenarios failed: {failed:#?}");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reference_conforms() {
        run(&|| Arc::new(MemoryFiles::new()));
    }

    #[test]
    #[should_panic(expected = "these scenarios failed")]
    fn a_store_without_room_does_not_conform() {
        run(&|| Arc::new(MemoryFiles::with_capacity(8192)));
    }
}
