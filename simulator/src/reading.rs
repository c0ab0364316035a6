//! Reads the files of a pool back, and judges those that are lost.

use loris_stack::Stack;
use rand::Rng;
use rand_chacha::ChaCha8Rng;

use crate::claims::check_lost_list;
use crate::model::{History, Tree};
use crate::observe::observe;
use crate::{Simulation, census};

/// On average a cut reads batches of this weight. Heavier pools are read in full at fewer cuts.
const WEIGHT_PER_CUT: u64 = 10;

/// What may account for a file that cannot be read.
#[derive(Clone, Copy, Default)]
pub(crate) struct Losses {
    /// How many devices are gone.
    pub(crate) devices: usize,
    /// Whether the pool has gone back to an older state.
    pub(crate) is_older: bool,
}

impl Simulation {
    /// Draws whether a cut is examined in full. Without batches each one is.
    pub(crate) fn is_time_for_all(&self, random: &mut impl Rng) -> bool {
        let weight = self.history.current().weight(|_| true);
        weight <= WEIGHT_PER_CUT || random.random_range(0..weight) < WEIGHT_PER_CUT
    }

    /// Completes `tree`, which explains what `stack` shows: reads its batches, all or a `sample`,
    /// and fails if a file is lost that `losses` do not account for.
    pub(crate) fn read_data(
        &self,
        stack: &Stack,
        tree: &mut Tree,
        losses: Losses,
        sample: Option<&mut ChaCha8Rng>,
    ) -> Result<(), String> {
        let is_all = sample.is_none();
        let mut lost = match sample {
            Some(random) => census::read_sample(stack, tree, random)?,
            None => census::read_all(stack, tree)?,
        };
        lost.extend(tree.nodes.iter().filter(|(_, node)| node.lost).map(|(id, node)| (*id, node.real())));
        lost.iter().try_for_each(|&(id, file)| {
            let judged = self.cover.judge_lost_file(stack, id, file, losses);
            judged.map_err(|complaint| format!("/{} {complaint}", tree.path_of(id)))
        })?;
        check_lost_list(stack, &lost.iter().map(|&(_, file)| file).collect::<Vec<_>>(), is_all)
    }

    /// Reads all of `stack`, which must show exactly `tree`.
    pub(crate) fn read_exactly(&self, stack: &Stack, tree: &Tree, losses: Losses) -> Result<(), String> {
        let mut tree = History::new(tree.clone()).explain(&observe(stack)?)?;
        self.read_data(stack, &mut tree, losses, None)
    }
}
