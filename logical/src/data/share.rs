//! Making a copy of a range out of blocks that the devices have already.

use std::ops::Range;

use loris_btree::PAGE_BYTES;
use loris_interface::{BLOCK_BYTES, Error, Result};

use super::compare::runs;
use super::read::all_spans;
use super::{Donor, Edit};
use crate::index::ranges::{Holding, Span, overlap, shifted, within};
use crate::index::record::{Copy, physical};
use crate::layout::Layout;
use crate::placement::Stored;

impl Donor<'_> {
    fn copy(&self, layout: &Layout) -> Option<&Copy> {
        self.reader.record.copies.iter().find(|copy| copy.layout == *layout)
    }

    /// The parts of `blocks`, as the other file numbers them, that are current in all of `layouts`.
    fn held_in(&self, blocks: &Range<u64>, layouts: &[Layout]) -> Result<Vec<Range<u64>>> {
        let has_all = |span: &&Span| {
            let has =
                |layout| self.copy(layout).is_some_and(|copy| span.holding.current().contains(copy.slot));
            matches!(span.holding, Holding::Copies { .. }) && layouts.iter().all(has)
        };
        let spans = all_spans(self.file, shifted(blocks, self.shift))?;
        Ok(spans.iter().filter(has_all).map(|span| shifted(&span.blocks, -self.shift)).collect())
    }
}

impl Edit<'_> {
    /// The runs of `blocks` for which this file could share all of `layouts` with `donor`.
    pub(crate) fn shareable_runs(
        &self,
        donor: &Donor<'_>,
        blocks: &Range<u64>,
        layouts: &[Layout],
    ) -> Result<Vec<Range<u64>>> {
        let mut found = Vec::new();
        for part in donor.held_in(blocks, layouts)? {
            for mut run in runs(part.start, &self.reader().same_blocks(self.file, &part, donor)?) {
                for layout in layouts {
                    run = self.trim_to_shareable_rows(donor, layout, run)?;
                }
                let fits = |layout: &Layout| {
                    let rows = layout.rows_around(&run);
                    let theirs = shifted(&rows, donor.shift);
                    theirs.end - theirs.start == rows.end - rows.start
                        && self.shareable(layout, &theirs, rows.start, false).is_some()
                };
                if !run.is_empty() && layouts.iter().all(fits) {
                    found.push(run);
                }
            }
        }
        Ok(found)
    }

    /// Rows with parity are shared whole. So `run` loses a row at either end, if this file keeps
    /// anything else there that the donor's row does not have.
    fn trim_to_shareable_rows(
        &self,
        donor: &Donor<'_>,
        layout: &Layout,
        run: Range<u64>,
    ) -> Result<Range<u64>> {
        let (rows, Some(slot), false) = (layout.rows_around(&run), self.slot_of(layout), run.is_empty())
        else {
            return Ok(run);
        };
        let may_be_replaced = |rest: Range<u64>| {
            for span in all_spans(self.file, rest)?.iter().filter(|span| span.holding.named().contains(slot))
            {
                let held = donor.held_in(&span.blocks, std::slice::from_ref(layout))?;
                if !span.holding.current().contains(slot)
                    || held.iter().map(|part| part.end - part.start).sum::<u64>()
                        < span.blocks.end - span.blocks.start
                    || self.reader().same_blocks(self.file, &span.blocks, donor)?.contains(&false)
                {
                    return Ok(false);
                }
            }
            Ok::<_, Error>(true)
        };
        let row = layout.row_blocks();
        let start = if may_be_replaced(rows.start..run.start)? { run.start } else { rows.start + row };
        let end = if may_be_replaced(run.end..rows.end)? { run.end } else { rows.end - row };
        Ok(start..end.max(start))
    }

    /// Gives one of [`Self::shareable_runs`] the donor's copy with `layout`, and returns its slot.
    pub(crate) fn share_run(&mut self, donor: &Donor<'_>, layout: &Layout, run: &Range<u64>) -> Result<u8> {
        let source = donor.copy(layout).ok_or(Error::Invalid("the other file has no such copy"))?;
        let rows = layout.rows_around(run);
        let slot = self.open_copy(layout, &rows)?;
        let target = physical(self.file.id, slot);
        let failures =
            self.io.share(donor.reader.stored(source), &shifted(&rows, donor.shift), target, rows.start);
        self.settle(slot, failures)
    }

    /// Whether nothing but `blocks` is kept in the rows around them, in the copy with `layout`.
    pub(crate) fn has_rows_to_itself(&self, layout: &Layout, blocks: &Range<u64>) -> Result<bool> {
        let Some(slot) = self.slot_of(layout) else { return Ok(true) };
        let spans = all_spans(self.file, layout.rows_around(blocks))?;
        Ok(spans.iter().all(|span| !span.holding.named().contains(slot)))
    }

    /// Gives `blocks` a copy with `layout`, which is the stripe `old` with other devices in some
    /// places. Only those are written to: the rest keep the blocks that they have. Returns the slot
    /// and the bytes written, or `None`, with no range changed, if the old stripe cannot be read.
    pub(crate) fn rebuild_stripe(
        &mut self,
        old: &Copy,
        layout: &Layout,
        blocks: &Range<u64>,
    ) -> Result<Option<(u8, u64)>> {
        let source = Stored { physical: physical(self.file.id, old.slot), layout: &old.layout };
        let (row, rows) = (layout.row_blocks(), layout.rows_around(blocks));
        let mut parts = Vec::new();
        let places = layout.members.iter().zip(&old.layout.members).enumerate();
        for (position, (&member, _)) in places.filter(|(_, (new, old))| new != old) {
            for start in (blocks.start / row * row..blocks.end).step_by(row as usize) {
                let wanted = overlap(blocks, &(start..start + row));
                let Ok((first, bytes)) = self.io.read_part(source, position, &wanted) else {
                    return Ok(None);
                };
                // Zeros need no block unless they are the file's own.
                let is_needed = |(block, page): (u64, &[u8])| {
                    let is_data = || layout.pieces(block..block + 1).any(|piece| piece.0 == member);
                    (wanted.contains(&block) && is_data()) || (layout.parity > 0 && page != [0; PAGE_BYTES])
                };
                let needed: Vec<_> = (first..).zip(bytes.chunks(PAGE_BYTES)).map(is_needed).collect();
                parts.extend(
                    runs(first, &needed).map(|run| (member, run.start, bytes[within(first, &run)].to_vec())),
                );
            }
        }
        let slot = self.open_copy(layout, &rows)?;
        let target = physical(self.file.id, slot);
        let (mut kept, mut new) = (layout.clone(), layout.clone());
        kept.members.retain(|id| old.layout.members.contains(id));
        new.members.retain(|id| !old.layout.members.contains(id));
        let mut failures = self.io.share(Stored { layout: &kept, ..source }, &rows, target, rows.start);
        for &member in &new.members {
            // What an earlier use of the rows has left there would not fit the parity.
            let write = || {
                let module = self.io.online(member)?;
                module.punch(target, rows.start * BLOCK_BYTES..rows.end * BLOCK_BYTES)?;
                let mut parts = parts.iter().filter(|part| part.0 == member);
                parts.try_for_each(|(_, first, bytes)| module.write(target, first * BLOCK_BYTES, bytes))
            };
            failures.extend(write().err().map(|error| (member, error)));
        }
        self.give_up_on(failures)?;
        Ok(Some((slot, parts.iter().map(|part| part.2.len() as u64).sum())))
    }
}
