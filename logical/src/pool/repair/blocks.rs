//! File data that a scrub could not mend: dropping bad copies, and giving up blocks without a good one.

use std::collections::BTreeSet;
use std::ops::Range;

use loris_btree::{PAGE_BYTES, Page};
use loris_interface::{BLOCK_BYTES, FileId, FileNumber, FileType, Result};

use super::stored::{held, is_unmapped, persist};
use super::{Findings, Repair};
use crate::base::Base;
use crate::data::{Edit, Reader};
use crate::index::ranges::{ALL_BLOCKS, Holding, Slots, Span, byte_count, bytes_of};
use crate::index::record::Copy;
use crate::layout::Layout;
use crate::members::Leaving;

const UNREADABLE: &str = "part of it has no good copy";
const DISPUTED: &str = "its copies differ, and nothing tells which is right";
const CHUNK_BLOCKS: u64 = 256;

impl Repair {
    /// Leaves `suspects`, and the files of the same numbers in related volumes, with good copies
    /// only. Blocks that have none become holes, unless they wait for a missing device. Returns
    /// whether it changed anything. After an error, nothing may be committed.
    pub fn mend_data(&mut self, suspects: &BTreeSet<FileId>) -> Result<bool> {
        let Base { checkpointer, catalog, volumes, .. } = &self.pool.base;
        let (mut files, mut changed) = (BTreeSet::new(), BTreeSet::new());
        let unmapped = std::mem::take(&mut self.unmapped);
        for file in suspects
            .union(&unmapped)
            .filter(|file| (FileNumber::FIRST..=FileNumber::MAX).contains(&file.number))
        {
            if let (Ok(volume), true) = (volumes.get(file.volume), files.insert(*file)) {
                let relatives = volumes.relatives(&volume, file.number);
                files.extend(relatives.iter().map(|relative| FileId::new(relative.id, file.number)));
            }
        }
        self.with_snapshots_thawed(|_| {
            files.iter().try_for_each(|&file| {
                self.borrow_from_relatives(file).map(|borrowed| changed.extend(borrowed.then_some(file)))
            })
        })??;
        let guard = checkpointer.enter()?;
        for id in files {
            let file = volumes.file(id)?;
            let mut state = file.state.write();
            let (mut mended, mut waits) = (false, false);
            if state.record.as_ref().is_some_and(|record| record.file_type == FileType::Data) {
                self.pool.data.edit(&guard, &file, &mut state, |edit| {
                    let mut blocks =
                        Blocks { edit, findings: &mut self.findings, mended: false, waits: false };
                    blocks.mend().map(|()| (mended, waits) = (blocks.mended, blocks.waits))
                })?;
            }
            if !waits {
                catalog.forget_damage(id);
            }
            changed.extend(mended.then_some(id));
        }
        if let whole @ 1.. =
            changed.iter().filter(|file| !self.findings.incomplete.contains_key(file)).count()
        {
            self.findings
                .mended
                .push(format!("bad copies are replaced with good ones, in {whole} of the files"));
        }
        Ok(!changed.is_empty())
    }

    /// The bytes of `file` that are read from a lagging mirror, and so are older than they should be.
    pub fn outdated_ranges(&self, file: FileId) -> Result<Vec<Range<u64>>> {
        let (open, data) = (self.pool.base.volumes.file(file)?, &*self.pool.data);
        let (state, mut ranges) = (open.state.read(), Vec::new());
        let reader = Reader { data, io: &data.io(), file, record: state.record()? };
        for span in open.index().walk(file.number, ALL_BLOCKS).take_while(|_| reader.record.lagging_mirror) {
            let Span { blocks, holding } = span?;
            let bytes = bytes_of(&blocks);
            if reader.sources(holding) != holding.current() {
                ranges.push(bytes.start..bytes.end.min(reader.record.size));
            }
        }
        Ok(ranges)
    }
}

/// What is left of one block.
struct Verdict {
    contents: Option<Box<Page>>,
    /// The copies that are of no use for it.
    bad: Slots,
    /// Some copy of it is on a device that may come back.
    waits: bool,
}

