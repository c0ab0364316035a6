//! The policy of last resort.

use crate::plugin::{Destination, Policy, PoolView, Tier, Write};

/// Stands in for a policy that is missing or was set aside: it fills the fastest tier, spills, and
/// moves nothing.
pub(super) struct Fallback;

impl Policy for Fallback {
    fn place(&mut self, write: &Write, pool: &PoolView) -> Destination {
        let has_room = pool.tier(Tier::FASTEST).room_bytes() > 0;
        let fresh = if has_room { Tier::FASTEST } else { pool.slowest() };
        Destination::on(if write.held.is_empty() { fresh.into() } else { write.held })
    }
}
