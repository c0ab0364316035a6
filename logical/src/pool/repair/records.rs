//! Making one file's record and ranges agree, with what its devices can tell of those that are lost.
//!
//! A lost range looks like a hole. The counts in the record show that it is not one.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use loris_interface::{BLOCK_BYTES, Error, FILE_BYTES_MAX, FileId, FileNumber, FileType, Result};
use smallvec::SmallVec;

use super::stored::{files_from, held, persist};
use super::{Findings, replicas};
use crate::base::Base;
use crate::checkpoint::Exclusive;
use crate::index::Index;
use crate::index::ranges::{ALL_BLOCKS, Holding, Slots, Span, bytes_of};
use crate::index::record::{Copy, METADATA_SLOT, Record, SLOTS_MAX, logical, physical};
use crate::layout::Layout;
use crate::members::MemberId;
use crate::metadata::ReplicaFiles;
use crate::volumes::Volume;

const RECORD_LOST: &str = "its entry in the index is lost, so its size and contents are pieced together";
const RANGES_LOST: &str = "the index has lost track of part of it";

/// `record`, with the counts that its ranges add up to.
fn recounted(index: &Index, number: FileNumber, record: &Record) -> Result<Record> {
    let mut counted = record.uncounted();
    for span in index.walk(number, ALL_BLOCKS) {
        let Span { blocks, holding } = span?;
        counted.count(holding, (blocks.end - blocks.start) as i64);
    }
    Ok(counted)
}

