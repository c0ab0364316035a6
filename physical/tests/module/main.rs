//! A module and its devices, from outside.

#![allow(clippy::unwrap_used, reason = "the helpers of a test fail as the test does")]

mod changes;
mod checkpoints;
mod conformance;
mod damage;
mod file_device;
mod foreign;
mod full_device;
mod full_host;
mod layout;
mod log;
mod model;
mod opening;
mod power_cuts;
mod races;
mod rig;
mod sharing;
mod sparse;
mod spy;
