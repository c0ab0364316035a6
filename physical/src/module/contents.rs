//! Writing, punching, truncating and cloning the contents of files.

use std::borrow::Cow;
use std::ops::Range;

use loris_interface::{BLOCK_BYTES, Error, FILE_BYTES_MAX, FileId, FileType, Generation, Result};
use smallvec::SmallVec;

use super::Physical;
use super::lookup::touched;
use super::replace::{Replacement, Size, Survey};
use crate::BLOCK;
use crate::checksum::block_checksums;
use crate::items::{Extent, FILE_BLOCKS_MAX, INLINE_BYTES_MAX};
use crate::space::{Claim, Runs};
use crate::tree::View;

/// Each part of a long write is sent off before the next is hashed.
const PART_BYTES: usize = 1 << 20;

/// Whole blocks of new data, each stretch with its first block in the file.
type Pieces<'a> = SmallVec<[(u64, Cow<'a, [u8]>); 3]>;

fn check_size(size: u64) -> Result<()> {
    if size > FILE_BYTES_MAX {
        return Err(Error::TooLarge { what: "the file's size", limit: FILE_BYTES_MAX });
    }
    Ok(())
}

/// The blocks at the ends of `bytes` that it covers only in part, each with that part.
fn ragged_ends(bytes: &Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    let blocks = touched(bytes);
    let ends = [blocks.start, blocks.end - 1].into_iter().take((blocks.end - blocks.start).min(2) as usize);
    let position = |byte: u64, block: u64| byte.saturating_sub(block * BLOCK_BYTES).min(BLOCK_BYTES) as usize;
    ends.map(move |block| (block, position(bytes.start, block)..position(bytes.end, block)))
        .filter(|(_, part)| part.len() < BLOCK)
}

/// A first block without its trailing zeros, if that is short enough for an inode.
fn inline_form(block: &[u8]) -> Option<&[u8]> {
    let (head, tail) = block.split_at(INLINE_BYTES_MAX);
    if tail != [0; BLOCK - INLINE_BYTES_MAX] {
        return None;
    }
    let words = head.as_chunks::<16>().0.iter().rposition(|word| *word != [0; 16]).map_or(0, |last| last + 1);
    Some(&head[..head[..words * 16].iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)])
}

/// The blocks at the ends of `bytes` that hold data, with their part of `bytes` zeroed.
fn zeroed_ends(
    view: &View<'_>,
    file: FileId,
    survey: &Survey,
    bytes: &Range<u64>,
) -> Result<Pieces<'static>> {
    let mut pieces = Pieces::new();
    for (block, part) in ragged_ends(bytes) {
        let mut data = vec![0; BLOCK];
        if view.read_blocks(file.number, &survey.inode, block, &mut data)? {
            data[part].fill(0);
            pieces.push((block, data.into()));
        }
    }
    Ok(pieces)
}

impl Physical {
    pub(super) fn write_file(&self, file: FileId, offset: u64, data: &[u8]) -> Result<()> {
        let bytes = offset..offset.saturating_add(data.len() as u64);
        check_size(bytes.end)?;
        if data.is_empty() {
            return self.observe_file(file, |view| view.inode_or_assumed(file).map(drop));
        }
        let generation = self.gate.read();
        let (survey, mut pieces) = self.observe_file(file, |view| {
            let (survey, mut pieces) = (Survey::new(view, file, touched(&bytes))?, Pieces::new());
            for (block, part) in ragged_ends(&bytes) {
                let mut merged = vec![0; BLOCK];
                view.read_blocks(file.number, &survey.inode, block, &mut merged)?;
                let from = (block * BLOCK_BYTES).saturating_sub(offset) as usize;
                merged[part.clone()].copy_from_slice(&data[from..from + part.len()]);
                pieces.push((block, merged.into()));
            }
            Ok((survey, pieces))
        })?;
        let whole = offset.next_multiple_of(BLOCK_BYTES)..bytes.end / BLOCK_BYTES * BLOCK_BYTES;
        if !whole.is_empty() {
            let middle = &data[(whole.start - offset) as usize..(whole.end - offset) as usize];
            pieces.insert(usize::from(whole.start != offset), (whole.start / BLOCK_BYTES, middle.into()));
        }
        let claim = survey.inode.file_type.into();
        self.store(file, survey, &pieces, Size::AtLeast(bytes.end), claim, *generation)
    }

    pub(super) fn punch_file(&self, file: FileId, range: Range<u64>) -> Result<()> {
        let bytes = range.start..range.end.min(FILE_BYTES_MAX);
        if bytes.is_empty() {
            return self.observe_file(file, |view| view.inode_or_assumed(file).map(drop));
        }
        let generation = self.gate.read();
        let (survey, pieces) = self.observe_file(file, |view| {
            let survey = Survey::new(view, file, touched(&bytes))?;
            let pieces = zeroed_ends(view, file, &survey, &bytes)?;
            Ok((survey, pieces))
        })?;
        if !survey.is_occupied() && (bytes.start >= BLOCK_BYTES || survey.inode.inline.is_none()) {
            return Ok(());
        }
        self.store(file, survey, &pieces, Size::AtLeast(0), Claim::Removal, *generation)
    }

