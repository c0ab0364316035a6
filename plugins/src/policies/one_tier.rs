//! The two bounds: every write to one end of the pool, and nothing ever moves.

use loris_logical::plugin::{Destination, Plugin, Policy, PoolView, Tier, Write};

pub(super) fn hdd_only() -> Plugin<dyn Policy> {
    Plugin::policy("hdd-only", "file data on the slowest tier", |_| Ok(OneTier(PoolView::slowest)))
}

pub(super) fn ssd_only() -> Plugin<dyn Policy> {
    Plugin::policy("ssd-only", "file data on the fastest tier, spilling when it is full", |_| {
        Ok(OneTier(|_| Tier::FASTEST))
    })
}

struct OneTier(fn(&PoolView) -> Tier);

impl Policy for OneTier {
    fn place(&mut self, _write: &Write, pool: &PoolView) -> Destination {
        Destination::on(self.0(pool))
    }
}
