//! Listing and probing physical files, on devices that may not answer.

use std::ops::Range;

use loris_btree::Gap;
use loris_interface::{FileId, FileNumber, FileType, Module, Result, VolumeId};

use crate::index::ranges::{blocks_of, bytes_of};
use crate::volumes::after;

const BATCH: usize = 256;

/// Nothing is given up until this many attempts have failed, since a fault may pass.
pub(super) fn persist<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    attempt().or_else(|_| attempt()).or_else(|_| attempt())
}

/// The files of one physical volume from `start` on, as far as they can be listed.
pub(super) fn files_from(module: &dyn Module, start: FileId) -> impl Iterator<Item = (FileId, FileType)> {
    let mut next = Some(start);
    let batches = std::iter::from_fn(move || {
        let from = next?;
        // A longer list may reach into damage that has nothing to do with its first file.
        let files = persist(|| module.list(from, BATCH)).or_else(|_| module.list(from, 1)).ok()?;
        next = files.last().map(|&(last, _)| after(last));
        Some(files)
    });
    batches.flatten().take_while(move |(file, _)| file.volume == start.volume)
}

/// The same from the start of the volume.
pub(super) fn files_in(module: &dyn Module, volume: VolumeId) -> impl Iterator<Item = (FileId, FileType)> {
    files_from(module, FileId::new(volume, FileNumber(0)))
}

/// The runs of `blocks` that a physical file holds, up to the first that cannot be told.
pub(super) fn held(
    module: &dyn Module,
    file: FileId,
    mut blocks: Range<u64>,
) -> impl Iterator<Item = Range<u64>> {
    std::iter::from_fn(move || {
        let run = persist(|| module.next_data(file, bytes_of(&blocks))).ok()??;
        let run = Some(blocks_of(&run)).filter(|run| run.end > blocks.start)?;
        blocks.start = run.end;
        Some(run)
    })
}

/// The numbers that may have lost entries in a gap of an index.
pub(super) fn numbers_in(gap: &Gap) -> std::ops::RangeInclusive<FileNumber> {
    let number = |key: &[u8]| {
        FileNumber((0..5).fold(0, |number, at| number << 8 | u64::from(key.get(at).copied().unwrap_or(0))))
    };
    number(&gap.start)..=gap.end.as_deref().map_or(FileNumber::MAX, number)
}

/// Whether the device has lost a physical file's inode, or a part of its map within `blocks`.
pub(super) fn is_unmapped(module: &dyn Module, file: FileId, blocks: &Range<u64>) -> bool {
    let end = held(module, file, blocks.clone()).last().map_or(blocks.start, |run| run.end);
    let rest = || module.next_data(file, bytes_of(&(end..blocks.end)));
    persist(|| module.stat(file)).is_err() || (end < blocks.end && persist(rest).is_err())
}
