//! Accepting data.

use std::ops::Range;

use loris_interface::{BLOCK_BYTES, FileId, FileType, Intent, Result};
use smallvec::SmallVec;

use crate::Cache;
use crate::blocks::{around, check_size, length, overlap, relative};
use crate::log::Change;
use crate::memory::{Buffer, EXTENT_BYTES, Slot};
use crate::read::Miss;

/// The parts of the first and last block that a write of `range` leaves as they are.
fn margins(range: &Range<u64>) -> [Range<u64>; 2] {
    let blocks = around(range);
    [blocks.start..range.start, range.end..blocks.end]
}

impl Cache {
    pub(crate) fn write_file(&self, file: FileId, offset: u64, data: &[u8]) -> Result<()> {
        let range = offset..offset.saturating_add(data.len() as u64);
        let slot = self.table.slot(file);
        if data.is_empty() {
            return self.load(&slot).map(drop);
        }
        check_size(range.end)?;
        self.within(Intent::Write(file, range.clone()), || {
            let outcome = self.accept(&slot, &range, data);
            if outcome.is_err() {
                self.release(&mut self.table.lock(&slot), around(&range));
            }
            outcome
        })?;
        if length(&range) > 2 * EXTENT_BYTES {
            // The data is accepted: should this fail, the next sync says so.
            let _ = self.throttle(Some(file));
        }
        self.table.evict();
        Ok(())
    }

    /// All that can fail comes before the first change.
    fn accept(&self, slot: &Slot, range: &Range<u64>, data: &[u8]) -> Result<()> {
        let blocks = around(range);
        let (mut state, file_type) = self.load(slot)?;
        if !self.announces(slot.file.volume) {
            self.store.check_writable(slot.file.volume)?;
        }
        if self.bypasses(file_type) {
            drop(state);
            return self.write_through(slot, range, data);
        }
        if file_type == FileType::Data {
            self.reserve(&mut state, &blocks)?;
        }
        let clean = state.extents.dirty().gaps(&blocks);
        if !state.extents.patch(range.start, data, &blocks) {
            // Promised, the blocks keep their room even if they are written back meanwhile.
            state.promised.push(blocks.clone());
            drop(state);
            let pieces = self.assemble(slot, range, data);
            state = self.table.lock(slot);
            state.withdraw_promise(&blocks);
            pieces?.into_iter().for_each(|(start, buffer)| state.extents.write(start, buffer));
        }
        clean.into_iter().for_each(|blocks| state.fresh.add(blocks));
        state.size = state.size.max(range.end);
        drop(state);
        self.note(slot.file, Change::Written(range.clone(), file_type));
        Ok(())
    }

    fn write_through(&self, slot: &Slot, range: &Range<u64>, data: &[u8]) -> Result<()> {
        let _changing = slot.changing.lock();
        let outcome = self.store.write(slot.file, range.start, data);
        let mut state = self.table.lock(slot);
        if outcome.is_ok() {
            state.store_changed();
            state.size = state.size.max(range.end);
            state.stored_size = state.size;
        } else {
            // It may have written its first part.
            state.file_type = None;
        }
        drop(state);
        self.note(slot.file, Change::Inexpressible);
        outcome
    }

    /// The whole blocks that a write makes, in buffers of an extent's size.
    fn assemble(&self, slot: &Slot, range: &Range<u64>, data: &[u8]) -> Result<SmallVec<[(u64, Buffer); 1]>> {
        let mut rest = around(range);
        let mut pieces = SmallVec::new();
        while !rest.is_empty() {
            // An unaligned mebibyte is still one piece.
            let whole = length(&rest) <= EXTENT_BYTES + BLOCK_BYTES;
            let piece = rest.start..if whole { rest.end } else { rest.start + EXTENT_BYTES };
            let mut buffer = self.buffers.take(length(&piece) as usize);
            let new = overlap(&piece, range);
            buffer[relative(&new, piece.start)].copy_from_slice(&data[relative(&new, range.start)]);
            for margin in margins(range).iter().filter(|margin| !overlap(margin, &piece).is_empty()) {
                let old = &mut buffer[relative(margin, piece.start)];
                let count = self.copy_out(self.table.lock(slot), margin.start, old, Miss::Keep)?;
                old[count..].fill(0);
            }
            rest.start = piece.end;
            pieces.push((piece.start, buffer));
        }
        Ok(pieces)
    }

    /// Caches the old blocks that a write of `range` will change in part.
    ///
    /// They are read when the write comes rather than at write-back, so that a damaged one refuses
    /// the write. Later, the choice would be between losing accepted data and halting the pool.
    pub(crate) fn fetch_margins(&self, slot: &Slot, range: &Range<u64>) -> Result<()> {
        for margin in margins(range).into_iter().filter(|margin| !margin.is_empty()) {
            let (state, file_type) = self.load(slot)?;
            let cached = state.extents.touching(margin.clone()).next().is_some();
            if !cached && margin.start < state.stored_size && !self.bypasses(file_type) {
                self.copy_out(state, margin.start, &mut [0], Miss::Keep)?;
            }
        }
        Ok(())
    }
}
