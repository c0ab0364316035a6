//! Writing.
//!
//! Copies are only ever written in whole blocks, and the last block of a file is zero beyond its end.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use loris_btree::PAGE_BYTES;
use loris_interface::{BLOCK_BYTES, Error, FileType, Result};

use super::Edit;
use super::read::all_spans;
use crate::index::ranges::{Holding, Slots, Span, blocks_of, bytes_of, end_of, within};
use crate::index::record::{METADATA_SLOT, physical};
use crate::layout::tolerance;
use crate::placement::{Demand, Plan};
use crate::plugin::{self, AccessKind, Destination};
use crate::policies::describe;
use crate::settings::Redundancy;

/// A longer write is taken in pieces, to bound the memory and the room that one step needs.
const PIECE_BYTES: u64 = 4 << 20;

impl Edit<'_> {
    /// Writes any bytes, and returns how long the policy wants the writer held back.
    pub(crate) fn write(&mut self, mut offset: u64, mut data: &[u8]) -> Result<Duration> {
        if !data.is_empty() {
            self.check_ranges(&blocks_of(&(offset..end_of(offset, data.len() as u64)?)))?;
        }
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
                let Range { start, end } = blocks_of(&range);
                self.clear(size.div_ceil(BLOCK_BYTES).max(start)..end, Holding::is_data)?;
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
            if self.record.data_blocks == 0 {
                // Where a device has lost inodes, a write alone would revive one with its blocks lost.
                self.data.metadata.delete(self.guard, stored);
            }
            for (block, page) in blocks.clone().zip(bytes.as_chunks::<PAGE_BYTES>().0) {
                self.data.metadata.write(self.guard, stored, block, Some(Arc::new(*page)));
            }
            return self.assign(blocks, Holding::Metadata).map(|()| Duration::ZERO);
        }
        let started = self.data.clock.now();
        let inherited = self.data.inheritance.of(self.file)?;
        (self.record.pinned, self.record.protection.due) = (inherited.pin, inherited.due);
        let mut delay = Duration::ZERO;
        for mut span in all_spans(self.file, blocks.clone())? {
            while !span.blocks.is_empty() {
                let mut write = plugin::Write::default();
                (write.file, write.range) = (self.record.view(self.file.id), bytes_of(&span.blocks));
                (write.request_bytes, write.held) =
                    (bytes.len() as u64, self.record.tiers(span.holding.current()));
                let destination = self.data.policies.place(&inherited, &write);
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
        self.data.policies.observe(self.file, &self.record, access, &[]);
        Ok(delay)
    }

    fn is_replay_without_a_device(&self) -> bool {
        self.data.ledger.is_replaying() && self.io.members.iter().any(|member| member.module.is_none())
    }

    /// The safest copies that can be had, within the narrowest margin that has them. `None` if no
    /// device has room for all of the blocks, but between them they have.
    fn plan_write(&self, demand: &Demand, may_split: bool) -> Option<Plan> {
        let needed = Some(demand.redundancy.tolerance());
        let survives = |plan: &Plan| tolerance(plan.iter(), &self.io.members).min(needed);
        let mut best = (None, Some(Plan::new()));
        for &margin in self.data.ledger.margins() {
            let planner = self.planner(margin);
            let whole = planner.plan(demand);
            if survives(&whole) > best.0 {
                best = (survives(&whole), Some(whole));
            }
            if best.0 < needed && may_split && demand.blocks > 1 {
                let by_blocks = survives(&planner.plan(&Demand { blocks: 1, ..*demand }));
                best = if by_blocks > best.0 { (by_blocks, None) } else { best };
            }
            if best.0 == needed {
                break;
            }
        }
        best.1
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
            && !self.data.ledger.has_room(&self.io.members, Redundancy::Single, bytes.len() as u64)
        {
            demand.tiers = demand.tiers.slowest().into_iter().collect();
        }
        let mut failure = None;
        // Each round that is repeated has excluded a device.
        loop {
            let Some(mut plan) = self.plan_write(&demand, failure.is_none()) else {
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
            };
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
            if failure.is_none() && self.is_replay_without_a_device() {
                // Its room was on that device, so it is lost with it, as if it had got there.
                return self.assign(span.blocks.clone(), Holding::LOST);
            }
            let torn = failure.is_some() && span.holding.is_data();
            let result = Err(failure.unwrap_or(Error::NoSpace));
            return if torn { self.data.checkpointer.or_halt(result) } else { result };
        };
        // With a device away, the pass that follows its return or replacement sees to a shortfall.
        if self.tolerance(demand.have) < Some(redundancy.tolerance())
            && self.io.members.iter().all(|member| member.online().is_some())
        {
            self.data.sweep_queue.enqueue(self.file.id);
        }
        let outdated = self.record.copies(span.holding.named().minus(demand.have));
        let behind = outdated.filter(|copy| copy.layout.tier > slowest).map(|copy| copy.slot).collect();
        self.assign(span.blocks.clone(), Holding::Copies { current: demand.have, behind })
    }
}
