//! Finding and reading a file in a view of its volume.

use std::ops::{ControlFlow, Range};

use loris_interface::{BLOCK_BYTES, Error, FileId, FileNumber, Result};

use crate::BLOCK;
use crate::items::{Extent, Inode, Key};
use crate::tree::View;

/// What a block of a file is called in errors.
pub(super) const DATA_WHAT: &str = "a block of a file";

/// The blocks that a range of bytes touches.
pub(super) fn touched(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
}

impl View<'_> {
    pub(super) fn inode(&self, file: FileId) -> Result<Inode> {
        self.get(Key::inode(file.number), Inode::decode)?.ok_or(Error::NoFile(file))
    }

    /// Hands `visit` the parts of a file's extents that lie within `blocks`, in order.
    pub(super) fn extents(
        &self,
        file: FileNumber,
        mut blocks: Range<u64>,
        mut visit: impl FnMut(Extent<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        if blocks.is_empty() {
            return Ok(());
        }
        self.scan(Key::extent(file, blocks.start).onwards(), |key, value| {
            let Some(extent) = Extent::decode(key, value) else { return ControlFlow::Continue(()) };
            let part = extent.clip(&blocks);
            if part.blocks() > 0 {
                blocks.start = part.end();
                visit(part)?;
            }
            if extent.end() >= blocks.end { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })
    }

    /// The same, joined into the longest runs.
    pub(super) fn runs(&self, file: FileNumber, blocks: Range<u64>) -> Result<Vec<Extent<'static>>> {
        let mut runs = Vec::new();
        self.extents(file, blocks, |extent| {
            extent.join(&mut runs);
            ControlFlow::Continue(())
        })?;
        Ok(runs)
    }

    /// How many of `blocks` are in extents.
    pub(super) fn count_mapped(&self, file: FileNumber, inode: &Inode, blocks: &Range<u64>) -> Result<u64> {
        let blocks = blocks.start..blocks.end.min(inode.end_block());
        if inode.extent_blocks == 0 || blocks == (0..inode.end_block()) {
            return Ok(inode.extent_blocks);
        }
        let mut count = 0;
        self.extents(file, blocks, |extent| {
            count += extent.blocks();
            ControlFlow::Continue(())
        })?;
        Ok(count)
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
        let end = inode.end_block().min(first + (buffer.len() / BLOCK) as u64);
        let blocks = if inode.extent_blocks == 0 { 0..0 } else { first + u64::from(inline.is_some())..end };
        let runs = self.runs(file, blocks)?;
        for run in &runs {
            if run.flags != 0 {
                return Err(self.nodes.disk.unknown_flags(run.flags, run.places.first));
            }
            let start = (run.start - first) as usize * BLOCK;
            buffer[filled..start].fill(0);
            filled = start + run.checksums.len() * BLOCK;
            let target = &mut buffer[start..filled];
            self.nodes.disk.read_verified(DATA_WHAT, run.places, &run.checksums, target, self.sight)?;
        }
        buffer[filled..].fill(0);
        Ok(inline.is_some() || !runs.is_empty())
    }

    pub(super) fn read(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let inode = self.inode(file)?;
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
        let inode = self.inode(file)?;
        let range = range.start..range.end.min(inode.size);
        if range.is_empty() {
            return Ok(None);
        }
        let blocks = touched(&range);
        let mut found = (blocks.start == 0 && inode.inline.is_some()).then_some(0..1);
        self.extents(file.number, blocks, |extent| {
            match &mut found {
                Some(run) if run.end != extent.start => return ControlFlow::Break(()),
                Some(run) => run.end = extent.end(),
                None => found = Some(extent.start..extent.end()),
            }
            ControlFlow::Continue(())
        })?;
        Ok(found.map(|run| range.start.max(run.start * BLOCK_BYTES)..range.end.min(run.end * BLOCK_BYTES)))
    }
}
