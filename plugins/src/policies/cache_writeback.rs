//! A write-back cache: writes go to the SSD alone, and reach the HDD later in disk order.
//!
//! Which ranges are dirty is part of their placement, so it survives a crash.

use std::time::Duration;

use loris_logical::plugin::{
    Access, Destination, Event, FileId, Parameter, Plugin, Policy, PoolView, Proposals, Setup, SpecError,
    Write,
};

use super::architecture::{Architecture, CHUNK, Design, Promotion, Writes, declare};
use crate::parts::Backlog;

pub(super) const WINDOW: Parameter<u64> =
    Parameter::size("window", "64M", "write back once this much is dirty");
pub(super) const LAG: Parameter<Duration> =
    Parameter::time("lag", "30s", "write back once anything has been dirty this long");

pub(super) fn plugin() -> Plugin<dyn Policy> {
    let summary = "a cache that takes writes alone, and writes them back later";
    declare(Plugin::policy("cache-writeback", summary, WriteBack::new))
        .with(&CHUNK.or("64K"))
        .with(&WINDOW)
        .with(&LAG)
}

pub(super) struct WriteBack {
    cache: Architecture,
    pub(super) backlog: Backlog,
}

impl WriteBack {
    pub(super) fn new(setup: &Setup) -> Result<Self, SpecError> {
        let quarter_bytes = setup.context().statistics_bytes_max / 4;
        Ok(Self {
            cache: Design::new(Writes::Back, Promotion::OnRead).build_within(setup, 3 * quarter_bytes)?,
            backlog: Backlog::new(setup.get(&WINDOW)?, setup.get(&LAG)?, quarter_bytes),
        })
    }
}

impl Policy for WriteBack {
    fn place(&mut self, write: &Write, pool: &PoolView) -> Destination {
        let mut destination = self.cache.place(write, pool);
        if self.backlog.is_full() {
            destination.tiers = destination.tiers.with(pool.slowest());
        }
        destination
    }

    fn observe(&mut self, access: &Access, pool: &PoolView, proposals: &mut Proposals) {
        self.cache.observe(access, pool, proposals);
        self.backlog.observe(access, pool);
        self.backlog.propose(pool, proposals);
    }

    fn notice(&mut self, event: &Event, pool: &PoolView) {
        self.cache.notice(event, pool);
        self.backlog.notice(event, pool);
    }

    fn tick(&mut self, pool: &PoolView, proposals: &mut Proposals) {
        self.cache.tick(pool, proposals);
        self.backlog.propose(pool, proposals);
    }

    fn heat(&self, file: FileId) -> Option<f64> {
        self.cache.heat(file)
    }

    fn gauges(&self, pool: &PoolView) -> Vec<(&'static str, f64)> {
        self.backlog.gauges(pool)
    }
}
