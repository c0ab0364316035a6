//! Finding and reading a file in a view of its volume.

use std::ops::{ControlFlow, Range};

use loris_interface::{BLOCK_BYTES, Error, FileId, FileNumber, Result};

use super::gaps::REACH_BLOCKS;
use crate::BLOCK;
use crate::checksum::Checksum;
use crate::disk::Places;
use crate::disk::Sight;
use crate::items::{Extent, Inode, Key};
use crate::tree::{Content, Lookup, Node, View};

/// What a block of a file is called in errors.
pub(super) const DATA_WHAT: &str = "a block of a file";

/// The blocks that a range of bytes touches.
pub(super) fn touched(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
}

/// Every block of data that a leaf maps: where it lies with its checksum, and its file with its offset there.
pub(super) fn mapped_blocks(leaf: &Node) -> impl Iterator<Item = ((Places, Checksum), (FileNumber, u64))> {
    let extents =
        leaf.items().filter_map(|(key, value)| Some((FileNumber(key.owner()), Extent::decode(key, value)?)));
    extents.flat_map(|(file, extent)| {
        (0..extent.blocks()).map(move |skip| {
            (
                (extent.places.skip(skip), extent.checksums[skip as usize]),
                (file, (extent.start + skip) * BLOCK_BYTES),
            )
        })
    })
}

/// The first block of a file at which its map is lost.
pub(super) struct LostBlock {
    pub(super) block: u64,
    pub(super) error: Error,
}

