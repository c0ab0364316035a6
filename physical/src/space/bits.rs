//! Runs of bits in one page of a bitmap, whose words come from a function.

use std::iter;
use std::ops::Range;

use super::table::{PAGE_WORDS, Page};

/// The blocks that one page of the bitmap covers.
pub(crate) const GROUP_BLOCKS: u64 = PAGE_WORDS as u64 * 64;

/// Cuts `range` at the multiples of `unit`: the number of each piece, and its place within that.
pub(super) fn pieces(range: Range<u64>, unit: u64) -> impl Iterator<Item = (u64, Range<u64>)> {
    let numbers = if range.is_empty() { 0..0 } else { range.start / unit..range.end.div_ceil(unit) };
    numbers.map(move |number| {
        let base = number * unit;
        (number, range.start.saturating_sub(base)..(range.end - base).min(unit))
    })
}

/// Each word that `bits` touches, and its mask.
pub(super) fn masks(bits: Range<u64>) -> impl Iterator<Item = (usize, u64)> {
    pieces(bits, 64)
        .map(|(word, part)| (word as usize, u64::MAX >> (64 - (part.end - part.start)) << part.start))
}

/// The first set bit in `bits`, or their end.
pub(super) fn first_set(word: impl Fn(usize) -> u64, bits: Range<u64>) -> u64 {
    let mut position = bits.start;
    while position < bits.end {
        let rest = word((position / 64) as usize) >> (position % 64);
        if rest != 0 {
            return bits.end.min(position + u64::from(rest.trailing_zeros()));
        }
        position = (position | 63) + 1;
    }
    bits.end
}

/// The runs of clear bits in `bits`, each cut into pieces of at most `length_max`.
pub(super) fn clear_runs(
    word: impl Fn(usize) -> u64,
    mut bits: Range<u64>,
    length_max: u64,
) -> impl Iterator<Item = Range<u64>> {
    iter::from_fn(move || {
        let start = first_set(|index| !word(index), bits.clone());
        bits.start = first_set(&word, start..bits.end.min(start + length_max));
        (start < bits.end).then_some(start..bits.start)
    })
}

/// The bits of `group` that stand for `blocks`.
pub(super) fn bits_within(blocks: &Range<u64>, group: u64) -> Range<u64> {
    let bit = |block: u64| block.saturating_sub(group * GROUP_BLOCKS).min(GROUP_BLOCKS);
    bit(blocks.start)..bit(blocks.end)
}

/// A group in which every block of `area` is in use.
pub(crate) fn full_group(group: u64, area: &Range<u64>) -> Page {
    let mut page = [0; PAGE_WORDS];
    masks(bits_within(area, group)).for_each(|(word, mask)| page[word] = mask);
    page
}

/// The blocks in use, and how far the longest free run falls short of the whole group.
pub(super) fn summarise(page: &Page) -> (u64, u32) {
    let runs = clear_runs(|index| page[index], 0..GROUP_BLOCKS, GROUP_BLOCKS);
    let longest = runs.map(|run| run.end - run.start).max().unwrap_or(0);
    (page.iter().map(|word| u64::from(word.count_ones())).sum(), (GROUP_BLOCKS - longest) as u32)
}
