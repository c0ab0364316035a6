//! Approximate request counts in fixed memory.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;

use super::Key;

const ROWS: usize = 4;
const COUNT_MAX: u8 = 15;

/// A count-min sketch with conservative updates. An estimate is never below the true count, up to 15.
#[derive(Debug)]
pub(crate) struct Sketch {
    /// Empty until the first count, so that checking a specification allocates nothing.
    counters: Vec<u8>,
    width: usize,
    hasher: FixedState,
}

impl Sketch {
    pub(crate) fn new(bytes_max: u64, seed: u64) -> Self {
        let width = (bytes_max / ROWS as u64).clamp(64, 1 << 20) as usize;
        Self { counters: Vec::new(), width, hasher: FixedState::with_seed(seed) }
    }

    pub(crate) fn width(&self) -> usize {
        self.width
    }

    fn slots(&self, key: Key) -> [usize; ROWS] {
        std::array::from_fn(|row| row * self.width + self.hasher.hash_one((key, row)) as usize % self.width)
    }

    pub(crate) fn estimate(&self, key: Key) -> u8 {
        self.slots(key).iter().filter_map(|&slot| self.counters.get(slot).copied()).min().unwrap_or(0)
    }

    pub(crate) fn count(&mut self, key: Key) {
        self.counters.resize(ROWS * self.width, 0);
        let count = (self.estimate(key) + 1).min(COUNT_MAX);
        for slot in self.slots(key) {
            self.counters[slot] = self.counters[slot].max(count);
        }
    }

    pub(crate) fn halve(&mut self) {
        self.counters.iter_mut().for_each(|counter| *counter /= 2);
    }
}
