//! Telling an SSD, or the host of a sparse image, in long runs, which blocks it need not keep.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use loris_interface::{BLOCK_BYTES, Progress, Result};

use super::Space;
use super::bits::{GROUP_BLOCKS, bits_within, clear_runs, masks};
use super::table::{PAGE_WORDS, Page};
use crate::disk::{Disk, Stream};

/// Shorter runs wait for their neighbours.
const RUN_BLOCKS_MIN: u64 = 16;
const RUNS_PER_STEP: usize = 8;
/// A step that someone waits for does more.
const RUNS_PER_URGENT_STEP: usize = 64;
/// Beyond this many groups, only the fact that a group has freed blocks is remembered.
const EXACT_GROUPS_MAX: usize = 1024;

#[derive(Default)]
pub(super) struct Discards {
    /// The blocks that have been freed and not discarded since. They may be busy again.
    freed: BTreeMap<u64, Box<Page>>,
    /// The groups to look at. In one that `freed` lacks, every free block is discarded.
    due: BTreeSet<u64>,
    /// What was freed before the module was opened has been discarded below this block.
    swept_below: u64,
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

    /// Discards a few long runs of one group.
    pub(crate) fn discard_some(&mut self) -> Result<()> {
        let group = self.discards.as_ref().and_then(|discards| discards.due.first().copied());
        group.map_or(Ok(()), |group| self.discard_in(group, RUN_BLOCKS_MIN, RUNS_PER_STEP))
    }

    /// The same for someone who waits. If the host `is_short` of room, that takes in the shortest
    /// runs, and then those that were freed before the module was opened.
    pub(crate) fn discard_now(&mut self, is_short: bool) -> Result<Progress> {
        let Some(discards) = &self.discards else { return Ok(Progress::Idle) };
        let group = discards.due.first().or(discards.freed.keys().next().filter(|_| is_short));
        match group.copied() {
            Some(group) => {
                self.discard_in(group, if is_short { 1 } else { RUN_BLOCKS_MIN }, RUNS_PER_URGENT_STEP)?;
                Ok(Progress::Worked)
            }
            None if is_short => self.sweep(discards.swept_below),
            None => Ok(Progress::Idle),
        }
    }

    /// An image keeps the zones of its twins backed, so that checkpoints need no new room in the host.
    fn discardable(&self) -> Range<u64> {
        match self.disk.device.host_space() {
            Some(_) => self.zones[Stream::Data as usize].clone(),
            None => self.area(),
        }
    }

    /// Only blocks that are not busy qualify, and none can be allocated meanwhile, since this
    /// borrows the space.
    fn discard_in(&mut self, group: u64, run_blocks_min: u64, runs_max: usize) -> Result<()> {
        let (area, base, busy) = (self.discardable(), group * GROUP_BLOCKS, self.busy(group));
        let Some(discards) = &mut self.discards else { return Ok(()) };
        discards.due.remove(&group);
        let mut freed = discards.freed.remove(&group).unwrap_or_else(|| Box::new([u64::MAX; PAGE_WORDS]));
        let (busy, bits) = (busy?, bits_within(&area, group));
        let runs = clear_runs(|word| busy(word) | !freed[word], bits, GROUP_BLOCKS);
        let runs: Vec<_> = runs.filter(|run| run.end - run.start >= run_blocks_min).take(runs_max).collect();
        for run in &runs {
            masks(run.clone()).for_each(|(word, mask)| freed[word] &= !mask);
            discard(&self.disk, base + run.start..base + run.end);
        }
        let unfinished = runs.len() == runs_max;
        if unfinished {
            discards.due.insert(group);
        }
        let has_slivers = run_blocks_min > 1 && freed.iter().any(|&word| word != 0);
        if unfinished || (has_slivers && discards.freed.len() < EXACT_GROUPS_MAX / 2) {
            discards.freed.insert(group, freed);
        }
        Ok(())
    }

    /// Discards some free runs that the host still backs, in the first group that has backed blocks
    /// from `from` on.
    fn sweep(&mut self, from: u64) -> Result<Progress> {
        let (area, disk) = (self.discardable(), Arc::clone(&self.disk));
        let next_backed =
            |block: u64| disk.device.next_backed(block * BLOCK_BYTES).map(|at| at / BLOCK_BYTES);
        let start = Some(from.max(area.start)).filter(|&from| from < area.end).and_then(next_backed);
        let Some(start) = start.filter(|&start| start < area.end) else {
            self.sweep_on_from(area.end);
            return Ok(Progress::Idle);
        };
        let group = start / GROUP_BLOCKS;
        let base = group * GROUP_BLOCKS;
        // A group that cannot be read is passed over next time.
        self.sweep_on_from(base + GROUP_BLOCKS);
        let mut runs = clear_runs(self.busy(group)?, bits_within(&(start..area.end), group), GROUP_BLOCKS);
        for run in runs.by_ref().take(RUNS_PER_URGENT_STEP) {
            if next_backed(base + run.start).is_some_and(|block| block < base + run.end) {
                discard(&disk, base + run.start..base + run.end);
            }
        }
        if let Some(run) = runs.next() {
            self.sweep_on_from(base + run.start);
        }
        Ok(Progress::Worked)
    }

    fn sweep_on_from(&mut self, block: u64) {
        self.discards.iter_mut().for_each(|discards| discards.swept_below = block);
    }
}

fn discard(disk: &Disk, blocks: Range<u64>) {
    if let Err(error) = disk.device.discard(blocks.start * BLOCK_BYTES..blocks.end * BLOCK_BYTES) {
        tracing::debug!(device = disk.device.name(), %error, "a discard failed");
    }
}