/// `None` for an entry that makes no sense. One that cannot be read just now is an error.
fn unless_malformed<T>(read: impl FnMut() -> Result<T>) -> Result<Option<T>> {
    match persist(read) {
        Err(Error::Malformed { .. }) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// The records of a volume whose tree is sound, and of which no file is open.
pub(super) struct Records<'a> {
    pub(super) base: &'a Base,
    pub(super) guard: &'a Exclusive<'a>,
    pub(super) volume: &'a Volume,
    pub(super) findings: &'a mut Findings,
}

impl Records<'_> {
    fn record(&self, number: FileNumber) -> Result<Option<Record>> {
        Ok(unless_malformed(|| self.volume.index.record(number))?.flatten())
    }

    /// Gives a record to each of `numbers` that has lost its own and has something on a device, and
    /// returns those.
    pub(super) fn adopt(&mut self, numbers: RangeInclusive<FileNumber>) -> Result<Vec<FileNumber>> {
        let members = self.base.roster.members();
        let first = physical(FileId::new(self.volume.id, FileNumber::FIRST.max(*numbers.start())), 0);
        let mut found = BTreeMap::<FileNumber, BTreeMap<u8, SmallVec<[MemberId; 2]>>>::new();
        for (member, module) in members.online() {
            let starts = [Some(first), ReplicaFiles::of(member).map(|replica| replica.file(first))];
            for start in starts.into_iter().flatten() {
                let stored = files_from(module, start).map(|(stored, _)| logical(stored));
                for (file, slot) in stored.take_while(|(file, _)| numbers.contains(&file.number)) {
                    if self.record(file.number)?.is_none() {
                        let holders = found.entry(file.number).or_default().entry(slot).or_default();
                        holders.extend((!holders.contains(&member.id)).then_some(member.id));
                    }
                }
            }
        }
        for (&number, slots) in &found {
            let record = self.piece_together(FileId::new(self.volume.id, number), slots);
            self.volume.index.put_record(self.guard, number, &record)?;
        }
        Ok(found.into_keys().collect())
    }

    /// A copy that lies on several devices is left out: without its layout, parity looks like data.
    fn piece_together(&self, file: FileId, slots: &BTreeMap<u8, SmallVec<[MemberId; 2]>>) -> Record {
        let members = self.base.roster.members();
        if slots.contains_key(&METADATA_SLOT) {
            let size = replicas::length_of(&members, physical(file, METADATA_SLOT)) * BLOCK_BYTES;
            return Record { size, ..Record::new(FileType::Metadata) };
        }
        let mut record = Record::new(FileType::Data);
        for (&slot, holders) in slots.range(..SLOTS_MAX).filter(|(_, holders)| holders.len() == 1) {
            let Some((member, module)) = members.online().find(|(member, _)| member.id == holders[0]) else {
                continue;
            };
            // A device that has lost track of a file's size says that it is the largest.
            let stated = module.stat(physical(file, slot)).ok().filter(|stat| stat.size < FILE_BYTES_MAX);
            let found =
                || held(module, physical(file, slot), ALL_BLOCKS).last().map_or(0, |run| bytes_of(&run).end);
            record.size = record.size.max(stated.map_or_else(found, |stat| stat.size));
            record.copies.push(Copy {
                slot,
                layout: Layout::single(member.tier, member.id),
                blocks: 0,
                written_in: self.base.checkpointer.numbers().open,
                recent_blocks: ALL_BLOCKS,
                recent_after: 0,
            });
        }
        record
    }

    pub(super) fn mend(&mut self, number: FileNumber, is_adopted: bool) -> Result<()> {
        let (index, file) = (&self.volume.index, FileId::new(self.volume.id, number));
        let Some(stated) = self.record(number)? else { return index.remove_all(self.guard, number) };
        if unless_malformed(|| self.drop_senseless_ranges(number, &stated))?.is_none() {
            index.remove_all(self.guard, number)?;
            index.put_record(self.guard, number, &stated)?;
        }
        let mut counted = recounted(index, number, &stated)?;
        if counted == stated && !is_adopted {
            return Ok(());
        }
        if is_adopted || counted.data_blocks < stated.data_blocks {
            for hole in self.holes(number, &stated)? {
                self.fill(file, &stated, hole)?;
            }
            counted = recounted(index, number, &stated)?;
            // The devices hold at least what was named, so with equal counts they hold just that.
            if is_adopted
                || counted != (Record { reserved_blocks: counted.reserved_blocks, ..stated.clone() })
            {
                let holes = self.holes(number, &stated)?;
                let bytes = holes.iter().map(bytes_of).map(|bytes| bytes.start..bytes.end.min(stated.size));
                self.findings.note_shortfall(file, if is_adopted { RECORD_LOST } else { RANGES_LOST }, bytes);
                counted.stamp = self.base.checkpointer.next_stamp(self.guard);
            }
        }
        if !self.findings.incomplete.contains_key(&file) {
            self.findings.mended.push(format!("the ranges of file {file} are made to agree with its record"));
        }
        counted.copies.retain(|copy| copy.blocks > 0);
        index.put_record(self.guard, number, &counted)
    }

    /// Leaves each range with only the copies that the file has, and with nothing beyond its end.
    fn drop_senseless_ranges(&self, number: FileNumber, record: &Record) -> Result<()> {
        let (index, end) = (&self.volume.index, record.size.div_ceil(BLOCK_BYTES));
        let known = |slots: Slots| record.copies(slots).map(|copy| copy.slot).collect::<Slots>();
        for span in index.walk(number, ALL_BLOCKS) {
            let Span { blocks, holding } = span?;
            let sensible = match (holding, record.file_type) {
                (Holding::Metadata, FileType::Data) => Holding::Hole,
                (_, FileType::Metadata) if holding.is_file_data() => Holding::Hole,
                _ if known(holding.named()) != holding.named() => match known(holding.current()) {
                    Slots::NONE => Holding::Hole,
                    _ => holding.map(known),
                },
                _ => holding,
            };
            if sensible != holding {
                index.assign(self.guard, number, blocks.clone(), sensible)?;
            }
            if sensible.is_data() && blocks.end > end {
                index.assign(self.guard, number, blocks.start.max(end)..blocks.end, Holding::Hole)?;
            }
        }
        Ok(())
    }

    fn holes(&self, number: FileNumber, record: &Record) -> Result<Vec<Range<u64>>> {
        let spans = self.volume.index.walk(number, 0..record.size.div_ceil(BLOCK_BYTES));
        let holes = spans.filter(|span| !span.as_ref().is_ok_and(|span| span.holding != Holding::Hole));
        holes.map(|span| Ok(span?.blocks)).collect()
    }

    /// Names whatever the devices hold within `hole`.
    fn fill(&self, file: FileId, record: &Record, hole: Range<u64>) -> Result<()> {
        let (index, members) = (&self.volume.index, self.base.roster.members());
        if record.file_type == FileType::Metadata {
            let stored = physical(file, METADATA_SLOT);
            for block in hole.start..hole.end.min(replicas::length_of(&members, stored)) {
                if matches!(persist(|| self.base.metadata.find(stored, block)), Ok(Some(_))) {
                    index.assign(self.guard, file.number, block..block + 1, Holding::Metadata)?;
                }
            }
            return Ok(());
        }
        for Copy { slot, layout, .. } in &record.copies {
            for (member, module) in members.online().filter(|(member, _)| layout.members.contains(&member.id))
            {
                let pieces =
                    held(module, physical(file, *slot), hole.clone()).flat_map(|run| layout.pieces(run));
                for (_, piece) in pieces.filter(|(holder, _)| *holder == member.id) {
                    for Span { blocks, holding } in index.spans(file.number, piece, usize::MAX)? {
                        let named =
                            Holding::Copies { current: holding.current().with(*slot), behind: Slots::NONE };
                        index.assign(self.guard, file.number, blocks, named)?;
                    }
                }
            }
        }
        Ok(())
    }
}
