//! The pointers that a check has met, and how they compare with the tables.
//!
//! It takes three bits for each block of the groups in use, and four bytes for each block of the
//! pages of counts that have a shared one.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use loris_interface::{BLOCK_BYTES, Problem, Result};

use super::scrub::{REMEDY, problem};
use crate::disk::Remedy;
use crate::items::Extent;
use crate::space::{
    COUNTS_PER_PAGE, GROUP_BLOCKS, PAGE_WORDS, Page, Space, Table, Tally, count_at, full_group,
};
use crate::tree::Pointer;

/// What a block is used as. One block with two roles has been allocated twice.
#[derive(Clone, Copy)]
enum Role {
    Node,
    Data,
    SecondTwin,
}

pub(super) struct Census {
    name: String,
    area: Range<u64>,
    /// For each group, a bitmap for each role.
    seen: BTreeMap<u64, Box<[Page; 3]>>,
    /// The pointers beyond the first, by page of counts.
    extra: BTreeMap<u64, Vec<u32>>,
    /// No node was lost, so a block that nothing names has really leaked.
    pub(super) is_complete: bool,
}

impl Census {
    pub(super) fn new(name: &str, area: Range<u64>) -> Self {
        Self { name: name.to_owned(), area, seen: BTreeMap::new(), extra: BTreeMap::new(), is_complete: true }
    }

    fn problem(&self, block: u64, message: &str) -> Problem {
        problem(format!("{}: the block at byte {} {message}", self.name, block.saturating_mul(BLOCK_BYTES)))
    }

    /// Counts a pointer to a node, and says whether it is the first.
    pub(super) fn count_node(&mut self, pointer: &Pointer, report: &mut dyn FnMut(Problem)) -> bool {
        self.count(pointer.twins[0], Some(pointer.twins[1]), Role::Node, report)
    }

    pub(super) fn count_data(&mut self, extent: &Extent<'_>, report: &mut dyn FnMut(Problem)) {
        for places in (0..extent.blocks()).map(|skip| extent.places.skip(skip)) {
            self.count(places.first, places.twin, Role::Data, report);
        }
    }

    fn count(&mut self, block: u64, twin: Option<u64>, role: Role, report: &mut dyn FnMut(Problem)) -> bool {
        let first = self.mark(block, role, report);
        if let Some(twin) = twin.filter(|&twin| self.mark(twin, Role::SecondTwin, report) != first) {
            report(self.problem(twin, "is allocated twice: it is the twin of two different blocks"));
        }
        if !first {
            let page = self
                .extra
                .entry(block / COUNTS_PER_PAGE)
                .or_insert_with(|| vec![0; COUNTS_PER_PAGE as usize]);
            let count = &mut page[(block % COUNTS_PER_PAGE) as usize];
            *count = count.saturating_add(1);
        }
        first
    }

    /// Says whether `block` is new in this role.
    fn mark(&mut self, block: u64, role: Role, report: &mut dyn FnMut(Problem)) -> bool {
        if !self.area.contains(&block) {
            report(self.problem(block, "is in use, but lies outside the allocated area"));
        }
        let roles = self.seen.entry(block / GROUP_BLOCKS).or_insert_with(|| Box::new([[0; PAGE_WORDS]; 3]));
        let (word, bit) = ((block % GROUP_BLOCKS / 64) as usize, 1 << (block % 64));
        let (is_new, is_used) =
            (roles[role as usize][word] & bit == 0, roles.iter().any(|page| page[word] & bit != 0));
        roles[role as usize][word] |= bit;
        if is_new && is_used {
            report(self.problem(block, "is allocated twice, for two different purposes"));
        }
        is_new
    }

    /// The tables that would agree with it.
    pub(super) fn tally(&self) -> Tally {
        let groups = self.seen.range(..self.area.end.div_ceil(GROUP_BLOCKS)).map(|(&group, roles)| {
            let inside = full_group(group, &self.area);
            let used = |word: usize| roles.iter().fold(0, |all, page| all | page[word]) & inside[word];
            (group, Arc::new(std::array::from_fn(used)))
        });
        let counts = self.extra.range(..self.area.end.div_ceil(COUNTS_PER_PAGE)).map(|(&leaf, counts)| {
            let pair = |word: usize| u64::from(counts[2 * word]) | u64::from(counts[2 * word + 1]) << 32;
            (leaf, Arc::new(std::array::from_fn(pair)))
        });
        Tally { bitmap: groups.collect(), references: counts.collect() }
    }

