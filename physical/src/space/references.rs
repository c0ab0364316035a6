//! How many pointers name each block, beyond the first. Twins are counted at the first of the two.
//!
//! These calls come in the middle of an edit, which must go on so that the trees stay whole. If the
//! device does not answer they fail the module instead, so that the edit is never committed.

use loris_interface::Result;

use super::Space;
use super::bits::pieces;
use super::table::{PAGE_WORDS, Page};
use crate::disk::Places;

pub(crate) const COUNTS_PER_PAGE: u64 = 2 * PAGE_WORDS as u64;

pub(crate) fn count_at(page: &Page, index: u64) -> u32 {
    (page[index as usize / 2] >> (index % 2 * 32)) as u32
}

/// What to add to a word to count one more at `index`. The highest count never changes: it means
/// that the block is shared for good.
fn unit(page: &Page, index: u64) -> u64 {
    u64::from(count_at(page, index) != u32::MAX) << (index % 2 * 32)
}

/// The blocks that are shared. Pages of counts have no rank.
pub(super) fn summarise(page: &Page) -> (u64, u32) {
    ((0..COUNTS_PER_PAGE).filter(|&index| count_at(page, index) != 0).count() as u64, 0)
}

impl Space {
    /// Whether more than one pointer names `block`.
    pub(crate) fn is_shared(&mut self, block: u64) -> Result<bool> {
        self.check_inside(&(block..block + 1))?;
        let leaf = block / COUNTS_PER_PAGE;
        Ok(!self.references.is_blank(leaf)?
            && count_at(&*self.references.leaf(leaf)?, block % COUNTS_PER_PAGE) != 0)
    }

    /// Counts one more pointer to each block of a run.
    pub(crate) fn share(&mut self, places: Places, blocks: u64) {
        if let Err(error) = self.try_share(places, blocks) {
            self.disk.fail(error);
        }
    }

    /// Counts one pointer fewer to each block of a run, and frees those that have none left.
    pub(crate) fn unshare(&mut self, places: Places, blocks: u64) {
        if let Err(error) = self.try_unshare(places, blocks) {
            self.disk.fail(error);
        }
    }

    fn try_share(&mut self, places: Places, blocks: u64) -> Result<()> {
        let run = places.first..places.first + blocks;
        self.check_inside(&run)?;
        for (leaf, indexes) in pieces(run, COUNTS_PER_PAGE) {
            let page = self.references.leaf_mut(leaf)?;
            for index in indexes {
                page[index as usize / 2] += unit(page, index);
            }
        }
        Ok(())
    }

    fn try_unshare(&mut self, places: Places, blocks: u64) -> Result<()> {
        let run = places.first..places.first + blocks;
        self.check_inside(&run)?;
        for (leaf, mut indexes) in pieces(run, COUNTS_PER_PAGE) {
            let is_blank = self.references.is_blank(leaf)?;
            while !indexes.is_empty() {
                let (start, mut end, mut shared) = (indexes.start, indexes.end, false);
                if !is_blank {
                    let page = self.references.leaf(leaf)?;
                    shared = count_at(&page, start) != 0;
                    end = (start..end).find(|&index| (count_at(&page, index) != 0) != shared).unwrap_or(end);
                }
                if shared {
                    let page = self.references.leaf_mut(leaf)?;
                    (start..end).for_each(|index| page[index as usize / 2] -= unit(page, index));
                } else {
                    let unused = places.skip(leaf * COUNTS_PER_PAGE + start - places.first);
                    unused.each().try_for_each(|first| self.free(first..first + (end - start)))?;
                }
                indexes.start = end;
            }
        }
        Ok(())
    }
}
