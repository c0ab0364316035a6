//! Chunks take turns among the tiers, and never move.

use loris_logical::plugin::{Destination, Parameter, Plugin, Policy, PoolView, Tier, Write};

use crate::parts::Grain;

const CHUNK: Parameter<u64> = Parameter::chunk("chunk", "64K", "how much goes to one tier before the next");

pub(super) fn plugin() -> Plugin<dyn Policy> {
    Plugin::policy("stripe", "chunks take turns among the tiers, and never move", |setup| {
        Ok(Stripe(Grain::new(Some(setup.get(&CHUNK)?))))
    })
    .with(&CHUNK)
}

struct Stripe(Grain);

impl Policy for Stripe {
    fn place(&mut self, write: &Write, pool: &PoolView) -> Destination {
        write.held.fastest().map_or_else(|| striped(self.0, write, pool), Destination::on)
    }
}

/// Where the first chunk of new data goes. Files start on different tiers, so small ones spread too.
pub(super) fn striped(grain: Grain, write: &Write, pool: &PoolView) -> Destination {
    let (tier, bytes) = grain.run(&write.range, |index| {
        let turn = (write.file.id.number.0 + index) % pool.tiers.len().max(1) as u64;
        with_room(Tier(turn as u8), pool)
    });
    Destination::on(tier).first(bytes)
}

/// The first tier from `tier` down that has room.
pub(super) fn with_room(tier: Tier, pool: &PoolView) -> Tier {
    (tier.0..pool.slowest().0)
        .map(Tier)
        .find(|&tier| pool.tier(tier).room_bytes() > 0)
        .unwrap_or(pool.slowest())
}