    pub(super) fn compare(&self, space: &mut Space, report: &mut dyn FnMut(Problem)) {
        let (mut leaked, mut overcounted) = (0, 0);
        let outcomes = [
            self.audit(&mut space.bitmap, report)
                .and_then(|()| self.compare_bitmap(space, &mut leaked, report)),
            self.audit(&mut space.references, report)
                .and_then(|()| self.compare_counts(space, &mut overcounted, report)),
        ];
        outcomes.into_iter().filter_map(Result::err).for_each(|error| report(problem(error)));
        if self.is_complete && leaked + overcounted > 0 {
            report(problem(format!(
                "{}: space has leaked: blocks are marked in use although nothing names them ({leaked}), or \
                 counted too often ({overcounted}); {REMEDY}",
                self.name
            )));
        }
    }

    fn audit(&self, table: &mut Table, report: &mut dyn FnMut(Problem)) -> Result<()> {
        let mut from = (0, 0);
        while let Some(audited) = table.audit(from, Remedy::Report)? {
            audited.flaw.iter().for_each(|flaw| report(flaw.problem_for_repair()));
            if !audited.summarised {
                report(problem(format!("{}: the summary of a page of a space table is wrong", self.name)));
            }
            from = audited.next;
        }
        Ok(())
    }

    fn compare_bitmap(
        &self,
        space: &mut Space,
        leaked: &mut u64,
        report: &mut dyn FnMut(Problem),
    ) -> Result<()> {
        let (mut from, mut used_blocks) = (0, 0);
        let end = self.area.end.div_ceil(GROUP_BLOCKS);
        while let Some(group) = next_leaf(&mut space.bitmap, &self.seen, from..end)? {
            let (marked, roles) = (space.bitmap.leaf(group)?, self.seen.get(&group));
            let seen =
                |word: usize| roles.map_or(0, |roles| roles.iter().fold(0, |all, page| all | page[word]));
            let unmarked = |word: usize| seen(word) & !marked[word];
            if let Some(word) = (0..PAGE_WORDS).find(|&word| unmarked(word) != 0) {
                let block =
                    group * GROUP_BLOCKS + word as u64 * 64 + u64::from(unmarked(word).trailing_zeros());
                let count: u32 = (0..PAGE_WORDS).map(|word| unmarked(word).count_ones()).sum();
                report(
                    self.problem(block, &format!("is in use, but marked free ({count} such in its group)")),
                );
            }
            *leaked +=
                (0..PAGE_WORDS).map(|word| u64::from((marked[word] & !seen(word)).count_ones())).sum::<u64>();
            used_blocks += marked.iter().map(|word| u64::from(word.count_ones())).sum::<u64>();
            from = group + 1;
        }
        if used_blocks != space.used_blocks() {
            report(problem(format!("{}: the count of blocks in use is wrong", self.name)));
        }
        Ok(())
    }

    fn compare_counts(
        &self,
        space: &mut Space,
        overcounted: &mut u64,
        report: &mut dyn FnMut(Problem),
    ) -> Result<()> {
        let (mut from, end) = (0, self.area.end.div_ceil(COUNTS_PER_PAGE));
        while let Some(leaf) = next_leaf(&mut space.references, &self.extra, from..end)? {
            let (page, extra) = (space.references.leaf(leaf)?, self.extra.get(&leaf));
            let counts = (0..COUNTS_PER_PAGE).map(|index| {
                let found = extra.map_or(0, |extra| extra[index as usize]);
                (index, u64::from(count_at(&page, index)) + 1, u64::from(found) + 1)
            });
            *overcounted += counts.clone().filter(|(_, counted, found)| counted > found).count() as u64;
            if let Some((index, counted, found)) = counts.clone().find(|(_, counted, found)| counted < found)
            {
                let cause = if counted == 1 { "is allocated twice, or " } else { "" };
                let message =
                    format!("{cause}has a wrong reference count: {counted}, where {found} pointers name it");
                report(self.problem(leaf * COUNTS_PER_PAGE + index, &message));
            }
            from = leaf + 1;
        }
        Ok(())
    }
}

/// The first of `leaves` that the table or the census has anything in.
fn next_leaf<T>(table: &mut Table, found: &BTreeMap<u64, T>, leaves: Range<u64>) -> Result<Option<u64>> {
    let in_census =
        found.range(leaves.start..).next().map(|(leaf, _)| *leaf).filter(|leaf| leaves.contains(leaf));
    Ok(table.next_leaf(leaves.start)?.into_iter().chain(in_census).min())
}