struct Blocks<'a, 'e> {
    edit: &'a mut Edit<'e>,
    findings: &'a mut Findings,
    mended: bool,
    waits: bool,
}

impl Blocks<'_, '_> {
    fn mend(&mut self) -> Result<()> {
        let file = self.edit.file;
        let spans = |blocks: Range<u64>| file.index().walk(file.id.number, blocks);
        for span in spans(ALL_BLOCKS) {
            let Span { blocks, holding } = span?;
            if !holding.is_file_data() {
                continue;
            }
            let is_away = |copy: &Copy| copy.layout.members.len() == 1 && self.waits_for(&copy.layout);
            if holding.current() != Slots::NONE && self.edit.record.copies(holding.named()).all(is_away) {
                self.waits = true;
                continue;
            }
            for start in blocks.clone().step_by(CHUNK_BLOCKS as usize) {
                let chunk = start..blocks.end.min(start + CHUNK_BLOCKS);
                if holding.is_unreadable() || !self.is_sound(holding, &chunk) {
                    chunk.into_iter().try_for_each(|block| self.mend_block(block))?;
                }
            }
        }
        for copy in self.edit.record.copies.clone() {
            let mut next_row = 0;
            for span in spans(ALL_BLOCKS) {
                let Span { blocks, holding } = span?;
                if !holding.named().contains(copy.slot) {
                    self.free_damaged(&copy, &blocks);
                } else if copy.layout.parity > 0 && !self.waits_for(&copy.layout) {
                    let length = copy.layout.row_blocks();
                    for row in (blocks.start / length).max(next_row)..blocks.end.div_ceil(length) {
                        self.mend_row(&copy, row * length..((row + 1) * length).min(ALL_BLOCKS.end))?;
                        next_row = row + 1;
                    }
                }
            }
        }
        Ok(())
    }

    fn waits_for(&self, layout: &Layout) -> bool {
        let mut members = layout.members.iter().filter_map(|&id| self.edit.io.members.by_id(id));
        members.any(|member| member.online().is_none() && member.leaving() != Some(Leaving::Abandoned))
    }

    /// A block that a device has no trace of reads as zeros.
    fn has_hole(&self, copy: &Copy, blocks: &Range<u64>) -> bool {
        let stored = self.edit.reader().stored(copy).physical;
        copy.layout.pieces(blocks.clone()).any(|(id, piece)| {
            let module = self.edit.io.members.by_id(id).and_then(|member| member.online());
            let run = module.and_then(|module| module.next_data(stored, bytes_of(&piece)).ok());
            run.is_some_and(|run| run != Some(bytes_of(&piece)))
        })
    }

    fn read(&self, copy: &Copy, blocks: &Range<u64>) -> Option<Vec<u8>> {
        let mut bytes = vec![0; byte_count(blocks) as usize];
        persist(|| self.edit.io.read(self.edit.reader().stored(copy), blocks.start, &mut bytes)).ok()?;
        (!self.has_hole(copy, blocks)).then_some(bytes)
    }

    fn is_sound(&self, holding: Holding, blocks: &Range<u64>) -> bool {
        let copies = |slots| self.edit.record.copies(slots).map(|copy| self.read(copy, blocks));
        let mut current = copies(holding.current());
        let first = current.next().flatten();
        first.is_some()
            && current.all(|other| other == first)
            && copies(holding.behind()).all(|old| old.is_some())
    }

    fn holding(&self, block: u64) -> Result<Holding> {
        Ok(self.edit.spans(block..block + 1)?.first().map_or(Holding::Hole, |span| span.holding))
    }

    fn judge(&mut self, block: u64, holding: Holding) -> Verdict {
        let mut verdict = Verdict { contents: None, bad: Slots::NONE, waits: false };
        let sources = self.edit.reader().sources(holding);
        let mut copies: Vec<_> = self.edit.record.copies(holding.named()).collect();
        copies.sort_by_key(|copy| (holding.behind().contains(copy.slot), copy.layout.tier));
        for copy in copies {
            let is_current = holding.current().contains(copy.slot);
            let page = self.read(copy, &(block..block + 1));
            match (page.and_then(|page| Box::<Page>::try_from(page).ok()), &verdict.contents) {
                (None, _) if self.waits_for(&copy.layout) => verdict.waits |= is_current,
                (None, _) => verdict.bad = verdict.bad.with(copy.slot),
                (page, None) if sources.contains(copy.slot) => verdict.contents = page,
                (Some(page), Some(first)) if is_current && page != *first => {
                    verdict.bad = verdict.bad.with(copy.slot);
                    self.findings.note_shortfall(self.edit.file.id, DISPUTED, [self.bytes(block)]);
                }
                _ => {}
            }
        }
        verdict
    }

