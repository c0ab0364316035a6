//! TinyLFU: a frequency sketch guards the way into a segmented LRU.
//!
//! A unit is admitted only if it was requested more often of late than the one that it would evict.
//! Residents start on probation, and a second use protects them, up to 80% of the space.

use std::ops::Range;

use loris_logical::plugin::{Collector, Context, FileId, Plugin, Touch, Unit};

use crate::parts::{Entry, Key, Ledger, Sketch};

/// Requested and not resident, ranked by the sketch's estimate at the time.
const WAITING: u8 = 0;
const PROBATION: u8 = 1;
const PROTECTED: u8 = 2;
/// The counts halve after this many requests per unit.
const SAMPLE_PER_UNIT: usize = 10;

pub(super) fn plugin() -> Plugin<dyn Collector> {
    Plugin::collector("tinylfu", "admits only what is requested more often than its victim", |setup| {
        Ok(TinyLfu::new(setup.context()))
    })
}

struct TinyLfu {
    ledger: Ledger,
    sketch: Sketch,
    requests: usize,
}

impl TinyLfu {
    fn new(context: &Context) -> Self {
        let sketch_bytes = context.statistics_bytes_max / 16;
        let ledger = Ledger::new(1, 2, context.statistics_bytes_max - sketch_bytes);
        Self { ledger, sketch: Sketch::new(sketch_bytes, context.seed), requests: 0 }
    }

    fn victim(&self) -> Option<(Key, Entry<()>)> {
        self.ledger.lowest(PROBATION).or_else(|| self.ledger.lowest(PROTECTED))
    }
}

impl Collector for TinyLfu {
    fn record(&mut self, touch: &Touch) {
        let key = touch.unit.into();
        self.requests += 1;
        // The lower bound spreads the cost of halving, which is that of the whole sketch.
        if self.requests > SAMPLE_PER_UNIT * self.ledger.len().max(self.sketch.width() / 256).max(64) {
            self.sketch.halve();
            self.requests /= 2;
        }
        self.sketch.count(key);
        if !self.ledger.is_resident(key) {
            let score = self.sketch.estimate(key).into();
            return self.ledger.put(key, Entry::new(WAITING, touch.unit_bytes).scored(score));
        }
        self.ledger.put(key, Entry::new(PROTECTED, touch.unit_bytes));
        while self.ledger.bytes(PROTECTED) / 4 > self.ledger.bytes(PROBATION)
            && let Some((key, entry)) = self.ledger.lowest(PROTECTED)
        {
            self.ledger.put(key, entry.in_list(PROBATION));
        }
    }

    fn enter(&mut self, unit: Unit, bytes: u64) {
        self.ledger.enter(unit.into(), bytes, |_| PROBATION);
    }

    fn leave(&mut self, unit: Unit) {
        self.ledger.leave(unit.into());
    }

    fn evict(&mut self) -> Option<(Unit, u64)> {
        let (key, entry) = self.victim()?;
        self.ledger.remove(key);
        // An estimate that has since been halved must not block those behind it for ever.
        if let Some((best, waiting)) = self.ledger.highest(WAITING) {
            self.ledger.amend(best, waiting.scored(self.sketch.estimate(best).into()));
        }
        Some((key.into(), entry.bytes))
    }

    fn hottest(&self) -> Option<(Unit, u64)> {
        let fresh = self.ledger.ranked(WAITING).rev().take(64);
        let (key, entry) = fresh.min_by_key(|(key, _)| std::cmp::Reverse(self.sketch.estimate(*key)))?;
        Some((key.into(), entry.bytes))
    }

    fn admits(&self, unit: Unit) -> bool {
        let estimate = self.sketch.estimate(unit.into());
        self.victim().is_none_or(|(victim, _)| estimate > self.sketch.estimate(victim))
    }

    fn is_resident(&self, unit: Unit) -> bool {
        self.ledger.is_resident(unit.into())
    }

    fn forget(&mut self, file: FileId, indexes: Range<u64>) {
        self.ledger.forget(file, indexes);
    }

    fn heat(&self, file: FileId) -> Option<f64> {
        self.ledger
            .within(file, 0..u64::MAX)
            .map(|(key, _)| self.sketch.estimate(key).into())
            .reduce(|a, b| a + b)
    }
}

#[cfg(test)]
mod tests {
    use super::super::cache::run;
    use super::*;

    #[test]
    fn a_newcomer_gets_in_only_once_it_has_outdone_the_victim() {
        let mut collector = TinyLfu::new(&Context::default());
        assert_eq!(run(&mut collector, 2, &[1, 1, 2, 2, 2, 3, 4, 5, 3]), []);
        assert_eq!(run(&mut collector, 2, &[3]), [1]);
    }
}