impl View<'_> {
    /// The inode of a file, or one that stands in for it if it is lost.
    pub(super) fn inode_or_assumed(&self, file: FileId) -> Result<Inode> {
        match self.lookup(Key::inode(file.number), Inode::decode)? {
            Lookup::Found(inode) => Ok(inode),
            Lookup::Absent => Err(Error::NoFile(file)),
            Lookup::Lost(block) => self.assume_inode(file, block),
        }
    }

    pub(super) fn inode(&self, file: FileId) -> Result<Inode> {
        let inode = self.inode_or_assumed(file)?;
        inode.lost_at.map_or(Ok(inode), |block| Err(self.nodes.lost(block)))
    }

    /// Hands `visit` the parts of a file's extents that lie within `blocks`, in order, until it breaks
    /// or a lost block comes, which is returned.
    pub(super) fn extents(
        &self,
        file: FileNumber,
        inode: &Inode,
        blocks: Range<u64>,
        mut visit: impl FnMut(Extent<'_>) -> ControlFlow<()>,
    ) -> Result<Option<LostBlock>> {
        let mut blocks = blocks.start.max(inode.inline.is_some().into())..blocks.end.min(inode.end_block());
        if blocks.is_empty() || inode.has_no_extents() {
            return Ok(None);
        }
        // The first block that is lost unless the next extent maps it, and where its node lay.
        let mut lost = inode.lost_at.filter(|_| blocks.start == 0).map(|node| (0, node));
        let keys = Key::extent(file, blocks.start)..=Key::extent(file, blocks.end - 1 + REACH_BLOCKS);
        self.walk(keys, |content| {
            let extent = match content {
                Content::Item(key, value) => Extent::decode(key, value),
                Content::Gap(gap) => {
                    let block = gap.reach().max(Key::extent(file, blocks.start)).index();
                    lost = lost.or((block < blocks.end).then_some((block, gap.block)));
                    None
                }
            };
            let Some(extent) = extent else { return ControlFlow::Continue(()) };
            if lost.is_some_and(|(block, _)| block < extent.start) {
                return ControlFlow::Break(());
            }
            lost = None;
            let part = extent.clip(&blocks);
            if part.blocks() > 0 {
                blocks.start = part.end();
                visit(part)?;
            }
            if extent.end() >= blocks.end { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        Ok(lost.map(|(block, node)| LostBlock { block, error: self.nodes.lost(node) }))
    }

    /// The same, joined into the longest runs. A lost block is an error.
    pub(super) fn runs(
        &self,
        file: FileNumber,
        inode: &Inode,
        blocks: Range<u64>,
    ) -> Result<Vec<Extent<'static>>> {
        let mut runs = Vec::new();
        let lost = self.extents(file, inode, blocks, |extent| {
            extent.join(&mut runs);
            ControlFlow::Continue(())
        })?;
        lost.map_or(Ok(runs), |lost| Err(lost.error))
    }

    /// The first of `blocks` that is lost.
    pub(super) fn first_lost(
        &self,
        file: FileNumber,
        inode: &Inode,
        blocks: Range<u64>,
    ) -> Result<Option<LostBlock>> {
        self.extents(file, inode, blocks, |_| ControlFlow::Continue(()))
    }

    /// Fills `buffer` with whole blocks from `first` on, and says whether any of them is data.
    pub(super) fn read_blocks(
        &self,
        file: FileNumber,
        inode: &Inode,
        first: u64,
        buffer: &mut [u8],
    ) -> Result<bool> {
        let inline = inode.inline.as_ref().filter(|_| first == 0);
        let mut filled = inline.map_or(0, Vec::len);
        buffer[..filled].copy_from_slice(inline.map_or(&[], |inline| inline));
        let runs = self.runs(file, inode, first..first + (buffer.len() / BLOCK) as u64)?;
        for run in &runs {
            if run.flags != 0 {
                return Err(self.nodes.disk.unknown_flags(run.flags, run.places.first));
            }
            let start = (run.start - first) as usize * BLOCK;
            buffer[filled..start].fill(0);
            filled = start + run.checksums.len() * BLOCK;
            let target = &mut buffer[start..filled];
            if run.places.twin.is_some() && self.sight == Sight::Certain {
                // The layers above give up what a damaged page of metadata held.
                self.nodes.disk.read_insistently(DATA_WHAT, run.places, &run.checksums, target)?;
            } else {
                self.nodes.disk.read_verified(DATA_WHAT, run.places, &run.checksums, target, self.sight)?;
            }
        }
        buffer[filled..].fill(0);
        Ok(inline.is_some() || !runs.is_empty())
    }

    pub(super) fn read(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let inode = self.inode_or_assumed(file)?;
        let count = inode.size.saturating_sub(offset).min(buffer.len() as u64) as usize;
        if count == 0 {
            return Ok(0);
        }
        let (first, skip) = (offset / BLOCK_BYTES, (offset % BLOCK_BYTES) as usize);
        if skip == 0 && count.is_multiple_of(BLOCK) {
            self.read_blocks(file.number, &inode, first, &mut buffer[..count])?;
        } else {
            let mut whole = vec![0; (skip + count).next_multiple_of(BLOCK)];
            self.read_blocks(file.number, &inode, first, &mut whole)?;
            buffer[..count].copy_from_slice(&whole[skip..skip + count]);
        }
        Ok(count)
    }

    pub(super) fn next_data(&self, file: FileId, range: Range<u64>) -> Result<Option<Range<u64>>> {
        let inode = self.inode_or_assumed(file)?;
        let range = range.start..range.end.min(inode.size);
        if range.is_empty() {
            return Ok(None);
        }
        let blocks = touched(&range);
        let mut found = (blocks.start == 0 && inode.inline.is_some()).then_some(0..1);
        let lost = self.extents(file.number, &inode, blocks, |extent| {
            match &mut found {
                Some(run) if run.end != extent.start => return ControlFlow::Break(()),
                Some(run) => run.end = extent.end(),
                None => found = Some(extent.start..extent.end()),
            }
            ControlFlow::Continue(())
        })?;
        // A run ends at a hole, so one that a lost block follows has no known end.
        if let Some(lost) = lost.filter(|lost| found.as_ref().is_none_or(|run| run.end == lost.block)) {
            return Err(lost.error);
        }
        Ok(found.map(|run| range.start.max(run.start * BLOCK_BYTES)..range.end.min(run.end * BLOCK_BYTES)))
    }
}
