//! Making a file in a draft equal to that in a snapshot, while keeping the draft's copies of all
//! that they have in common.

use std::ops::Range;

use loris_interface::{BLOCK_BYTES, FileType, Result};

use super::compare::runs;
use super::read::all_spans;
use super::{Data, Donor, Edit, Reader};
use crate::catalog::Inherited;
use crate::checkpoint::Changing;
use crate::index::ranges::{ALL_BLOCKS, Holding, Slots, Span, overlap};
use crate::index::record::{METADATA_SLOT, Record, physical};
use crate::layout::tolerance;
use crate::placement::Stored;
use crate::volumes::OpenFile;

/// How many blocks of a data file one step compares, unless rows with parity call for more.
const STEP_BLOCKS: u64 = 1024;
/// A step that would be longer than this keeps nothing.
const COMPARED_BLOCKS_MAX: u64 = 1 << 16;
const STEP_PAGES: u64 = 8;

/// One file in three volumes.
pub(crate) struct Import<'a> {
    /// What it is to be.
    pub(crate) source: &'a OpenFile,
    /// The settings in force for that.
    pub(crate) settings: Inherited,
    pub(crate) draft: &'a OpenFile,
    /// The contents that the draft began with, placed as the source is, if they are to be had.
    pub(crate) likeness: Option<&'a OpenFile>,
}

/// How many devices `holding` can lose, if it can be read.
fn strength(reader: &Reader<'_>, holding: Holding) -> Option<u8> {
    tolerance(reader.record.layouts(holding.current()), &reader.io.members)
        .filter(|_| !holding.is_unreadable())
}

/// What each block of `spans` is.
fn by_block(spans: &[Span]) -> impl Iterator<Item = Holding> {
    spans.iter().flat_map(|span| span.blocks.clone().map(|_| span.holding))
}

fn is_same_version(a: &Record, b: &Record) -> bool {
    (a.stamp, a.size, a.data_blocks, a.reserved_blocks) == (b.stamp, b.size, b.data_blocks, b.reserved_blocks)
}

impl Data {
    /// One bounded step, from `block` on. Returns where to go on, unless the file is done. After
    /// an error the draft is of no use.
    pub(crate) fn import(
        &self,
        guard: &Changing<'_>,
        import: &Import<'_>,
        block: u64,
    ) -> Result<Option<u64>> {
        let (wanted, draft) = (import.source.state.read().record.clone(), import.draft);
        let mut state = draft.state.write();
        // A file that was never written has nothing on the devices.
        let can_become = |held: &Record, it: &Record| {
            it.file_type == held.file_type && (it.stamp != 0 || held.stamp == 0 || block > 0)
        };
        if state.record.as_ref().is_some_and(|held| !wanted.as_ref().is_some_and(|it| can_become(held, it))) {
            self.delete(guard, draft, &mut state)?;
        }
        let Some(wanted) = wanted else { return Ok(None) };
        if state.record.is_none() {
            self.volumes.save(guard, draft, &mut state, Some(Record::new(wanted.file_type)))?;
        }
        if block == 0 {
            draft.index().copy_descriptions(guard, import.source.index(), draft.id.number)?;
        }
        let io = self.io();
        let reader = Reader { data: self, io: &io, file: import.source.id, record: &wanted };
        let source = Donor { file: import.source, reader, shift: 0 };
        self.edit(guard, draft, &mut state, |edit| {
            if wanted.data_blocks > 0 && wanted.file_type == FileType::Data {
                edit.record.protection.due = import.settings.due;
            }
            let (due, is_same) =
                (Some(import.settings.redundancy.tolerance()), is_same_version(&edit.record, &wanted));
            let mut holdings = edit.record.protection.holdings.iter();
            if is_same && holdings.all(|&(holding, _)| strength(&edit.reader(), holding) >= due) {
                return Ok(None);
            }
            if !is_same {
                // Until it is done, it has contents that no other file has.
                edit.restamp(&ALL_BLOCKS);
                (edit.record.size, edit.record.lagging_mirror) =
                    (edit.record.size.max(wanted.size), wanted.lagging_mirror);
            }
            let next = match wanted.file_type {
                FileType::Metadata => edit.import_pages(&source, block)?,
                FileType::Data => edit.import_data(import, &source, block)?,
            };
            if next.is_none() {
                (edit.record.size, edit.record.stamp) = (wanted.size, wanted.stamp);
            }
            Ok(next)
        })
    }
}

