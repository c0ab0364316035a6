//! Each policy against a pool that is only a map of which tiers hold which blocks.

mod architectures;
mod auto;
mod budget;
mod every_policy;
mod flood;
mod host;
mod papers;
mod specifications;
