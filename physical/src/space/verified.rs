//! What a scrub has verified so far, so that it reads shared blocks once.
//!
//! A block loses its marks when it is allocated again. When there are too many marks, some are
//! dropped, which only costs a second read.

use std::collections::BTreeMap;
use std::ops::Range;

use super::bits::{masks, pieces};

const CHUNK_WORDS: usize = 8;
const CHUNK_BLOCKS: u64 = 64 * CHUNK_WORDS as u64;
/// They take about 16 MiB, and cover 256 GiB of blocks that lie together.
const CHUNKS_MAX: usize = 1 << 17;

#[derive(Default)]
struct BlockSet {
    chunks: BTreeMap<u64, [u64; CHUNK_WORDS]>,
    has_dropped: bool,
}

impl BlockSet {
    fn contains(&self, block: u64) -> bool {
        let bit = block % CHUNK_BLOCKS;
        self.chunks
            .get(&(block / CHUNK_BLOCKS))
            .is_some_and(|words| words[bit as usize / 64] >> (bit % 64) & 1 != 0)
    }

    fn insert(&mut self, blocks: Range<u64>) {
        for (chunk, bits) in pieces(blocks, CHUNK_BLOCKS) {
            if self.chunks.len() >= CHUNKS_MAX && !self.chunks.contains_key(&chunk) {
                self.chunks.pop_first();
                self.has_dropped = true;
            }
            let words = self.chunks.entry(chunk).or_default();
            masks(bits).for_each(|(word, mask)| words[word] |= mask);
        }
    }

    fn remove(&mut self, blocks: Range<u64>) {
        for (chunk, bits) in pieces(blocks, CHUNK_BLOCKS) {
            let Some(words) = self.chunks.get_mut(&chunk) else { continue };
            masks(bits).for_each(|(word, mask)| words[word] &= !mask);
            if *words == [0; CHUNK_WORDS] {
                self.chunks.remove(&chunk);
            }
        }
    }
}

/// What is known of a block. Twins go by the first of the two.
#[derive(Clone, Copy)]
pub(crate) enum Mark {
    /// All its copies are good.
    Block,
    /// It is a node, and whatever is wrong with it or below it has been reported.
    Subtree,
}

#[derive(Default)]
pub(crate) struct Verified {
    marks: [BlockSet; 2],
    /// While a step runs, the blocks allocated since it began. It holds no lock, so it may have seen
    /// what they held before.
    reused: Option<BlockSet>,
}

impl Verified {
    pub(crate) fn begin_step(&mut self) {
        self.reused = Some(BlockSet::default());
    }

    pub(crate) fn end_step(&mut self) {
        self.reused = None;
    }

    pub(crate) fn has(&self, mark: Mark, block: u64) -> bool {
        self.marks[mark as usize].contains(block)
    }

    pub(crate) fn set(&mut self, mark: Mark, block: u64) {
        if self.reused.as_ref().is_some_and(|reused| !reused.has_dropped && !reused.contains(block)) {
            self.marks[mark as usize].insert(block..block + 1);
        }
    }

    pub(crate) fn clear(&mut self, mark: Mark, block: u64) {
        self.marks[mark as usize].remove(block..block + 1);
    }

    pub(super) fn note_allocation(&mut self, blocks: &Range<u64>) {
        self.marks.iter_mut().for_each(|marks| marks.remove(blocks.clone()));
        self.reused.iter_mut().for_each(|reused| reused.insert(blocks.clone()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_that_is_allocated_during_a_step_gets_no_mark_from_it() {
        let mut verified = Verified::default();
        verified.begin_step();
        verified.note_allocation(&(5..7));
        (4..8).for_each(|block| verified.set(Mark::Subtree, block));
        assert_eq!([4, 5, 6, 7].map(|block| verified.has(Mark::Subtree, block)), [true, false, false, true]);
    }

    #[test]
    fn marks_take_bounded_memory() {
        let mut verified = Verified::default();
        verified.begin_step();
        (0..CHUNKS_MAX as u64 + 9).for_each(|chunk| verified.set(Mark::Block, chunk * CHUNK_BLOCKS));
        assert_eq!(verified.marks[Mark::Block as usize].chunks.len(), CHUNKS_MAX);
    }
}