impl Edit<'_> {
    fn import_pages(&mut self, source: &Donor<'_>, from: u64) -> Result<Option<u64>> {
        let [theirs, ours] = [source.file.id, self.file.id].map(|file| physical(file, METADATA_SLOT));
        let mut from = from;
        for _ in 0..STEP_PAGES {
            let Some(block) = self.data.metadata.next_difference(theirs, ours.volume, from)? else {
                return Ok(None);
            };
            let holding =
                all_spans(source.file, block..block + 1)?.first().map_or(Holding::Hole, |span| span.holding);
            if holding == Holding::Metadata {
                self.data.metadata.write(
                    self.guard,
                    ours,
                    block,
                    Some(self.data.metadata.read(theirs, block)?),
                );
            }
            self.assign(block..block + 1, holding)?;
            from = block + 1;
        }
        Ok(Some(from))
    }

    fn import_data(&mut self, import: &Import<'_>, source: &Donor<'_>, from: u64) -> Result<Option<u64>> {
        let mut start = None;
        for file in [source.file, self.file] {
            let mut spans = file.index().walk(file.id.number, from..ALL_BLOCKS.end);
            let first =
                spans.find(|span| !matches!(span, Ok(Span { holding: Holding::Hole, .. }))).transpose()?;
            start = start.into_iter().chain(first.map(|span| span.blocks.start)).min();
        }
        let Some(start) = start else { return Ok(None) };
        // Rows with parity are imported whole, so a step is cut where all of them end.
        let rows = source.reader.record.copies.iter().map(|copy| copy.layout.rows_around(&(0..1)).end);
        let unit = rows.fold(1, |unit: u64, row| {
            (1..=row).map(|times| unit * times).find(|&n| n % row == 0 && n < 1 << 32).unwrap_or(unit)
        });
        let start = start / unit * unit;
        let end = self.end_of_data(source).next_multiple_of(unit).max(start + unit);
        let blocks = overlap(&(start..end.min(start + STEP_BLOCKS.next_multiple_of(unit))), &ALL_BLOCKS);
        if unit > COMPARED_BLOCKS_MAX {
            return self.import_run(source, &blocks).map(|()| Some(blocks.end));
        }
        let kept = self.keepable_blocks(import, source, &blocks)?;
        let imported: Vec<_> =
            kept.chunks(unit as usize).flat_map(|cell| vec![cell.contains(&false); cell.len()]).collect();
        runs(blocks.start, &imported).try_for_each(|run| self.import_run(source, &run))?;
        Ok(Some(blocks.end))
    }

    /// A block past the data of both files. Only reserved ranges can lie beyond.
    fn end_of_data(&self, source: &Donor<'_>) -> u64 {
        let has_reserved = self.record.reserved_blocks + source.reader.record.reserved_blocks > 0;
        if has_reserved { ALL_BLOCKS.end } else { self.record.size.div_ceil(BLOCK_BYTES) }
    }

    /// For each of `blocks`: whether this file has it as `source` does, and safely enough.
    fn keepable_blocks(
        &self,
        import: &Import<'_>,
        source: &Donor<'_>,
        blocks: &Range<u64>,
    ) -> Result<Vec<bool>> {
        let (wanted, held) = (all_spans(source.file, blocks.clone())?, all_spans(self.file, blocks.clone())?);
        let has_data = |spans: &[Span]| spans.iter().any(|span| span.holding.is_data());
        let likeness = import.likeness.and_then(|file| Some((file, file.state.read().record.clone()?)));
        let (file, record) =
            likeness.as_ref().map_or((self.file, &self.record), |(file, record)| (*file, record));
        let other = Donor { file, reader: Reader { file: file.id, record, ..self.reader() }, shift: 0 };
        let same = match has_data(&wanted) && has_data(&held) {
            true => source.reader.same_blocks(source.file, blocks, &other)?,
            false => vec![false; (blocks.end - blocks.start) as usize],
        };
        let (due, mut last) = (Some(import.settings.redundancy.tolerance()), None);
        let pairs = by_block(&wanted).zip(by_block(&held));
        let keepable = pairs.zip(same).map(|(pair @ (wanted, held), same)| {
            if !(wanted.is_data() && held.is_data()) {
                return wanted == held;
            }
            last = last.filter(|&(known, _)| known == pair);
            let is_safe = || strength(&self.reader(), held) >= due.min(strength(&source.reader, wanted));
            same && last.get_or_insert_with(|| (pair, is_safe())).1
        });
        Ok(keepable.collect())
    }

    /// Gives `blocks` the copies that they have in `source`, on whichever of their devices are in service.
    fn import_run(&mut self, source: &Donor<'_>, blocks: &Range<u64>) -> Result<()> {
        self.clear(blocks.clone(), |_| true)?;
        for span in source.file.index().walk(source.file.id.number, blocks.clone()) {
            let Span { blocks, holding } = span?;
            let mut slots = Vec::new();
            for copy in source.reader.record.copies(holding.named()) {
                let rows = overlap(&copy.layout.rows_around(&blocks), &ALL_BLOCKS);
                let slot = self.open_copy(&copy.layout, &rows)?;
                let present = Stored {
                    layout: &copy.layout.in_service(&self.io.members),
                    ..source.reader.stored(copy)
                };
                if let Some((_, error)) =
                    self.io.share(present, &rows, physical(self.file.id, slot), rows.start).pop()
                {
                    return Err(error);
                }
                slots.push((copy.slot, slot));
            }
            let ours = |theirs: Slots| {
                slots.iter().filter(|pair| theirs.contains(pair.0)).map(|pair| pair.1).collect()
            };
            self.assign(blocks, if holding.is_file_data() { holding.map(ours) } else { holding })?;
        }
        Ok(())
    }
}
