//! The daily limit on writes to the fastest tier.

use loris_logical::plugin::{PoolView, Tier};
use serde::{Deserialize, Serialize};

const DAY_SECONDS: i64 = 86_400;

/// What was written on one day, counted from midnight UTC.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Day {
    number: i64,
    pub(super) written_bytes: u64,
}

#[derive(Debug)]
pub(super) struct Wear {
    bytes_max: u64,
    pub(super) today: Day,
    /// The devices' counter when it was last read.
    seen_bytes: Option<u64>,
}

impl Wear {
    pub(super) fn new(bytes_max: Option<u64>) -> Self {
        Self { bytes_max: bytes_max.unwrap_or(u64::MAX), today: Day::default(), seen_bytes: None }
    }

    pub(super) fn update(&mut self, pool: &PoolView) {
        let (number, total_bytes) =
            (pool.wall_seconds / DAY_SECONDS, pool.tier(Tier::FASTEST).stats.written_bytes);
        if number != self.today.number {
            self.today = Day { number, written_bytes: 0 };
        }
        let new_bytes =
            total_bytes.saturating_sub(self.seen_bytes.replace(total_bytes).unwrap_or(total_bytes));
        self.today.written_bytes = self.today.written_bytes.saturating_add(new_bytes);
    }

    pub(super) fn allows_writes(&self) -> bool {
        self.today.written_bytes < self.bytes_max
    }

    /// The last quarter is kept for writes, which would otherwise wake a disk.
    pub(super) fn allows_promotions(&self) -> bool {
        self.today.written_bytes < self.bytes_max / 4 * 3
    }
}
