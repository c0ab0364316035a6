//! Resizing, punching and preallocating.

use std::ops::Range;

use loris_btree::PAGE_BYTES;
use loris_interface::{BLOCK_BYTES, Error, Result};

use super::Edit;
use crate::index::ranges::{ALL_BLOCKS, Holding, blocks_of, bytes_of, end_of};

impl Edit<'_> {
    pub(crate) fn resize(&mut self, size: u64) -> Result<()> {
        if end_of(size, 0)? < self.record.size {
            self.check_ranges(&(size / BLOCK_BYTES..ALL_BLOCKS.end))?;
            self.zero_part(size..size.next_multiple_of(BLOCK_BYTES))?;
            self.record.size = size;
            self.discard(size.div_ceil(BLOCK_BYTES)..ALL_BLOCKS.end)?;
        }
        self.record.size = size;
        Ok(())
    }

    pub(crate) fn punch(&mut self, range: Range<u64>) -> Result<()> {
        let range = range.start..range.end.min(bytes_of(&ALL_BLOCKS).end);
        if range.is_empty() {
            return Ok(());
        }
        self.check_ranges(&blocks_of(&range))?;
        let whole = range.start.div_ceil(BLOCK_BYTES)..range.end / BLOCK_BYTES;
        if whole.start > whole.end {
            return self.zero_part(range);
        }
        let inner = bytes_of(&whole);
        // So that a last block that cannot be read refuses the punch before any of it is done.
        if inner.end < range.end.min(self.record.size) {
            self.read(whole.end, &mut [0; PAGE_BYTES])?;
        }
        self.zero_part(range.start..inner.start)?;
        self.zero_part(inner.end..range.end)?;
        self.discard(whole)
    }

    /// Keeps room for the holes in `range`.
    pub(crate) fn preallocate(&mut self, range: Range<u64>) -> Result<()> {
        let (data, file) = (self.data, self.file);
        let blocks = blocks_of(&(range.start..end_of(range.end, 0)?));
        let (holes, bytes) =
            file.index().count_held(file.id.number, blocks.clone(), |holding| holding == Holding::Hole)?;
        if bytes == 0 || range.is_empty() {
            return Ok(());
        }
        self.check_ranges(&blocks)?;
        data.ledger.check_quota(&file.volume, bytes)?;
        let _room = data.ledger.reserve_ranges(holes)?;
        if !data.ledger.has_room(&self.io.members, data.inheritance.of(file)?.redundancy, bytes) {
            return Err(Error::NoSpace);
        }
        for span in file.index().walk(file.id.number, blocks) {
            let span = data.checkpointer.or_halt(span)?;
            if span.holding == Holding::Hole {
                self.assign(span.blocks, Holding::Reserved)?;
            }
        }
        Ok(())
    }

    /// Zeroes bytes within one block, unless it is a hole.
    fn zero_part(&mut self, range: Range<u64>) -> Result<()> {
        let range = range.start..range.end.min(self.record.size);
        if !range.is_empty() && self.spans(blocks_of(&range))?.iter().any(|span| span.holding.is_data()) {
            self.data.ledger.admit_block(&self.io.members)?;
            self.write(range.start, &[0; PAGE_BYTES][..(range.end - range.start) as usize])?;
        }
        Ok(())
    }

    /// Zeroes what a failed change may have left in the last block beyond the end.
    pub(super) fn zero_tail(&mut self) -> Result<()> {
        let (block, kept) = (self.record.size / BLOCK_BYTES, (self.record.size % BLOCK_BYTES) as usize);
        let mut page = [0; PAGE_BYTES];
        // A block that cannot be read cannot show anything either.
        if self.read(block, &mut page).is_ok() && page[kept..].iter().any(|&byte| byte != 0) {
            page[kept..].fill(0);
            self.write_blocks(block..block + 1, &page)?;
        }
        Ok(())
    }

    /// Makes a hole of whole blocks, and tells the policy.
    fn discard(&mut self, blocks: Range<u64>) -> Result<()> {
        let had = self.record.data_blocks;
        self.clear(blocks.clone(), |_| true)?;
        if self.record.data_blocks != had {
            self.restamp(&blocks);
            if self.record.data_blocks == 0 {
                self.data.catalog.forget_damage(self.file.id);
                self.data.volumes.forget_origins(self.guard, self.file)?;
            }
            self.data.policies.notice_discard(self.file, &self.record, bytes_of(&blocks));
        }
        Ok(())
    }
}
