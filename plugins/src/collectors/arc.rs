//! The adaptive replacement cache, counted in bytes.
//!
//! Residents stand in one list if used once and another if used again. Each list has a ghost of
//! what it evicted, and a request for a ghost moves the balance towards that list.

use std::ops::Range;

use loris_logical::plugin::{Collector, FileId, Plugin, Touch, Unit};

use crate::parts::{Entry, Ledger};

/// Requested, and not brought in so far. The policy, not the collector, says when that happens.
const WAITING_ONCE: u8 = 0;
const WAITING_AGAIN: u8 = 1;
const GHOST_ONCE: u8 = 2;
const GHOST_AGAIN: u8 = 3;
const ONCE: u8 = 4;
const AGAIN: u8 = 5;

pub(super) fn plugin() -> Plugin<dyn Collector> {
    Plugin::collector("arc", "balances recency against frequency by what it regrets evicting", |setup| {
        Ok(Adaptive::new(setup.context().statistics_bytes_max))
    })
}

struct Adaptive {
    ledger: Ledger,
    /// The size that [`ONCE`] should have.
    target_bytes: u64,
}

impl Adaptive {
    fn new(bytes_max: u64) -> Self {
        Self { ledger: Ledger::new(4, 2, bytes_max), target_bytes: 0 }
    }

    /// The tier is shared and evicts only when full, so what is resident is the cache's size.
    fn size_bytes(&self) -> u64 {
        self.ledger.bytes(ONCE) + self.ledger.bytes(AGAIN)
    }

    /// How far a request for a ghost moves the target: more, the smaller its list is.
    fn step_bytes(&self, ghost: u8, other: u8, bytes: u64) -> u64 {
        let ratio = self.ledger.bytes(other) as f64 / self.ledger.bytes(ghost).max(1) as f64;
        (bytes as f64 * ratio.max(1.0)) as u64
    }
}

impl Collector for Adaptive {
    fn record(&mut self, touch: &Touch) {
        let bytes = touch.unit_bytes;
        let list = match self.ledger.list_of(touch.unit.into()) {
            None => WAITING_ONCE,
            Some(ONCE | AGAIN) => AGAIN,
            Some(GHOST_ONCE) => {
                let step = self.step_bytes(GHOST_ONCE, GHOST_AGAIN, bytes);
                self.target_bytes = self.target_bytes.saturating_add(step).min(self.size_bytes());
                WAITING_AGAIN
            }
            Some(GHOST_AGAIN) => {
                let step = self.step_bytes(GHOST_AGAIN, GHOST_ONCE, bytes);
                self.target_bytes = self.target_bytes.saturating_sub(step);
                WAITING_AGAIN
            }
            Some(_) => WAITING_AGAIN,
        };
        self.ledger.put(touch.unit.into(), Entry::new(list, bytes));
    }

    fn enter(&mut self, unit: Unit, bytes: u64) {
        self.ledger.enter(unit.into(), bytes, |was| if was == Some(WAITING_AGAIN) { AGAIN } else { ONCE });
    }

    fn leave(&mut self, unit: Unit) {
        self.ledger.leave(unit.into());
    }

    fn evict(&mut self) -> Option<(Unit, u64)> {
        let size_bytes = self.size_bytes();
        let is_once = self.ledger.bytes(ONCE) > self.target_bytes || self.ledger.bytes(AGAIN) == 0;
        let (list, ghost) = if is_once { (ONCE, GHOST_ONCE) } else { (AGAIN, GHOST_AGAIN) };
        let (key, entry) = self.ledger.lowest(list)?;
        self.ledger.put(key, entry.in_list(ghost));
        self.ledger.trim(GHOST_ONCE, size_bytes - self.ledger.bytes(ONCE));
        self.ledger.trim(GHOST_AGAIN, size_bytes - self.ledger.bytes(GHOST_ONCE));
        self.ledger.trim(WAITING_ONCE, size_bytes);
        self.ledger.trim(WAITING_AGAIN, size_bytes);
        Some((key.into(), entry.bytes))
    }

    fn hottest(&self) -> Option<(Unit, u64)> {
        self.ledger.best_of(&[WAITING_AGAIN, WAITING_ONCE])
    }

    fn is_resident(&self, unit: Unit) -> bool {
        self.ledger.is_resident(unit.into())
    }

    fn forget(&mut self, file: FileId, indexes: Range<u64>) {
        self.ledger.forget(file, indexes);
    }
}

#[cfg(test)]
mod tests {
    use super::super::cache::{residents, run};
    use super::*;

    #[test]
    fn a_scan_passes_through_without_evicting_what_was_used_twice() {
        let mut collector = Adaptive::new(1 << 20);
        run(&mut collector, 4, &[1, 2, 1, 2, 10, 11, 12, 13, 14, 15]);
        assert_eq!(residents(&collector), [1, 2, 14, 15]);
    }

    #[test]
    fn a_request_for_a_ghost_moves_the_target_towards_its_list() {
        let mut collector = Adaptive::new(1 << 20);
        assert_eq!(run(&mut collector, 4, &[1, 2, 1, 2, 10, 11, 12, 10]), [10, 11]);
        assert_eq!(collector.target_bytes, 4096);
        assert_eq!(run(&mut collector, 4, &[13]), [1], "the list of those used once is at its target");
        run(&mut collector, 4, &[1]);
        assert_eq!(collector.target_bytes, 0);
    }
}
