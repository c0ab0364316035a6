//! Telling an SSD, in long runs, which blocks it need not keep.

use std::collections::{BTreeMap, BTreeSet};

use loris_interface::{BLOCK_BYTES, Result};

use super::Space;
use super::bits::{GROUP_BLOCKS, clear_runs, masks};
use super::table::{PAGE_WORDS, Page};

/// Shorter runs wait for their neighbours.
const RUN_BLOCKS_MIN: u64 = 16;
const RUNS_PER_STEP: usize = 8;
/// Beyond this many groups, only the fact that a group has freed blocks is remembered.
const EXACT_GROUPS_MAX: usize = 1024;

#[derive(Default)]
pub(super) struct Discards {
    /// The blocks that have been freed and not discarded since. They may be busy again.
    freed: BTreeMap<u64, Box<Page>>,
    /// The groups to look at. In one that `freed` lacks, every free block is discarded.
    due: BTreeSet<u64>,
}

impl Discards {
    pub(super) fn add(&mut self, group: u64, masks: impl Iterator<Item = (usize, u64)>) {
        if self.due.insert(group) && self.freed.len() < EXACT_GROUPS_MAX {
            self.freed.entry(group).or_insert_with(|| Box::new([0; PAGE_WORDS]));
        }
        if let Some(freed) = self.freed.get_mut(&group) {
            masks.for_each(|(word, mask)| freed[word] |= mask);
        }
    }
}

impl Space {
    pub(crate) fn has_discards(&self) -> bool {
        self.discards.as_ref().is_some_and(|discards| !discards.due.is_empty())
    }

    /// Discards a few runs of one group. Only blocks that are not busy qualify, and none can be
    /// allocated meanwhile, since this borrows the space.
    pub(crate) fn discard_some(&mut self) -> Result<()> {
        let Some(&group) = self.discards.as_ref().and_then(|discards| discards.due.first()) else {
            return Ok(());
        };
        let (area, base, busy) = (self.area(), group * GROUP_BLOCKS, self.busy(group));
        let Some(discards) = &mut self.discards else { return Ok(()) };
        discards.due.remove(&group);
        let mut freed = discards.freed.remove(&group).unwrap_or_else(|| Box::new([u64::MAX; PAGE_WORDS]));
        let (busy, bits) = (busy?, area.start.saturating_sub(base)..(area.end - base).min(GROUP_BLOCKS));
        let runs = clear_runs(|word| busy(word) | !freed[word], bits, GROUP_BLOCKS);
        let runs: Vec<_> =
            runs.filter(|run| run.end - run.start >= RUN_BLOCKS_MIN).take(RUNS_PER_STEP).collect();
        for run in &runs {
            masks(run.clone()).for_each(|(word, mask)| freed[word] &= !mask);
            let bytes = (base + run.start) * BLOCK_BYTES..(base + run.end) * BLOCK_BYTES;
            if let Err(error) = self.disk.device.discard(bytes) {
                tracing::debug!(device = self.disk.device.name(), %error, "a discard failed");
            }
        }
        let unfinished = runs.len() == RUNS_PER_STEP;
        if unfinished {
            discards.due.insert(group);
        }
        if unfinished || (discards.freed.len() < EXACT_GROUPS_MAX / 2 && freed.iter().any(|&word| word != 0))
        {
            discards.freed.insert(group, freed);
        }
        Ok(())
    }
}
