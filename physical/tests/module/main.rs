//! A module and its devices, from outside.

#![allow(clippy::unwrap_used, reason = "the helpers of a test fail as the test does")]

mod changes;
mod checkpoints;
mod conformance;
mod damage;
mod damage_model;
mod file_device;
mod foreign;
mod full_device;
mod full_host;
mod harm;
mod layout;
mod log;
mod lost_nodes;
mod lost_pages;
mod model;
mod opening;
mod power_cuts;
mod races;
mod repair;
mod rig;
mod scrub;
mod sharing;
mod sparse;
mod spy;
