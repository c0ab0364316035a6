//! S3-FIFO: three queues, of which the first weeds out what is used only once.
//!
//! New units enter a small queue. At its end they pass to the main queue if they were used again,
//! and otherwise leave a ghost; a ghost that is requested enters the main queue directly. The main
//! queue gives a unit one more round for each use, up to three.

use std::ops::Range;

use loris_logical::plugin::{Collector, FileId, Parameter, Plugin, Touch, Unit};

use crate::parts::{Entry, Ledger};

const SMALL_SHARE: Parameter<f64> = Parameter::share("small", "10%", "the small queue's part of the SSD");
const USES_MAX: u8 = 3;

/// Requested, and not brought in so far. The policy, not the collector, says when that happens.
const WAITING_SMALL: u8 = 0;
const WAITING_MAIN: u8 = 1;
const GHOST: u8 = 2;
const SMALL: u8 = 3;
const MAIN: u8 = 4;

pub(super) fn plugin() -> Plugin<dyn Collector> {
    Plugin::collector("s3-fifo", "evicts quickly what is used only once", |setup| {
        Ok(S3Fifo::new(setup.get(&SMALL_SHARE)?, setup.context().statistics_bytes_max))
    })
    .with(&SMALL_SHARE)
}

struct S3Fifo {
    /// Each entry's value counts its uses.
    ledger: Ledger<u8>,
    small_share: f64,
}

impl S3Fifo {
    fn new(small_share: f64, bytes_max: u64) -> Self {
        Self { ledger: Ledger::new(3, 2, bytes_max), small_share }
    }
}

impl Collector for S3Fifo {
    fn record(&mut self, touch: &Touch) {
        let (key, bytes) = (touch.unit.into(), touch.unit_bytes);
        match self.ledger.get(key) {
            Some(entry) if entry.list >= SMALL => {
                self.ledger.amend(key, entry.sized(bytes).holding((entry.value + 1).min(USES_MAX)));
            }
            Some(_) => self.ledger.put(key, Entry::new(WAITING_MAIN, bytes)),
            None => self.ledger.put(key, Entry::new(WAITING_SMALL, bytes)),
        }
    }

    fn enter(&mut self, unit: Unit, bytes: u64) {
        self.ledger.enter(unit.into(), bytes, |was| if was == Some(WAITING_MAIN) { MAIN } else { SMALL });
    }

    fn leave(&mut self, unit: Unit) {
        self.ledger.leave(unit.into());
    }

    fn evict(&mut self) -> Option<(Unit, u64)> {
        let size_bytes = self.ledger.bytes(SMALL) + self.ledger.bytes(MAIN);
        let small_bytes = ((size_bytes as f64 * self.small_share) as u64).max(1);
        // Each round that does not evict spends a use that some request paid for.
        loop {
            let is_small = self.ledger.bytes(SMALL) >= small_bytes || self.ledger.bytes(MAIN) == 0;
            let (key, entry) = self.ledger.lowest(if is_small { SMALL } else { MAIN })?;
            if entry.value > 0 {
                self.ledger.put(key, entry.in_list(MAIN).holding(if is_small { 0 } else { entry.value - 1 }));
                continue;
            }
            if is_small {
                self.ledger.put(key, entry.in_list(GHOST));
            } else {
                self.ledger.remove(key);
            }
            for list in [GHOST, WAITING_SMALL, WAITING_MAIN] {
                self.ledger.trim(list, size_bytes.saturating_sub(small_bytes));
            }
            return Some((key.into(), entry.bytes));
        }
    }

    fn hottest(&self) -> Option<(Unit, u64)> {
        self.ledger.best_of(&[WAITING_MAIN, WAITING_SMALL])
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
    use super::super::cache::{residents, run, unit};
    use super::*;

    #[test]
    fn units_used_once_leave_first_and_a_ghost_returns_to_the_main_queue() {
        let mut collector = S3Fifo::new(0.25, 1 << 20);
        assert_eq!(run(&mut collector, 4, &[1, 2, 3, 4, 1, 5, 6, 2]), [2, 3, 4]);
        assert_eq!(collector.ledger.list_of(unit(2).into()), Some(MAIN));
        run(&mut collector, 4, &[10, 11, 12, 13, 14]);
        assert_eq!(residents(&collector), [1, 2, 13, 14]);
    }
}
