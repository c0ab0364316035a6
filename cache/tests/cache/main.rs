//! The cache, over the reference store and over a real pool.
#![allow(clippy::unwrap_used, reason = "a test reports a failure by panicking")]

mod bounds;
mod checkpoints;
mod conformance;
mod crashes;
mod faults;
mod log;
mod overlap;
mod pauses;
mod pool;
mod reading;
mod rig;
mod space;
mod threads;
mod writing;
