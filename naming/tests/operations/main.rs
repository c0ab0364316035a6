//! Each operation of the naming layer, on the in-memory reference files.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod access_times;
mod acls;
mod attributes;
mod checking;
mod contents;
mod copying;
mod failures;
mod fixture;
#[cfg(feature = "fuzzing")]
mod garbage;
mod listing;
mod names;
mod orphans;
mod renaming;
mod threads;
mod volumes;
