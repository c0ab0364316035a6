//! Ranking by one counter per unit, with recency to break ties.
//!
//! A unit is admitted only if its counter is above that of the last unit evicted.

use std::ops::Range;

use loris_logical::plugin::{Collector, FileId, Parameter, Touch, Unit};

use crate::parts::{Entry, Heat, Ledger};

pub(super) const AGING: Parameter<u32> =
    Parameter::count("aging", "32", "all counters halve after this many requests per known unit");

const OUT: u8 = 0;
const IN: u8 = 1;
/// So that a handful of files do not age with every few requests.
const AGING_UNITS_MIN: u64 = 1024;

/// What a request does to a counter.
#[derive(Clone, Copy)]
pub(super) enum Rule {
    /// Adds `weight`. All counters halve when one would pass 32 bits, and after `aging` requests per unit.
    Add { weight: fn(&Touch) -> u32, aging: u32 },
    /// Sets it to the number of the request.
    Stamp,
}

pub(super) struct Counted {
    rule: Rule,
    ledger: Ledger,
    epoch: u32,
    requests: u64,
    last_evicted: u64,
}

impl Counted {
    pub(super) fn new(rule: Rule, bytes_max: u64) -> Self {
        Self { rule, ledger: Ledger::new(1, 1, bytes_max), epoch: 0, requests: 0, last_evicted: 0 }
    }
}

impl Collector for Counted {
    fn record(&mut self, touch: &Touch) {
        let entry = self.ledger.get(touch.unit.into()).unwrap_or(Entry::new(OUT, 0));
        self.requests += 1;
        let score = match self.rule {
            Rule::Stamp => self.requests,
            Rule::Add { weight, aging } => {
                let sum = |epoch| Heat(entry.score).value(epoch) + f64::from(weight(touch));
                let period = u64::from(aging).saturating_mul((self.ledger.len() as u64).max(AGING_UNITS_MIN));
                if sum(self.epoch) > f64::from(u32::MAX) || self.requests > period {
                    (self.epoch, self.requests) = (self.epoch + 1, 0);
                }
                Heat::new(sum(self.epoch), self.epoch).0
            }
        };
        self.ledger.put(touch.unit.into(), entry.scored(score).sized(touch.unit_bytes));
    }

    fn enter(&mut self, unit: Unit, bytes: u64) {
        match self.ledger.get(unit.into()) {
            Some(entry) if (entry.list, entry.bytes) == (IN, bytes) => {}
            Some(entry) => self.ledger.amend(unit.into(), entry.in_list(IN).sized(bytes)),
            None => self.ledger.put(unit.into(), Entry::new(IN, bytes)),
        }
    }

    fn leave(&mut self, unit: Unit) {
        if let Some(entry) = self.ledger.get(unit.into()).filter(|entry| entry.list == IN) {
            self.ledger.amend(unit.into(), entry.in_list(OUT));
        }
    }

    fn evict(&mut self) -> Option<(Unit, u64)> {
        let (key, entry) = self.ledger.lowest(IN)?;
        self.last_evicted = entry.score;
        self.ledger.amend(key, entry.in_list(OUT));
        Some((key.into(), entry.bytes))
    }

    fn hottest(&self) -> Option<(Unit, u64)> {
        self.ledger.highest(OUT).map(|(key, entry)| (key.into(), entry.bytes))
    }

    fn admits(&self, unit: Unit) -> bool {
        self.ledger.get(unit.into()).is_some_and(|entry| entry.score > self.last_evicted)
    }

    fn is_resident(&self, unit: Unit) -> bool {
        self.ledger.is_resident(unit.into())
    }

    fn forget(&mut self, file: FileId, indexes: Range<u64>) {
        self.ledger.forget(file, indexes);
    }

    fn heat(&self, file: FileId) -> Option<f64> {
        let counters = self.ledger.within(file, 0..u64::MAX).map(|(_, entry)| Heat(entry.score));
        match self.rule {
            Rule::Add { .. } => counters.map(|heat| heat.value(self.epoch)).reduce(|a, b| a + b),
            Rule::Stamp => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::cache::{touch, unit};
    use super::*;

    #[test]
    fn all_counters_halve_when_one_would_overflow() {
        let weight = |touch: &Touch| touch.request_bytes as u32;
        let mut collector = Counted::new(Rule::Add { weight, aging: 32 }, 1 << 20);
        touch(&mut collector, 1, 100);
        touch(&mut collector, 2, 3 << 30);
        touch(&mut collector, 2, 1 << 30);
        let value =
            |index| Heat(collector.ledger.get(unit(index).into()).unwrap().score).value(collector.epoch);
        assert_eq!([value(1), value(2)], [50.0, f64::from(5u32 << 29)]);
    }

    #[test]
    fn a_unit_that_was_hot_long_ago_falls_behind_one_in_use() {
        let mut collector = Counted::new(Rule::Add { weight: |_| 1, aging: 1 }, 1 << 20);
        (0..5000).for_each(|_| touch(&mut collector, 1, 4096));
        (0..3000).for_each(|_| touch(&mut collector, 2, 4096));
        assert_eq!(collector.hottest(), Some((unit(2), 4096)));
    }
}
