//! One change to one file's placement: the steps that writes, clones, moves and repairs share.

use std::ops::Range;

use loris_interface::{BLOCK_BYTES, Error, FileType, Result};
use smallvec::SmallVec;

use super::Data;
use crate::checkpoint::{Changing, Numbers};
use crate::index::ranges::{ALL_BLOCKS, Holding, SPANS_BATCH, Slots, Span, Spans};
use crate::index::record::{Copy, METADATA_SLOT, Record, SLOTS_MAX, physical};
use crate::layout::{Layout, tolerance};
use crate::ledger::Margin;
use crate::members::MemberId;
use crate::placement::{Io, Planner, Stored};
use crate::report::DeviceState;
use crate::volumes::{ChangeLog, FileState, OpenFile, is_scratch};

/// A file that is being changed, under the gate and its own lock.
pub(crate) struct Edit<'a> {
    pub(super) data: &'a Data,
    pub(crate) guard: &'a Changing<'a>,
    pub(crate) io: Io<'a>,
    pub(crate) file: &'a OpenFile,
    pub(crate) record: Record,
    state: &'a mut FileState,
    /// Devices that have let this change down, and are not tried again.
    pub(crate) excluded: SmallVec<[MemberId; 4]>,
}

impl Data {
    /// Runs `work`, and stores the record as it leaves it, whether or not it got to its end.
    pub(crate) fn edit<T>(
        &self,
        guard: &Changing<'_>,
        file: &OpenFile,
        state: &mut FileState,
        work: impl FnOnce(&mut Edit<'_>) -> Result<T>,
    ) -> Result<T> {
        file.volume.check_alive()?;
        let record = state.record()?.clone();
        let was_unreadable = record.has_unreadable();
        let mut edit =
            Edit { data: self, guard, io: self.io(), file, record, state, excluded: SmallVec::new() };
        let result = work(&mut edit);
        let Edit { io, mut record, .. } = edit;
        for copy in record.copies.iter().filter(|copy| copy.blocks == 0) {
            io.free(Stored { physical: physical(file.id, copy.slot), layout: &copy.layout }, None);
        }
        record.copies.retain(|copy| copy.blocks > 0);
        let is_readable_again = was_unreadable && !record.has_unreadable();
        self.volumes.save(guard, file, state, Some(record))?;
        if is_readable_again {
            self.catalog.forget_damage(file.id);
        }
        result
    }

    /// Deletes a file with all its copies.
    pub(crate) fn delete(&self, guard: &Changing<'_>, file: &OpenFile, state: &mut FileState) -> Result<()> {
        let record = state.record()?.clone();
        file.index().check_entries(file.id.number)?;
        self.catalog.forget_damage(file.id);
        self.inheritance.forget(file.id);
        if !is_scratch(file.id.volume) {
            self.policies.notice_deletion(file, &record);
        }
        state.changes.note(ALL_BLOCKS);
        self.volumes.save(guard, file, state, None)?;
        let io = self.io();
        for copy in &record.copies {
            io.free(Stored { physical: physical(file.id, copy.slot), layout: &copy.layout }, None);
        }
        if record.file_type == FileType::Metadata && record.stamp != 0 {
            self.metadata.delete(guard, physical(file.id, METADATA_SLOT));
        }
        Ok(())
    }
}

impl Edit<'_> {
    pub(crate) fn planner(&self, margin: Margin) -> Planner<'_> {
        Planner {
            members: &self.io.members,
            rooms: self.data.ledger.rooms(&self.io.members),
            record: &self.record,
            margin,
            excluded: &self.excluded,
            lenders: &[],
            offered: &[],
            widen: false,
        }
    }

    pub(crate) fn changes(&self) -> &ChangeLog {
        &self.state.changes
    }

    pub(crate) fn spans(&self, blocks: Range<u64>) -> Result<Spans> {
        self.file.index().spans(self.file.id.number, blocks, SPANS_BATCH)
    }

    /// Fails if the ranges of `blocks` lie on a lost page. Call it before the first change, since
    /// [`Self::assign`] and [`Self::clear`] can only halt the pool.
    pub(crate) fn check_ranges(&self, blocks: &Range<u64>) -> Result<()> {
        self.file.index().check_ranges(self.file.id.number, blocks)
    }

    /// Stores the record as it stands, for those who read the index before the change is over.
    pub(crate) fn publish(&mut self) -> Result<()> {
        self.data.volumes.save(self.guard, self.file, self.state, Some(self.record.clone()))
    }

    /// Marks the contents as different from those of any other file, and from what was read before.
    pub(crate) fn restamp(&mut self, changed: &Range<u64>) {
        self.data.policies.stash().forget(self.file.id, changed);
        self.record.stamp = self.data.checkpointer.next_stamp(self.guard);
    }

    pub(crate) fn tolerance(&self, slots: Slots) -> Option<u8> {
        tolerance(self.record.copies(slots).map(|copy| &copy.layout), &self.io.members)
    }

    pub(crate) fn slot_of(&self, layout: &Layout) -> Option<u8> {
        self.record.copies.iter().find(|copy| copy.layout == *layout).map(|copy| copy.slot)
    }

    /// The slot of the copy with `layout`, which is made if the file has none, for a write to it.
    pub(crate) fn open_copy(&mut self, layout: &Layout, blocks: &Range<u64>) -> Result<u8> {
        let Numbers { open, committed } = self.data.checkpointer.numbers();
        if let Some(copy) = self.record.copies.iter_mut().find(|copy| copy.layout == *layout) {
            copy.note_write(blocks, open, committed);
            return Ok(copy.slot);
        }
        let Some(slot) = (0..SLOTS_MAX).find(|&slot| self.record.copy(slot).is_none()) else {
            self.excluded.extend_from_slice(&layout.members);
            return Err(Error::TooLarge { what: "the number of copies of a file", limit: SLOTS_MAX.into() });
        };
        let stored =
            Stored { physical: physical(self.file.id, slot), layout: &layout.in_service(&self.io.members) };
        let failures = self.io.create(stored);
        if !failures.is_empty() {
            self.io.free(stored, None);
        }
        self.give_up_on(failures)?;
        let (layout, recent_blocks) = (layout.clone(), blocks.clone());
        self.record.copies.push(Copy {
            slot,
            layout,
            blocks: 0,
            written_in: open,
            recent_blocks,
            recent_after: 0,
        });
        Ok(slot)
    }

    /// Excludes the devices that failed, and returns the error of one.
    pub(crate) fn give_up_on(&mut self, failures: impl IntoIterator<Item = (MemberId, Error)>) -> Result<()> {
        let mut outcome = Ok(());
        for (member, error) in failures {
            self.excluded.push(member);
            if let Some(member) = self.io.members.by_id(member).filter(|_| matches!(error, Error::Io { .. }))
            {
                member.must_follow(Err(error.clone()))?;
            }
            self.data.checkpointer.notice_failures();
            outcome = Err(error);
        }
        outcome
    }

    /// Writes whole blocks to the copy with `layout`, and returns its slot. After an error the
    /// copy must not be named for those blocks, and some of its devices are excluded.
    pub(crate) fn write_copy(&mut self, layout: &Layout, first: u64, bytes: &[u8]) -> Result<u8> {
        let share_bytes = layout.share_blocks(bytes.len() as u64 / BLOCK_BYTES) * BLOCK_BYTES;
        let members = layout.members.iter().filter_map(|&id| self.io.members.by_id(id));
        let _claims: SmallVec<[_; 2]> = members.map(|member| member.claim(share_bytes)).collect();
        let slot = self.open_copy(layout, &(first..first + bytes.len() as u64 / BLOCK_BYTES))?;
        let stored = Stored { physical: physical(self.file.id, slot), layout };
        let failures =
            self.io.write(stored, first, bytes).inspect_err(|_| self.excluded.push(layout.members[0]))?;
        self.settle(slot, failures)
    }

    /// Deals with the devices on which a change to a copy failed.
    pub(crate) fn settle(&mut self, slot: u8, failures: SmallVec<[(MemberId, Error); 1]>) -> Result<u8> {
        if let Some(copy) =
            self.record.copy_mut(slot).filter(|copy| copy.layout.parity > 0 && !failures.is_empty())
        {
            // Their columns no longer fit the parity, which other ranges of the same rows rely on.
            for (failed, _) in &failures {
                self.io.free(
                    Stored {
                        physical: physical(self.file.id, slot),
                        layout: &Layout::single(copy.layout.tier, *failed),
                    },
                    None,
                );
                copy.layout
                    .members
                    .iter_mut()
                    .filter(|member| *member == failed)
                    .for_each(|member| *member = MemberId::NONE);
            }
            if copy.blocks > 0 && copy.layout.absent(&self.io.members) > copy.layout.parity.into() {
                self.data.checkpointer.or_halt::<()>(Err(failures[0].1.clone()))?;
            }
            self.data.sweep_queue.enqueue(self.file.id);
        }
        self.give_up_on(failures).map(|()| slot)
    }

    /// Makes `blocks` held that way, and frees what the copies then no longer hold.
    pub(crate) fn assign(&mut self, blocks: Range<u64>, holding: Holding) -> Result<()> {
        self.data.checkpointer.touch();
        self.state.changes.note(blocks.clone());
        let replaced = self.data.checkpointer.or_halt(self.file.index().assign(
            self.guard,
            self.file.id.number,
            blocks.clone(),
            holding,
        ))?;
        let length = |blocks: &Range<u64>| (blocks.end - blocks.start) as i64;
        replaced.iter().for_each(|span| self.record.count(span.holding, -length(&span.blocks)));
        self.record.count(holding, length(&blocks));
        self.note_reliance(holding.current());
        if holding.is_unreadable() && !is_scratch(self.file.id.volume) {
            self.data.catalog.list_damage(self.file.id);
        }
        for Span { blocks, holding: old } in &replaced {
            if *old == Holding::Metadata && holding != Holding::Metadata {
                let stored = physical(self.file.id, METADATA_SLOT);
                blocks.clone().for_each(|block| self.data.metadata.write(self.guard, stored, block, None));
            }
            for copy in self.record.copies(old.named().minus(holding.named())) {
                if let Some(unused) = self.unused_rows(copy, blocks) {
                    self.io.free(
                        Stored { physical: physical(self.file.id, copy.slot), layout: &copy.layout },
                        Some(unused),
                    );
                }
            }
        }
        Ok(())
    }

    /// Tells the devices with uncommitted writes how many failures a range on `slots` survives.
    fn note_reliance(&self, slots: Slots) {
        let committed = self.data.checkpointer.numbers().committed;
        let tolerance = self.tolerance(slots);
        for Copy { layout, .. } in self.record.copies(slots).filter(|copy| copy.written_in > committed) {
            // The other ranges of its rows rely on the same parity, and may have no other copy.
            let weakest = tolerance.unwrap_or(0).min(if layout.parity > 0 { layout.parity } else { u8::MAX });
            for member in layout.members.iter().filter_map(|&id| self.io.members.by_id(id)) {
                member.note_reliance(weakest);
                if tolerance.is_none() && member.state() == DeviceState::Failed {
                    self.data
                        .checkpointer
                        .stop(&format!("{} failed with data that no other device has", member.name));
                }
            }
        }
    }

    /// What can be freed of a copy that no longer holds `blocks`. With parity, that is the rows of
    /// which it holds nothing else.
    pub(crate) fn unused_rows(&self, copy: &Copy, blocks: &Range<u64>) -> Option<Range<u64>> {
        let row = if copy.layout.parity == 0 { 1 } else { copy.layout.row_blocks() };
        let unused = |part: Range<u64>| {
            let mut spans = self.file.index().walk(self.file.id.number, part);
            spans.all(|span| span.is_ok_and(|span| !span.holding.named().contains(copy.slot)))
        };
        let (low, high) = (blocks.start / row * row, blocks.end.next_multiple_of(row).min(ALL_BLOCKS.end));
        let start = if unused(low..blocks.start) { low } else { low + row };
        let end = if unused(blocks.end..high) { high } else { blocks.end / row * row };
        (start < end).then_some(start..end)
    }

    /// Makes a hole of whatever in `blocks` is held in a way that `goes`.
    pub(crate) fn clear(&mut self, blocks: Range<u64>, goes: impl Fn(Holding) -> bool) -> Result<()> {
        let file = self.file;
        for span in file.index().walk(file.id.number, blocks) {
            let span = self.data.checkpointer.or_halt(span)?;
            if span.holding != Holding::Hole && goes(span.holding) {
                self.assign(span.blocks, Holding::Hole)?;
            }
        }
        Ok(())
    }
}
