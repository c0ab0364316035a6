//! Turns a description and a seed into requests.

use std::time::Duration;

use loris_interface::BLOCK_BYTES;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::{Distribution, Gamma, Zipf};

use super::description::{Action, Description, Set, Verb};
use super::{FileKey, Operation, Request};
use crate::document::Sizes;

/// The shape of the distribution of sizes about a mean: many small files and a tail of large ones.
const GAMMA_SHAPE: f64 = 1.5;
/// Of one file: times the most files that a set can reach, it still fits in 64 bits.
const CLUSTERS_MAX: u64 = 1 << 34;
const SCAN_BYTES_DEFAULT: u64 = 1 << 20;
/// Steps of this share of a circle spread out as evenly as any can.
const GOLDEN_SECTION: f64 = 0.618_033_988_749_895;

#[derive(Clone, Copy)]
struct File {
    index: u64,
    size: u64,
}

/// The files of one set, at one moment. Never empty.
#[derive(Default)]
pub(super) struct Population {
    files: Vec<File>,
    next_index: u64,
    /// The mean size of the first files: what ranged actions take a file's size to be.
    typical_size: u64,
    /// Their data, in whole blocks.
    pub(super) bytes: u64,
}

impl Population {
    pub(super) fn len(&self) -> u64 {
        self.files.len() as u64
    }

    fn add(&mut self, size: u64) -> File {
        let file = File { index: self.next_index, size };
        self.next_index += 1;
        self.bytes = self.bytes.saturating_add(size.next_multiple_of(BLOCK_BYTES));
        self.files.push(file);
        file
    }

    fn grow(&mut self, slot: usize, size: u64) {
        let file = &mut self.files[slot];
        let gained = size.next_multiple_of(BLOCK_BYTES) - file.size.next_multiple_of(BLOCK_BYTES);
        self.bytes = self.bytes.saturating_add(gained);
        file.size = size;
    }

    fn remove(&mut self, slot: usize) {
        self.bytes =
            self.bytes.saturating_sub(self.files.swap_remove(slot).size.next_multiple_of(BLOCK_BYTES));
    }
}

/// An action, and how far it has come.
struct Turn<'a> {
    action: &'a Action,
    set: usize,
    credit: i64,
    /// A scan's slot and offset, unless it is resting.
    scan: Option<(usize, u64)>,
}

/// The requests of one run.
pub(super) struct Generator<'a> {
    description: &'a Description,
    random: ChaCha8Rng,
    seed: u64,
    pub(super) populations: Vec<Population>,
    turns: Vec<Turn<'a>>,
    issued: u64,
}

fn uniform(random: &mut ChaCha8Rng, sizes: Sizes) -> u64 {
    random.random_range(sizes.least..=sizes.most)
}

fn file_size(random: &mut ChaCha8Rng, set: &Set) -> u64 {
    let gamma = set.mean_size.and_then(|mean| Gamma::new(GAMMA_SHAPE, mean.most as f64 / GAMMA_SHAPE).ok());
    match gamma {
        Some(gamma) => gamma.sample(random).ceil() as u64,
        None => set.size.map_or(0, |sizes| uniform(random, sizes)),
    }
}

/// Deals ranks to `count` places, one each, so that neighbouring ranks lie far apart.
fn scatter(rank: u64, count: u64) -> u64 {
    let coprime = |stride: &u64| {
        let (mut a, mut b) = (count, *stride);
        while b != 0 {
            (a, b) = (b, a % b);
        }
        a == 1
    };
    let stride = ((count as f64 * GOLDEN_SECTION) as u64..count).find(coprime).unwrap_or(1);
    (u128::from(rank) * u128::from(stride) % u128::from(count)) as u64
}

