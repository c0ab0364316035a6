//! Following damage on a device to all the files that it touches.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Range, RangeInclusive};
use std::sync::atomic::Ordering::Relaxed;

use loris_interface::{Error, FileId, FileNumber, FileType, Progress, Result, VolumeId};

use super::Data;
use crate::index::ranges::{ALL_BLOCKS, shifted};
use crate::index::record::{METADATA_SLOT, logical, physical};
use crate::metadata::{ReplicaFiles, SYSTEM_VOLUME, is_replica_volume};
use crate::volumes::{OpenFile, is_scratch};

const SUSPECTS_MAX: usize = 1024;
const STEP_BLOCKS: u64 = 256;

/// Files of one volume that a device has lost the map of, and how far they have been gone through.
#[derive(Clone)]
struct Unmapped {
    volume: VolumeId,
    /// It is their metadata that was in the lost map, and not their data.
    is_metadata: bool,
    numbers: RangeInclusive<u64>,
    block: u64,
}

/// What has yet to be looked into.
#[derive(Default)]
pub(super) struct Suspects {
    /// The end of each range that could not be read, by its file and start.
    ranges: BTreeMap<(FileId, u64), u64>,
    unmapped: VecDeque<Unmapped>,
}

impl Data {
    /// Has `blocks` of a file, and of all that share them, repaired or marked in the background.
    pub(super) fn suspect(&self, file: FileId, blocks: Range<u64>) {
        let ranges = &mut self.suspects.lock().ranges;
        if ranges.len() < SUSPECTS_MAX && !is_scratch(file.volume) {
            ranges.insert((file, blocks.start), blocks.end);
        }
    }

    /// The same for all of the physical files `stored`, in their volume and its relatives.
    pub(crate) fn suspect_files(&self, stored: &RangeInclusive<FileId>) {
        let [first, last] = [stored.start(), stored.end()].map(|&id| logical(ReplicaFiles::named_by(id)).0);
        let family = self.volumes.get(first.volume).map(|volume| volume.with(|record| record.family)).ok();
        let relatives = self.volumes.families().into_iter().filter(|other| Some(other.1) == family);
        let volumes =
            relatives.map(|other| other.0).chain((first.volume == SYSTEM_VOLUME).then_some(SYSTEM_VOLUME));
        let (is_metadata, numbers) =
            (is_replica_volume(stored.start().volume), first.number.0..=last.number.0);
        let unmapped = &mut self.suspects.lock().unmapped;
        for volume in volumes.filter(|&volume| !is_scratch(volume)) {
            let is_known = |known: &Unmapped| {
                (known.volume, known.is_metadata, &known.numbers) == (volume, is_metadata, &numbers)
            };
            if !unmapped.iter().any(is_known) {
                unmapped.push_back(Unmapped { volume, is_metadata, numbers: numbers.clone(), block: 0 });
            }
        }
    }

    /// Whether files whose map was lost have yet to be gone through.
    pub(crate) fn has_unmapped(&self) -> bool {
        !self.suspects.lock().unmapped.is_empty()
    }

    /// Looks into one thing that a read or a scrub has found wrong, if there is any.
    pub(crate) fn repair_suspect(&self) -> Progress {
        let range = self.suspects.lock().ranges.pop_first();
        let outcome = if let Some(((file, start), end)) = range {
            self.volumes.file(file).and_then(|file| self.repair_with_sharers(&file, start..end))
        } else if let Some((stored, block)) = self.metadata.take_suspect() {
            self.repair_page(stored, block)
        } else {
            // It stays in the list meanwhile, so that a scrub does not end before it has been dealt with.
            let _one_at_a_time = self.mending.lock();
            let Some(mut files) = self.suspects.lock().unmapped.front().cloned() else {
                return Progress::Idle;
            };
            let outcome = self.repair_unmapped(&mut files);
            let unmapped = &mut self.suspects.lock().unmapped;
            unmapped.pop_front();
            if !files.numbers.is_empty() {
                unmapped.push_front(files);
            }
            outcome
        };
        if let Err(error) = outcome {
            tracing::debug!(%error, "could not repair a file");
        }
        Progress::Worked
    }

    /// Rewrites a page of metadata on the replicas where it is bad.
    fn repair_page(&self, stored: FileId, block: u64) -> Result<()> {
        let repaired = self.metadata.repair(&self.checkpointer.enter()?, stored, block)?;
        self.repaired_blocks.fetch_add(repaired, Relaxed);
        Ok(())
    }