    fn bytes(&self, block: u64) -> Range<u64> {
        block * BLOCK_BYTES..((block + 1) * BLOCK_BYTES).min(self.edit.record.size)
    }

    fn mend_block(&mut self, block: u64) -> Result<()> {
        let (holding, blocks) = (self.holding(block)?, block..block + 1);
        let Verdict { contents, bad, waits } = self.judge(block, holding);
        let (current, behind) = (holding.current().minus(bad), holding.behind().minus(bad));
        self.waits |= waits && contents.is_none();
        let rest = match contents {
            None if !waits => {
                self.findings.note_shortfall(self.edit.file.id, UNREADABLE, [self.bytes(block)]);
                self.edit.restamp(&blocks);
                Holding::Hole
            }
            // A lagging mirror stands in for a device that is gone for good.
            _ if current == Slots::NONE => holding,
            None => holding.map(|slots| slots.minus(bad)),
            _ => Holding::Copies { current, behind },
        };
        if rest != holding {
            self.mended = true;
            self.edit.assign(blocks, rest)?;
        }
        Ok(())
    }

    /// Whether any device of `copy` fails to read what it has within `blocks`.
    fn is_damaged(&self, copy: &Copy, blocks: &Range<u64>) -> bool {
        let stored = self.edit.reader().stored(copy).physical;
        let mut modules =
            copy.layout.members.iter().filter_map(|&id| self.edit.io.members.by_id(id)?.online());
        modules.any(|module| {
            let read = |block| persist(|| module.read(stored, block * BLOCK_BYTES, &mut [0; PAGE_BYTES]));
            is_unmapped(module, stored, blocks)
                || held(module, stored, blocks.clone()).flatten().any(|block| read(block).is_err())
        })
    }

    /// Frees what a copy has within `blocks`, which it is not named for, if any of that is damaged.
    fn free_damaged(&mut self, copy: &Copy, blocks: &Range<u64>) {
        if let Some(unused) =
            self.edit.unused_rows(copy, blocks).filter(|unused| self.is_damaged(copy, unused))
        {
            self.edit.io.free(self.edit.reader().stored(copy), Some(unused.clone()));
            self.mended |= !self.is_damaged(copy, &unused);
        }
    }

    /// Writes a damaged row anew. Its blocks can be freed only all together.
    fn mend_row(&mut self, copy: &Copy, row: Range<u64>) -> Result<()> {
        let unit = row.start..row.end.min(row.start + u64::from(copy.layout.unit_blocks));
        let agrees = self.edit.io.parity_agrees(self.edit.reader().stored(copy), &unit).unwrap_or(true);
        if agrees && !self.is_damaged(copy, &row) {
            return Ok(());
        }
        let mut runs: Vec<(u64, Vec<u8>)> = Vec::new();
        for block in row {
            let holding = self.holding(block)?;
            if !holding.named().contains(copy.slot) {
                continue;
            }
            let (Some(page), bytes) = (self.judge(block, holding).contents, self.bytes(block)) else {
                return Ok(());
            };
            let page = &page[..bytes.end.saturating_sub(bytes.start) as usize];
            match runs.last_mut().filter(|(start, run)| start + run.len() as u64 == bytes.start) {
                Some((_, run)) => run.extend_from_slice(page),
                None => runs.push((bytes.start, page.to_vec())),
            }
        }
        for (start, run) in &runs {
            self.edit.assign(
                start / BLOCK_BYTES..(start + run.len() as u64).div_ceil(BLOCK_BYTES),
                Holding::Hole,
            )?;
        }
        self.mended = true;
        runs.iter().try_for_each(|(start, run)| self.edit.write(*start, run).map(drop))
    }
}
