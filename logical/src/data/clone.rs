//! Making one file share the blocks of another.

use std::ops::Range;

use loris_interface::{BLOCK_BYTES, Error, FileId, FileType, Result};

use super::read::Reader;
use super::{Data, Edit};
use crate::index::ranges::{ALL_BLOCKS, Holding, Slots, Span, blocks_of, byte_count, end_of};
use crate::index::record::{Record, physical};
use crate::layout::{Layout, tolerance};
use crate::ledger::{Margin, Reservation};
use crate::placement::Stored;
use crate::settings::Redundancy;
use crate::volumes::OpenFile;

const COPY_BLOCKS: u64 = 256;
/// A device keeps so little in a file's inode, where it is not shared.
const INLINE_BYTES_MAX: u64 = 1536;

impl Edit<'_> {
    /// The blocks of a copy with `layout` that this file would share to get `blocks` from block
    /// `first`, if the geometry allows it. With `to_the_end`, neither file has data beyond them.
    pub(super) fn shareable(
        &self,
        layout: &Layout,
        blocks: &Range<u64>,
        first: u64,
        to_the_end: bool,
    ) -> Option<Range<u64>> {
        let row = layout.row_blocks();
        let (turn, end) = match layout.parity {
            0 => (row, blocks.end),
            _ => (row * layout.members.len() as u64, blocks.end.next_multiple_of(row)),
        };
        let whole_rows =
            layout.parity == 0 || (blocks.start.is_multiple_of(row) && (end == blocks.end || to_the_end));
        let possible = whole_rows
            && blocks.start % turn == first % turn
            && end.max(first + (end - blocks.start)) <= ALL_BLOCKS.end
            // Its devices need room for the extent maps and checksums.
            && self.planner(Margin::Last).fits(layout, (end - blocks.start).div_ceil(64));
        possible.then_some(blocks.start..end)
    }

    /// Makes this file's copy with the layout of `source` share `blocks` of it, from block `first`.
    /// Returns its slot, or `None`, having changed nothing, if they are not [`Self::shareable`].
    fn share_copy(
        &mut self,
        source: Stored<'_>,
        blocks: &Range<u64>,
        first: u64,
        to_the_end: bool,
    ) -> Result<Option<u8>> {
        let Some(blocks) = self.shareable(source.layout, blocks, first, to_the_end) else { return Ok(None) };
        let slot = self.open_copy(source.layout, &(first..first + (blocks.end - blocks.start)))?;
        let failures = self.io.share(source, &blocks, physical(self.file.id, slot), first);
        self.give_up_on(failures).map(|()| Some(slot))
    }

    /// Gives this file the contents of one span of `source`, from block `first`.
    fn take_span(
        &mut self,
        source: &Reader<'_>,
        span: &Span,
        first: u64,
        to_the_end: bool,
        redundancy: Redundancy,
    ) -> Result<()> {
        let target = first..first + (span.blocks.end - span.blocks.start);
        if !span.holding.is_data() {
            return self.clear(target, Holding::is_data);
        }
        let mut current = Slots::NONE;
        let copies = source.record.copies(span.holding.current());
        let layouts = copies.clone().map(|copy| &copy.layout);
        let shared =
            layouts.filter(|layout| self.shareable(layout, &span.blocks, first, to_the_end).is_some());
        let suffices = tolerance(shared, &self.io.members) >= Some(redundancy.tolerance());
        for copy in copies.filter(|_| suffices) {
            if let Ok(Some(slot)) = self.share_copy(source.stored(copy), &span.blocks, first, to_the_end) {
                current = current.with(slot);
            }
        }
        if current != Slots::NONE {
            self.assign(
                target.clone(),
                Holding::Copies { current, behind: Slots::NONE }.marked(span.holding.is_unreadable()),
            )?;
        }
        if self.tolerance(current) >= Some(redundancy.tolerance()) {
            return Ok(());
        }
        // Sharing would not give the redundancy that this file is due, or was not possible.
        self.excluded.clear();
        for start in span.blocks.clone().step_by(COPY_BLOCKS as usize) {
            let part =
                Span { blocks: start..span.blocks.end.min(start + COPY_BLOCKS), holding: span.holding };
            let mut bytes = vec![0; byte_count(&part.blocks) as usize];
            source.read(std::slice::from_ref(&part), &mut bytes)?;
            let at = first + (start - span.blocks.start);
            self.write_blocks(at..at + (part.blocks.end - start), &bytes)?;
        }
        Ok(())
    }
}

