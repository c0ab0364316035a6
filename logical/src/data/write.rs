//! Writing, resizing and punching.
//!
//! Copies are only ever written in whole blocks, and the last block of a file is zero beyond its end.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use loris_btree::PAGE_BYTES;
use loris_interface::{BLOCK_BYTES, Error, FileType, Result};

use super::Edit;
use super::read::all_spans;
use crate::Pool;
use crate::files::end_of;
use crate::index::ranges::{ALL_BLOCKS, Holding, Slots, Span, blocks_of, bytes_of, within};
use crate::index::record::{METADATA_SLOT, physical};
use crate::open_files::{FileState, OpenFile};
use crate::placement::{Demand, Margin, Plan, tolerance};
use crate::plugin::{AccessKind, Destination};
use crate::tiering::describe;
use crate::{Redundancy, plugin};

/// A longer write is taken in pieces, to bound the memory and the room that one step needs.
const PIECE_BYTES: u64 = 4 << 20;

impl Edit<'_> {
    /// Writes any bytes, and returns how long the policy wants the writer held back.
    pub(crate) fn write(&mut self, mut offset: u64, mut data: &[u8]) -> Result<Duration> {
        let mut delay = Duration::ZERO;
        while !data.is_empty() {
            let piece;
            (piece, data) = data.split_at(data.len().min((PIECE_BYTES - offset % BLOCK_BYTES) as usize));
            let range = offset..offset + piece.len() as u64;
            let padded = self.pad(&range, piece)?;
            let size = self.record.size;
            self.record.size = size.max(range.end);
            let written = self.write_blocks(blocks_of(&range), padded.as_deref().unwrap_or(piece));
            if written.is_err() && range.end > size {
                // Whatever part of it did land beyond the old end must not come back later.
                self.record.size = size;
                self.clear(size.div_ceil(BLOCK_BYTES)..blocks_of(&range).end, Holding::is_data)?;
            }
            delay += written?;
            offset = range.end;
        }
        Ok(delay)
    }

    /// `data` with the rest of its first and last blocks, unless it is whole blocks already.
    fn pad(&self, range: &Range<u64>, data: &[u8]) -> Result<Option<Vec<u8>>> {
        let blocks = blocks_of(range);
        let whole = bytes_of(&blocks);
        if whole == *range {
            return Ok(None);
        }
        let mut padded = vec![0; (whole.end - whole.start) as usize];
        let head = range.start > whole.start;
        if head {
            self.read(blocks.start, &mut padded[..PAGE_BYTES])?;
        }
        if range.end < whole.end.min(self.record.size) && !(head && padded.len() == PAGE_BYTES) {
            self.read(blocks.end - 1, &mut padded[within(blocks.start, &(blocks.end - 1..blocks.end))])?;
        }
        padded[(range.start - whole.start) as usize..][..data.len()].copy_from_slice(data);
        Ok(Some(padded))
    }

    pub(super) fn write_blocks(&mut self, blocks: Range<u64>, bytes: &[u8]) -> Result<Duration> {
        self.restamp(&blocks);
        if self.record.file_type == FileType::Metadata {
            let stored = physical(self.file.id, METADATA_SLOT);
            for (block, page) in blocks.clone().zip(bytes.as_chunks::<PAGE_BYTES>().0) {
                self.pool.or_halt(self.pool.shelf.metadata.write(
                    &self.io.members,
                    stored,
                    block,
                    Some(Arc::new(*page)),
                ))?;
            }
            return self.assign(blocks, Holding::Metadata).map(|()| Duration::ZERO);
        }
        let started = self.pool.options.clock.now();
        let inherited = self.pool.inherited(self.file)?;
        self.record.pinned = inherited.pin;
        let mut delay = Duration::ZERO;
        for mut span in all_spans(self.file, blocks.clone())? {
            while !span.blocks.is_empty() {
                let mut write = plugin::Write::default();
                (write.file, write.range) = (self.record.view(self.file.id), bytes_of(&span.blocks));
                (write.request_bytes, write.held) =
                    (bytes.len() as u64, self.record.tiers(span.holding.current()));
                let destination = self.pool.place(&inherited, &write);
                let length =
                    destination.bytes.div_ceil(BLOCK_BYTES).clamp(1, span.blocks.end - span.blocks.start);
                let part =
                    Span { blocks: span.blocks.start..span.blocks.start + length, holding: span.holding };
                self.record.lagging_mirror = destination.lagging_mirror;
                self.put(
                    &part,
                    &bytes[within(blocks.start, &part.blocks)],
                    &destination,
                    inherited.redundancy,
                )?;
                span.blocks.start += length;
                delay = delay.max(destination.delay.min(Duration::from_secs(1)));
            }
        }
        self.publish()?;
        let access =
            describe(self.file.id, &self.record, AccessKind::Write, &all_spans(self.file, blocks)?, started);
        self.pool.observe(self.file, &self.record, access, &[]);
        Ok(delay)
    }

    /// Replaces the contents of one span.
    fn put(
        &mut self,
        span: &Span,
        bytes: &[u8],
        destination: &Destination,
        redundancy: Redundancy,
    ) -> Result<()> {
        let blocks = span.blocks.end - span.blocks.start;
        let mut demand = Demand {
            redundancy,
            tiers: destination.tiers,
            blocks,
            have: Slots::NONE,
            favoured: span.holding.named(),
        };
        // A copy that is only for speed must not take room that is promised to other writes.
        if demand.tiers.fastest() != demand.tiers.slowest()
            && !self.pool.has_room(&self.io.members, 0, bytes.len() as u64)
        {
            demand.tiers = demand.tiers.slowest().into_iter().collect();
        }
        let survives = |edit: &Self, plan: &Plan| tolerance(plan.iter(), &edit.io.members);
        let enough = |edit: &Self, plan: &Plan| survives(edit, plan) >= Some(redundancy.tolerance());
        let mut failure = None;
        // Each round that is repeated has excluded a device.
        loop {
            let mut plan = self.planner(Margin::Open).plan(&demand);
            if !enough(self, &plan) && blocks > 1 && failure.is_none() {
                // No device has room for all of it, but between them they may have.
                let small = self.planner(Margin::Open).plan(&Demand { blocks: 1, ..demand });
                if enough(self, &small)
                    || (plan.is_empty()
                        && !self.planner(Margin::Desperate).plan(&Demand { blocks: 1, ..demand }).is_empty())
                {
                    let middle = span.blocks.start + blocks / 2;
                    return [span.blocks.start..middle, middle..span.blocks.end].into_iter().try_for_each(
                        |half| {
                            let bytes = &bytes[within(span.blocks.start, &half)];
                            self.put(
                                &Span { blocks: half, holding: span.holding },
                                bytes,
                                destination,
                                redundancy,
                            )
                        },
                    );
                }
            }
            if !enough(self, &plan) {
                let desperate = self.planner(Margin::Desperate).plan(&demand);
                plan = if survives(self, &desperate) > survives(self, &plan) { desperate } else { plan };
            }
            plan.retain(|layout| self.slot_of(layout).is_none_or(|slot| !demand.have.contains(slot)));
            let mut settled = true;
            for layout in &plan {
                match self.write_copy(layout, span.blocks.start, bytes) {
                    Ok(slot) => demand.have = demand.have.with(slot),
                    Err(error) => (failure, settled) = (Some(error), false),
                }
            }
            if settled {
                break;
            }
        }
        let Some(slowest) = self.record.tiers(demand.have).slowest() else {
            let torn = failure.is_some() && span.holding.is_data();
            let result = Err(failure.unwrap_or(Error::NoSpace));
            return if torn { self.pool.or_halt(result) } else { result };
        };
        if self.tolerance(demand.have) < Some(redundancy.tolerance()) {
            self.pool.note_shortfall(self.file.id);
        }
        let outdated = self.record.copies(span.holding.named().minus(demand.have));
        let behind = outdated.filter(|copy| copy.layout.tier > slowest).map(|copy| copy.slot).collect();
        self.assign(span.blocks.clone(), Holding::Copies { current: demand.have, behind })
    }

    /// Zeroes bytes within one block, unless it is a hole.
    fn zero_part(&mut self, range: Range<u64>) -> Result<()> {
        let range = range.start..range.end.min(self.record.size);
        if !range.is_empty() && self.spans(blocks_of(&range))?.iter().any(|span| span.holding.is_data()) {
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
    pub(super) fn discard(&mut self, blocks: Range<u64>) -> Result<()> {
        let had = self.record.data_blocks;
        self.clear(blocks.clone(), |_| true)?;
        if self.record.data_blocks != had {
            self.restamp(&blocks);
            self.pool.notice_discard(self.file, &self.record, bytes_of(&blocks));
        }
        Ok(())
    }
}

impl Pool {
    pub(crate) fn write_bytes(
        &self,
        file: &OpenFile,
        state: &mut FileState,
        offset: u64,
        data: &[u8],
    ) -> Result<Duration> {
        self.edit(file, state, |edit| {
            if !data.is_empty() {
                end_of(offset, data.len() as u64)?;
            }
            edit.write(offset, data)
        })
    }

    pub(crate) fn resize(&self, file: &OpenFile, state: &mut FileState, size: u64) -> Result<()> {
        self.edit(file, state, |edit| {
            if size < edit.record.size {
                edit.zero_part(size..size.next_multiple_of(BLOCK_BYTES))?;
                edit.record.size = size;
                edit.discard(size.div_ceil(BLOCK_BYTES)..ALL_BLOCKS.end)?;
            }
            edit.record.size = size;
            Ok(())
        })
    }

    pub(crate) fn zero(&self, file: &OpenFile, state: &mut FileState, range: Range<u64>) -> Result<()> {
        self.edit(file, state, |edit| {
            let range = range.start..range.end.min(bytes_of(&ALL_BLOCKS).end);
            if range.is_empty() {
                return Ok(());
            }
            let whole = range.start.div_ceil(BLOCK_BYTES)..range.end / BLOCK_BYTES;
            if whole.start > whole.end {
                return edit.zero_part(range);
            }
            let inner = bytes_of(&whole);
            // So that a last block that cannot be read refuses the punch before any of it is done.
            if inner.end < range.end.min(edit.record.size) {
                edit.read(whole.end, &mut [0; PAGE_BYTES])?;
            }
            edit.zero_part(range.start..inner.start)?;
            edit.zero_part(inner.end..range.end)?;
            edit.discard(whole)
        })
    }

    pub(crate) fn keep_room(&self, file: &OpenFile, state: &mut FileState, range: Range<u64>) -> Result<()> {
        self.edit(file, state, |edit| {
            let blocks = blocks_of(&(range.start..end_of(range.end, 0)?));
            let bytes = Self::bytes_held(file, blocks.clone(), |holding| holding == Holding::Hole)?;
            if bytes == 0 || range.is_empty() {
                return Ok(());
            }
            Self::check_quota(&file.volume, bytes)?;
            if !self.has_room(&edit.io.members, self.inherited(file)?.redundancy.tolerance(), bytes) {
                return Err(Error::NoSpace);
            }
            for span in file.index().walk(file.id.number, blocks) {
                let span = self.or_halt(span)?;
                if span.holding == Holding::Hole {
                    edit.assign(span.blocks, Holding::Reserved)?;
                }
            }
            Ok(())
        })
    }
}
