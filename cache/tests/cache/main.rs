//! The cache, over the reference store and over a real pool.
#![allow(clippy::unwrap_used, reason = "a test reports a failure by panicking")]

mod conformance;
mod rig;
