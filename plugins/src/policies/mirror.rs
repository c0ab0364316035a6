//! The two mirrors of an SSD and an HDD that PASS is measured against. Reads use the SSD, and one
//! smaller than the data holds what was used last.

use loris_logical::plugin::{
    Access, AccessKind, Action, Destination, Event, Parameter, Plugin, Policy, PoolView, Proposal, Proposals,
    Write,
};

use super::architecture::{self, Architecture, CHUNK, COLLECTOR, Design, Promotion, Writes};

const BUFFER: Parameter<u64> =
    Parameter::size("buffer", "8M", "how far the HDD may be behind before writes wait for it");
const REASON: &str = "mirrored";

/// Adds the parameters of the SSD's side of a mirror.
pub(super) fn declare(plugin: Plugin<dyn Policy>) -> Plugin<dyn Policy> {
    architecture::declare(plugin).with(&COLLECTOR.or("lru")).with(&CHUNK.or("64K"))
}

pub(super) fn synchronous() -> Plugin<dyn Policy> {
    let design = Design::new(Writes::ThroughAll, Promotion::OnRead);
    declare(design.plugin("mirror-sync", "every write goes to the SSD and the HDD at once"))
}

pub(super) fn write_behind() -> Plugin<dyn Policy> {
    declare(Plugin::policy("mirror-behind", "every write goes to the SSD, and then to the HDD", |setup| {
        let primary = Design::new(Writes::Back, Promotion::OnRead).build(setup)?;
        Ok(WriteBehind { primary, buffer_bytes: setup.get(&BUFFER)?, behind_bytes: 0 })
    }))
    .with(&BUFFER)
}

/// Copies each write by itself, in order of arrival.
struct WriteBehind {
    primary: Architecture,
    buffer_bytes: u64,
    behind_bytes: u64,
}

impl Policy for WriteBehind {
    fn place(&mut self, write: &Write, pool: &PoolView) -> Destination {
        let mut destination = self.primary.place(write, pool);
        if self.behind_bytes >= self.buffer_bytes || pool.queued >= Proposals::QUEUED_MAX / 2 {
            destination.tiers = destination.tiers.with(pool.slowest());
        }
        destination.with_lagging_mirror()
    }

    fn observe(&mut self, access: &Access, pool: &PoolView, proposals: &mut Proposals) {
        for (range, tiers) in &access.parts {
            if access.kind == AccessKind::Write && !tiers.contains(pool.slowest()) {
                self.behind_bytes += range.end - range.start;
                let action = Action::Copy(pool.slowest());
                proposals.push(Proposal::new(access.file.id, action, REASON).within(range.clone()));
            }
        }
        self.primary.observe(access, pool, proposals);
    }

    fn notice(&mut self, event: &Event, pool: &PoolView) {
        match event {
            Event::Done { proposal, .. } | Event::Refused { proposal, .. } if proposal.reason == REASON => {
                self.behind_bytes =
                    self.behind_bytes.saturating_sub(proposal.range.end - proposal.range.start);
            }
            _ => self.primary.notice(event, pool),
        }
    }

    fn tick(&mut self, pool: &PoolView, proposals: &mut Proposals) {
        self.primary.tick(pool, proposals);
    }

    fn gauges(&self, _pool: &PoolView) -> Vec<(&'static str, f64)> {
        vec![("lag_bytes", self.behind_bytes as f64)]
    }
}
