//! What room on a tier costs.

use loris_logical::plugin::TierView;

/// A tier is far from full while it has this part of the policy's share free.
const EMPTY_PARTS: u64 = 4;
/// While room stays unused, the price halves in this many requests per unit that the tier holds.
const HALF_LIFE: f64 = 0.1;
const DISCOUNT_MIN: f64 = 0.001;

/// The value of what would be evicted next, less a discount for as long as room goes unused. Room
/// that a deletion or a batch of evictions frees thus goes to the best that comes, not to the first.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Price {
    victim_value: f64,
    /// The base-2 logarithm of the discount.
    halvings: f64,
    room_bytes: u64,
    /// The room, and what the policy holds.
    pub(super) share_bytes: u64,
}

impl Price {
    /// Takes in the tier as it is now, with `held_bytes` of it taken by this policy.
    pub(super) fn survey(&mut self, tier: TierView, held_bytes: u64) {
        self.room_bytes = tier.room_bytes();
        self.share_bytes =
            (held_bytes + self.room_bytes).saturating_sub(tier.excess_bytes()).min(tier.capacity_bytes);
    }

    pub(super) fn is_free(&self) -> bool {
        self.room_bytes > self.share_bytes / EMPTY_PARTS
    }

    /// In seeks per byte and request.
    pub(super) fn get(&self) -> f64 {
        if self.is_free() { 0.0 } else { self.victim_value * (-self.halvings).exp2() }
    }

    /// Moves towards the value of a would-be victim, by the share `weight` of the way.
    pub(super) fn see_victim(&mut self, value: f64, weight: f64) {
        let (old, value) = (self.victim_value, value.max(f64::MIN_POSITIVE));
        self.victim_value = if old > 0.0 { old.powf(1.0 - weight) * value.powf(weight) } else { value };
    }

    /// Lets a request pass on a tier of `units` that has room to spare, or has not.
    pub(super) fn advance(&mut self, has_spare_room: bool, units: usize) {
        let step = 1.0 / (HALF_LIFE * units.max(64) as f64);
        self.halvings = (self.halvings + if has_spare_room { step } else { -4.0 * step })
            .clamp(0.0, -DISCOUNT_MIN.log2());
    }
}
