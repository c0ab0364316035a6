//! The choices that tell the architectures of the Loris tiering paper apart, and their parameters.

use std::time::Duration;

use loris_logical::plugin::{Parameter, Plugin, Policy, Setup, SpecError};

use super::Architecture;
use crate::parts::{Grain, Planner};

pub(crate) const COLLECTOR: Parameter<String> =
    Parameter::collector("collector", "inverse-bitmap", "what ranks the data");
pub(crate) const CHUNK: Parameter<Option<u64>> =
    Parameter::chunk_or_off("chunk", "off", "rank and place parts of this size, not whole files");
const SIEVE: Parameter<Option<u64>> =
    Parameter::size_or_off("sieve", "1M", "keep larger files off the SSD; with chunks, only if given");
pub(crate) const INTERVAL: Parameter<Duration> =
    Parameter::time("interval", "5s", "how often hot data rises");

/// Where writes go, and with that whether the fast tier holds the data itself or a copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Writes {
    /// Data has one home. New data starts on the slowest tier.
    StartSlow,
    /// Data has one home. New data starts on the fastest tier.
    StartFast,
    /// To the slowest tier, dropping a cached copy.
    Around,
    /// To the slowest tier, and to a cached copy if there is one.
    ThroughCached,
    /// To both tiers.
    ThroughAll,
    /// To the fastest tier, leaving the slowest behind.
    Back,
}

impl Writes {
    pub(super) fn is_caching(self) -> bool {
        !matches!(self, Self::StartSlow | Self::StartFast)
    }
}

/// When hot data rises.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Promotion {
    Never,
    OnRead,
    Every(Duration),
}

/// One architecture.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Design {
    pub(crate) writes: Writes,
    pub(crate) promotion: Promotion,
    /// Whether room is made ahead of need.
    pub(crate) has_cleaner: bool,
}

impl Design {
    pub(crate) const fn new(writes: Writes, promotion: Promotion) -> Self {
        Self { writes, promotion, has_cleaner: false }
    }

    /// The policy, with the parameters of [`declare`] and `statistics_bytes_max` for its collector.
    pub(crate) fn build_within(
        self,
        setup: &Setup,
        statistics_bytes_max: u64,
    ) -> Result<Architecture, SpecError> {
        let chunk_bytes = setup.get(&CHUNK)?;
        // Chunks exist to tier large files, which the default sieve would shut out.
        let sieve_bytes = setup.get(&SIEVE)?.filter(|_| chunk_bytes.is_none() || setup.is_given(&SIEVE));
        Ok(Architecture {
            design: self,
            grain: Grain::new(chunk_bytes),
            sieve_bytes: sieve_bytes.unwrap_or(u64::MAX),
            collector: setup.collector(&setup.get(&COLLECTOR)?, statistics_bytes_max)?,
            planner: Planner::default(),
            round: super::Round::default(),
            forced_bytes: 0,
        })
    }

    pub(crate) fn build(self, setup: &Setup) -> Result<Architecture, SpecError> {
        self.build_within(setup, setup.context().statistics_bytes_max)
    }

    pub(crate) fn plugin(self, name: &'static str, summary: &'static str) -> Plugin<dyn Policy> {
        declare(Plugin::policy(name, summary, move |setup| self.build(setup)))
    }
}

/// Adds the parameters that every architecture takes.
pub(crate) fn declare(plugin: Plugin<dyn Policy>) -> Plugin<dyn Policy> {
    plugin.with(&COLLECTOR).with(&SIEVE).with(&CHUNK)
}

/// An architecture whose data rises every `interval`.
pub(crate) fn at_intervals(writes: Writes, name: &'static str, summary: &'static str) -> Plugin<dyn Policy> {
    let build =
        move |setup: &Setup| Design::new(writes, Promotion::Every(setup.get(&INTERVAL)?)).build(setup);
    declare(Plugin::policy(name, summary, build)).with(&INTERVAL)
}