    pub(super) fn truncate_file(&self, file: FileId, size: u64) -> Result<()> {
        check_size(size)?;
        let generation = self.gate.read();
        let (survey, pieces) = self.observe_file(file, |view| {
            let (inode, kept) = (view.inode_or_assumed(file)?, touched(&(0..size)));
            if size >= inode.size {
                return Ok((Survey::new(view, file, kept.end..kept.end)?, Pieces::new()));
            } else if view.first_lost(file.number, &inode, size / BLOCK_BYTES..kept.end)?.is_some() {
                return Ok((Survey::new(view, file, kept.end..FILE_BLOCKS_MAX)?, Pieces::new()));
            }
            let survey = Survey::new(view, file, size / BLOCK_BYTES..FILE_BLOCKS_MAX)?;
            let pieces = zeroed_ends(view, file, &survey, &(size..FILE_BYTES_MAX))?;
            Ok((survey, pieces))
        })?;
        if size == survey.inode.size {
            return Ok(());
        }
        let claim = if size < survey.inode.size { Claim::Removal } else { Claim::Metadata };
        self.store(file, survey, &pieces, Size::Exactly(size), claim, *generation)
    }

    /// Makes the surveyed blocks `pieces`, with holes between them: all of it, or none.
    fn store(
        &self,
        file: FileId,
        survey: Survey,
        pieces: &Pieces<'_>,
        size: Size,
        claim: Claim,
        generation: Generation,
    ) -> Result<()> {
        let inline = match &pieces[..] {
            [(0, block)] if block.len() == BLOCK => inline_form(block),
            _ => None,
        };
        let mut new = Replacement { extents: &[], inline, size, claim, generation };
        if inline.is_some() || pieces.is_empty() {
            return self.edit(|editor, forest| forest.replace(editor, file, survey, &new));
        }
        let blocks = pieces.iter().map(|(_, data)| (data.len() / BLOCK) as u64).sum::<u64>();
        let twinned = survey.inode.file_type == FileType::Metadata;
        let runs = self.with_space(|space| {
            space.load_vital_pages()?;
            space.admit(claim, (blocks << u32::from(twinned)) + blocks / 112)?;
            space.allocate(blocks, twinned)
        })?;
        let extents = self.write_pieces(pieces, runs, generation)?;
        // Having been admitted, it is not turned back for the few nodes that map it.
        new = Replacement { extents: &extents, claim: Claim::Removal, ..new };
        self.edit(|editor, forest| forest.replace(editor, file, survey, &new))
    }

    /// Hashes `pieces` and writes them to `runs`, which are as long.
    fn write_pieces(
        &self,
        pieces: &[(u64, Cow<'_, [u8]>)],
        runs: Runs,
        generation: Generation,
    ) -> Result<Vec<Extent<'static>>> {
        let mut extents: Vec<Extent<'static>> = Vec::new();
        let mut runs = runs.into_iter();
        let mut run = runs.next();
        for (first, data) in pieces {
            let (mut start, mut data) = (*first, &data[..]);
            while let Some((places, left)) = run.filter(|_| !data.is_empty()) {
                let part;
                (part, data) = data.split_at(data.len().min(PART_BYTES).min(left as usize * BLOCK));
                let mut checksums = Vec::with_capacity(part.len() / BLOCK);
                block_checksums(part, |_, checksum| checksums.push(checksum));
                self.disk.write_places(places, part)?;
                let mut extent = Extent { start, places, flags: 0, stamp: None, checksums: checksums.into() };
                extent.set_stamp(generation);
                let blocks = extent.blocks();
                start += blocks;
                run = if blocks < left { Some((places.skip(blocks), left - blocks)) } else { runs.next() };
                if extents.is_empty() { extents.push(extent) } else { extent.join(&mut extents) }
            }
        }
        Ok(extents)
    }

    pub(super) fn clone_file(
        &self,
        source: FileId,
        range: Range<u64>,
        target: FileId,
        offset: u64,
    ) -> Result<()> {
        let generation = self.gate.read();
        let from = self.observe_file(source, |view| view.inode(source))?;
        let to = self.observe_file(target, |view| view.inode_or_assumed(target))?;
        let end = offset.saturating_add(range.end.saturating_sub(range.start));
        let aligned = |position: u64| position.is_multiple_of(BLOCK_BYTES);
        if source == target || from.file_type != to.file_type {
            return Err(Error::Invalid("a clone needs two different files of one type"));
        }
        let ends_well = aligned(range.end) || (range.end == from.size && end >= to.size);
        if !(aligned(range.start) && aligned(offset) && ends_well && range.end <= from.size) {
            return Err(Error::Invalid("a clone needs whole blocks that lie within its source"));
        }
        check_size(end)?;
        if range.is_empty() {
            return Ok(());
        }
        let (blocks, first) = (touched(&range), offset / BLOCK_BYTES);
        let survey = self.observe_file(target, |view| Survey::new(view, target, touched(&(offset..end))))?;
        self.observe_file(source, |view| view.first_lost(source.number, &from, blocks.clone()))?;
        self.edit(|editor, forest| {
            // Only now is the source safe from changes that would free its blocks.
            let view = forest.view(editor.nodes, Some(source.volume))?;
            let from = view.inode(source)?;
            let mut extents = view.runs(source.number, &from, blocks.clone())?;
            let mut inline = from.inline.filter(|_| blocks.start == 0);
            drop(view);
            for extent in &mut extents {
                extent.start = extent.start - blocks.start + first;
                extent.set_stamp(*generation);
            }
            let (claim, size, generation) = (to.file_type.into(), Size::AtLeast(end), *generation);
            let mut copied = Vec::new();
            if let Some(mut block) = inline.take_if(|_| first != 0) {
                block.resize(BLOCK, 0);
                editor.space.admit(claim, 2)?;
                let runs = editor.space.allocate(1, to.file_type == FileType::Metadata)?;
                copied = self.write_pieces(&[(first, block.into())], runs, generation)?;
            }
            // Counted first, because the target may hold these very blocks and let go of them.
            extents.iter().for_each(|extent| editor.space.share(extent.places, extent.blocks()));
            extents.splice(..0, copied);
            let new = Replacement { extents: &extents, inline: inline.as_deref(), size, claim, generation };
            forest.replace(editor, target, survey, &new)
        })
    }
}