    /// Mends a bad block of a physical file from the other devices, in every file that has it.
    pub(crate) fn mend(&self, stored: FileId, block: u64) -> Result<()> {
        let (id, slot) = logical(stored);
        if slot == METADATA_SLOT || id.number.0 == 0 {
            return self.repair_page(stored, block);
        }
        let file = self.volumes.file(id)?;
        let layout =
            file.state.read().record.as_ref().and_then(|record| Some(record.copy(slot)?.layout.clone()));
        // A block of a parity copy may be parity, which stands for the same block of each unit in its row.
        let blocks = match layout.filter(|layout| layout.parity > 0) {
            None => vec![block],
            Some(layout) => {
                let (unit, row) = (u64::from(layout.unit_blocks), block / layout.row_blocks());
                (0..layout.data_columns())
                    .map(|column| layout.column_start(row, column) + block % unit)
                    .collect()
            }
        };
        let blocks = blocks.into_iter().filter(|block| ALL_BLOCKS.contains(block));
        blocks.map(|block| self.repair_with_sharers(&file, block..block + 1)).fold(Ok(()), Result::and)
    }

    /// Returns what came of it in `file` itself.
    fn repair_with_sharers(&self, file: &OpenFile, blocks: Range<u64>) -> Result<()> {
        let outcome = self.repair_or_list(file, blocks.clone());
        for sharer in self.volumes.sharers(file, &blocks, |_| true)? {
            let other = self.volumes.file(sharer.file);
            let _ = other.and_then(|other| self.repair_or_list(&other, shifted(&blocks, sharer.shift)));
        }
        outcome.or_else(|error| if is_scratch(file.id.volume) { Ok(()) } else { Err(error) })
    }

    /// Goes through the next part of `files`, and moves them on whatever comes of that.
    fn repair_unmapped(&self, files: &mut Unmapped) -> Result<()> {
        let (first, last, block) =
            (*files.numbers.start(), *files.numbers.end(), std::mem::take(&mut files.block));
        let (id, rest) = (FileId::new(files.volume, FileNumber(first)), first + 1..=last);
        // Unless it finds where to go on, this is the end.
        files.numbers = last + 1..=last;
        let volume = (files.volume != SYSTEM_VOLUME).then(|| self.volumes.get(files.volume)).transpose()?;
        let index = volume.as_ref().map_or(self.volumes.meta_index(), |volume| &volume.index);
        if first == 0 {
            let pages = block..(block + STEP_BLOCKS).min(if files.is_metadata {
                index.size().length.into()
            } else {
                0
            });
            (files.numbers, files.block) = if pages.is_empty() { (rest, 0) } else { (0..=last, pages.end) };
            let repaired = pages.map(|page| self.repair_page(index.file, page)).fold(Ok(()), Result::and);
            let warning =
                |error: &Error| format!("an index is damaged, which `loris check --repair` mends: {error}");
            return repaired.inspect_err(|error| self.warnings.add(warning(error)));
        }
        let Some(&next) = index.numbers(id.number, 1)?.first().filter(|_| volume.is_some()) else {
            return Ok(());
        };
        if next != id.number {
            files.numbers = next.0..=last;
            return Ok(());
        }
        files.numbers = rest;
        let file = self.volumes.file(id)?;
        let is_directory = file.state.read().record()?.file_type == FileType::Metadata;
        let mut spans =
            index.walk(id.number, block..ALL_BLOCKS.end).filter(|_| is_directory == files.is_metadata);
        let Some(span) = spans.find(|span| span.as_ref().map_or(true, |span| span.holding.is_data())) else {
            return Ok(());
        };
        let blocks =
            span.map(|span| span.blocks.start..span.blocks.end.min(span.blocks.start + STEP_BLOCKS))?;
        (files.numbers, files.block) = (first..=last, blocks.end);
        if !is_directory {
            return self.repair_or_list(&file, blocks);
        }
        let repaired =
            blocks.map(|page| self.repair_page(physical(id, METADATA_SLOT), page)).fold(Ok(()), Result::and);
        repaired.inspect_err(|error| {
            if matches!(error, Error::Damaged { .. } | Error::Lost { .. } | Error::Io { .. }) {
                self.catalog.note_damage(id);
            }
        })
    }
}