impl<'a> Generator<'a> {
    pub(super) fn new(description: &'a Description, seed: u64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let populations = description.sets.iter().map(|set| {
            let mut population = Population::default();
            (0..set.files).for_each(|_| _ = population.add(file_size(&mut random, set)));
            population.typical_size = population.bytes / set.files;
            population
        });
        let populations = populations.collect();
        let turns = description.actions.iter().filter_map(|action| {
            Some(Turn { action, set: description.set_of(action)?, credit: 0, scan: None })
        });
        Self { description, seed: random.random(), random, populations, turns: turns.collect(), issued: 0 }
    }

    /// Creates the files that exist now.
    pub(super) fn into_set_up(self) -> impl Iterator<Item = Request> + use<> {
        self.populations.into_iter().enumerate().flat_map(|(set, population)| {
            population.files.into_iter().map(move |File { index, size }| {
                Request::new(FileKey { set, index }, Operation::Create { bytes: size })
            })
        })
    }

    /// Smooth weighted round robin. Unlike a draw it keeps creates and deletes in step.
    fn take_turn(&mut self) -> usize {
        let (mut total, mut best) = (0, (i64::MIN, 0));
        for (place, turn) in self.turns.iter_mut().enumerate() {
            if turn.action.verb == Verb::Scan && turn.scan.is_none() {
                if turn.action.every.is_some_and(|every| self.issued % every != every / 2) {
                    continue;
                }
                turn.scan = Some((0, 0));
            }
            turn.credit += i64::from(turn.action.weight);
            total += i64::from(turn.action.weight);
            if turn.credit > best.0 {
                best = (turn.credit, place);
            }
        }
        self.turns[best.1].credit -= total;
        best.1
    }

    /// One cluster of `set`, where each file has `clusters`, by the action's distribution.
    fn choose(&mut self, action: &Action, set: usize, clusters: u64) -> u64 {
        let present = self.populations[set].len() * clusters;
        if action.skew == 0.0 && action.hot == 1.0 {
            return self.random.random_range(0..present);
        }
        // Ranks are dealt to the set as it began, so that a create does not deal them all anew.
        let count = self.description.sets[set].files * clusters;
        let chosen = ((count as f64 * action.hot) as u64).clamp(1, count);
        let rank = match Zipf::new(chosen as f64, action.skew) {
            Ok(zipf) if action.skew > 0.0 => zipf.sample(&mut self.random) as u64 - 1,
            _ => self.random.random_range(0..chosen),
        };
        // A bounded hot set moves on to the next of its size, and any other a long way.
        let step = if chosen < count { chosen } else { (count as f64 * GOLDEN_SECTION) as u64 };
        let moves = action.every.map_or(0, |every| self.issued / every);
        let moved = u128::from(rank) + u128::from(self.seed) + u128::from(moves) * u128::from(step);
        scatter((moved % u128::from(count)) as u64, count) % present
    }

    /// A slot, and the offset and length of what `action` reads or writes there.
    fn choose_range(&mut self, action: &Action, set: usize) -> (usize, u64, u64) {
        let Some(sizes) = action.size else {
            let slot = self.choose(action, set, 1) as usize;
            return (slot, 0, self.populations[set].files[slot].size);
        };
        let cluster_bytes = action.cluster.map_or(0, |cluster| cluster.most).max(sizes.least);
        let clusters = (self.populations[set].typical_size / cluster_bytes).clamp(1, CLUSTERS_MAX);
        let chosen = self.choose(action, set, clusters);
        let slot = (chosen / clusters) as usize;
        let size = self.populations[set].files[slot].size;
        let places = cluster_bytes / sizes.least;
        let place = chosen % clusters * places + self.random.random_range(0..places);
        let offset = place % (size / sizes.least).max(1) * sizes.least;
        (slot, offset, uniform(&mut self.random, sizes).min(size - offset))
    }

    fn scan(&mut self, turn: usize) -> (usize, Operation) {
        let Turn { action, set, scan, .. } = &mut self.turns[turn];
        let files = &self.populations[*set].files;
        let (slot, offset) = scan.unwrap_or_default();
        let slot = slot.min(files.len() - 1);
        let offset = offset.min(files[slot].size);
        let most = action.size.map_or(SCAN_BYTES_DEFAULT, |sizes| uniform(&mut self.random, sizes));
        let bytes = most.min(files[slot].size - offset);
        *scan = if offset + bytes < files[slot].size {
            Some((slot, offset + bytes))
        } else {
            Some((slot + 1, 0)).filter(|(next, _)| *next < files.len())
        };
        (slot, Operation::Read { offset, bytes })
    }

    /// The slot that `turn` works on next, and what it does there.
    fn act(&mut self, turn: usize) -> (usize, Operation) {
        let Turn { action, set, .. } = self.turns[turn];
        let count = self.populations[set].len();
        match action.verb {
            Verb::Scan => self.scan(turn),
            Verb::Read => {
                let (slot, offset, bytes) = self.choose_range(action, set);
                (slot, Operation::Read { offset, bytes })
            }
            Verb::Write => {
                let (slot, offset, bytes) = self.choose_range(action, set);
                (slot, Operation::Write { offset, bytes, sync: action.sync })
            }
            Verb::Append => {
                let slot = self.choose(action, set, 1) as usize;
                let offset = self.populations[set].files[slot].size;
                let wanted = action.size.map_or(0, |sizes| uniform(&mut self.random, sizes));
                let bytes = wanted.min(loris_interface::FILE_BYTES_MAX - offset);
                self.populations[set].grow(slot, offset + bytes);
                (slot, Operation::Write { offset, bytes, sync: action.sync })
            }
            Verb::Create => {
                let bytes = file_size(&mut self.random, &self.description.sets[set]);
                self.populations[set].add(bytes);
                (count as usize, Operation::Create { bytes })
            }
            Verb::Delete if count > 1 => (self.choose(action, set, 1) as usize, Operation::Delete),
            Verb::Delete | Verb::Stat => (self.choose(action, set, 1) as usize, Operation::Stat),
        }
    }
}

impl Iterator for Generator<'_> {
    type Item = Request;

    fn next(&mut self) -> Option<Request> {
        if self.issued == self.description.warm_up + self.description.requests {
            return None;
        }
        let turn = self.take_turn();
        let (slot, operation) = self.act(turn);
        let set = self.turns[turn].set;
        let file = FileKey { set, index: self.populations[set].files[slot].index };
        if operation == Operation::Delete {
            self.populations[set].remove(slot);
        }
        let due = self.description.rate.map(|rate| Duration::from_secs_f64(self.issued as f64 / rate));
        self.issued += 1;
        Some(Request { file, operation, due })
    }
}