fn check_request(source: &Record, range: &Range<u64>, target: &Record, target_offset: u64) -> Result<u64> {
    let end = end_of(target_offset, range.end.saturating_sub(range.start))?;
    let ragged_end_fits = range.end == source.size && end >= target.size;
    let sound = source.file_type == target.file_type
        && range.start <= range.end
        && range.end <= source.size
        && range.start.is_multiple_of(BLOCK_BYTES)
        && target_offset.is_multiple_of(BLOCK_BYTES)
        && (range.end.is_multiple_of(BLOCK_BYTES) || ragged_end_fits);
    if sound { Ok(end) } else { Err(Error::Invalid("a clone takes whole blocks of a file of the same type")) }
}

impl Data {
    pub(crate) fn clone_bytes(
        &self,
        source: FileId,
        range: Range<u64>,
        target: FileId,
        target_offset: u64,
    ) -> Result<()> {
        let guard = self.checkpointer.enter()?;
        if source == target {
            return Err(Error::Invalid("a file cannot be cloned onto itself"));
        }
        let (source, target) = (self.volumes.named_file(source)?, self.volumes.named_file(target)?);
        target.volume.check_writable()?;
        let (from, mut to) = if source.id < target.id {
            (source.state.read(), target.state.write())
        } else {
            let to = target.state.write();
            (source.state.read(), to)
        };
        let record = from.record()?;
        let end = check_request(record, &range, to.record()?, target_offset)?;
        if range.is_empty() {
            return Ok(());
        }
        let (blocks, first) = (blocks_of(&range), target_offset / BLOCK_BYTES);
        target.index().check_ranges(target.id.number, &blocks_of(&(target_offset..end)))?;
        let inherited = self.inheritance.of(&target)?;
        let _room = self.admit_clone(&source, record, &blocks, &target, first, inherited.redundancy)?;
        let io = self.io();
        let reader = Reader { data: self, io: &io, file: source.id, record };
        self.edit(&guard, &target, &mut to, |edit| {
            let reaches_both_ends = range.end == record.size && end >= edit.record.size;
            let size = edit.record.size;
            edit.record.size = size.max(end);
            edit.record.protection.due = inherited.due;
            if record.file_type == FileType::Data && range.end - range.start > INLINE_BYTES_MAX {
                self.volumes.note_clone(&guard, &source, &blocks, &target, first)?;
            }
            edit.restamp(&(first..first + (blocks.end - blocks.start)));
            let result = source.index().walk(source.id.number, blocks.clone()).try_for_each(|span| {
                let span = span?;
                let to_the_end = reaches_both_ends && span.blocks.end == blocks.end;
                edit.take_span(
                    &reader,
                    &span,
                    first + (span.blocks.start - blocks.start),
                    to_the_end,
                    inherited.redundancy,
                )
            });
            // What was replaced before a failure stays, as the first part of a failed write does, but
            // the file must not grow by holes that stand for data.
            if result.is_err() && end > size {
                edit.record.size = size;
                edit.clear(
                    size.div_ceil(BLOCK_BYTES).max(first)..end.div_ceil(BLOCK_BYTES),
                    Holding::is_data,
                )?;
                self.checkpointer.or_halt(edit.zero_tail())?;
            }
            let torn = result.is_err() && !edit.excluded.is_empty();
            if inherited.pin.is_some() {
                self.sweep_queue.enqueue(target.id);
            }
            if torn { self.checkpointer.or_halt(result) } else { result }
        })
    }

    /// Refuses a clone that would break the quota, or for whose unshared part there is no room.
    fn admit_clone(
        &self,
        source: &OpenFile,
        record: &Record,
        blocks: &Range<u64>,
        target: &OpenFile,
        first: u64,
        redundancy: Redundancy,
    ) -> Result<Option<Reservation<'_>>> {
        let members = self.roster.members();
        let (ranges, gained) =
            source.index().count_held(source.id.number, blocks.clone(), Holding::is_data)?;
        let replaced = target.index().bytes_held(
            target.id.number,
            first..first + (blocks.end - blocks.start),
            |holding| holding != Holding::Hole,
        )?;
        if gained > replaced {
            self.ledger.check_quota(&target.volume, gained - replaced)?;
        }
        let shares = |holding: Holding| {
            let in_service = |id| members.by_id(id).is_some_and(|member| member.takes_data());
            let layouts = record.copies(holding.current()).map(|copy| &copy.layout).filter(|layout| {
                layout.members.iter().copied().all(in_service)
                    && (layout.members.len() == 1 || blocks.start == first)
            });
            tolerance(layouts, &members) >= Some(redundancy.tolerance())
        };
        let copied = source
            .index()
            .bytes_held(source.id.number, blocks.clone(), |holding| holding.is_data() && !shares(holding))?;
        let reservation = self.ledger.reserve_ranges(ranges)?;
        // Shared blocks still take extent maps and checksums.
        if self.ledger.has_room(&members, redundancy, copied + gained / 64) {
            Ok(reservation)
        } else {
            Err(Error::NoSpace)
        }
    }
}
