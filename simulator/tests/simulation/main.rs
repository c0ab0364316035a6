//! The whole stack on simulated devices, one scenario to a module.

#![allow(clippy::unwrap_used, reason = "a test's helpers may fail as a test does")]

mod available;
mod corruption;
mod degraded;
mod durability;
mod full_pool;
mod hardware;
mod lost_data;
mod membership;
mod missing_flush;
mod old_pools;
mod planted_damage;
mod plugins;
mod protection;
mod redundancy;
mod scene;
mod seeded_runs;
mod sharing;
mod steering;
mod threads;
mod upgrade;
mod volumes;
mod wedges;
