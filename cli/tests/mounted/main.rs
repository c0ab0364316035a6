//! The `loris` binary as its users meet it, through real mounts.
#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

#[path = "../fixture/mod.rs"]
mod fixture;

mod block_devices;
mod boot;
mod channel;
mod damage;
mod devices;
mod disks;
mod durability;
mod events;
mod everyday;
mod formatting;
mod lifetime;
mod members;
mod names;
mod policies;
mod readme;
mod resting;
mod scrubbing;
mod space;
mod steering;
mod strangers;
mod users;
mod volumes;
mod watching;
