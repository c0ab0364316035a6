//! Leaving room to the other policies of a pool.
//!
//! A policy can evict only its own data, so whichever filled the fastest tier first would keep it.
//! While the others make a larger part of the slowest tier's requests than they have of the fastest
//! tier's room, this one keeps some free for them to take.

use std::time::Duration;

use loris_logical::plugin::{PoolView, Tier};

/// The weight of each sample.
const WEIGHT: f64 = 0.1;
/// By how much their part of the requests must exceed their part of the room.
const TOLERANCE: f64 = 0.25;
/// The part of its share that is kept free for them.
const OFFERED_PARTS: u64 = 32;

#[derive(Debug, Default)]
pub(super) struct Sharing {
    /// When the slowest tier last served this policy, and when it had last served anyone at the last sample.
    own_at: Duration,
    sampled_at: Duration,
    /// How often the latest request there was for another's file.
    others: f64,
}

impl Sharing {
    /// The slowest tier has served a request for one of this policy's files.
    pub(super) fn see_own(&mut self, now: Duration) {
        self.own_at = self.own_at.max(now);
    }

    pub(super) fn sample(&mut self, pool: &PoolView) {
        let latest = pool.now.saturating_sub(pool.tier(pool.slowest()).idle);
        let is_new = latest > std::mem::replace(&mut self.sampled_at, latest);
        self.others += WEIGHT * (f64::from(u8::from(is_new && latest > self.own_at)) - self.others);
    }

    /// The room to keep free, for a policy that has `share_bytes` of the fastest tier.
    pub(super) fn offered_bytes(&self, share_bytes: u64, pool: &PoolView) -> u64 {
        let their_room = 1.0 - share_bytes as f64 / pool.tier(Tier::FASTEST).capacity_bytes.max(1) as f64;
        if self.others > their_room + TOLERANCE { share_bytes / OFFERED_PARTS } else { 0 }
    }
}
