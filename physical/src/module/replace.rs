//! The one edit behind every change to a file's contents: new extents for a range of its blocks.

use std::ops::Range;

use loris_interface::{FileId, FileNumber, Generation, Result};

use super::forest::Forest;
use super::gaps::REACH_BLOCKS;
use crate::items::{EXTENT_BLOCKS_MAX, Extent, FILE_BLOCKS_MAX, Inode, Item, Key};
use crate::space::Claim;
use crate::tree::{Child, Content, Editor, Gap, Lookup, Splice, View};

#[derive(Clone, Copy)]
pub(super) enum Size {
    AtLeast(u64),
    Exactly(u64),
}

/// What a look at the file found, without a lock. That look also brings in the nodes that the edit
/// will need, so that no lock is held while they are read.
pub(super) struct Survey {
    pub(super) inode: Inode,
    blocks: Range<u64>,
    /// How many of `blocks` are in extents that are not lost.
    mapped_blocks: u64,
    /// The inode is lost, or a part of the map that the edit touches.
    pub(super) meets_gap: bool,
}

impl Survey {
    pub(super) fn new(view: &View<'_>, file: FileId, blocks: Range<u64>) -> Result<Self> {
        let (inode, number) = (view.inode_or_assumed(file)?, file.number);
        let within = blocks.start..blocks.end.min(inode.end_block());
        let (mut mapped_blocks, mut meets_gap) = (0, inode.lost_at.is_some());
        if inode.is_counted && within == (0..inode.end_block()) {
            mapped_blocks = inode.extent_blocks;
        } else if !within.is_empty() && !inode.has_no_extents() {
            let keys = Key::extent(number, within.start)..=Key::extent(number, within.end - 1 + REACH_BLOCKS);
            view.find(keys, |content| {
                let Content::Item(key, value) = content else {
                    meets_gap = true;
                    return None;
                };
                let extent = Extent::decode(key, value)?;
                mapped_blocks += extent.clip(&within).blocks();
                (extent.end() >= within.end).then_some(())
            })?;
        }
        if blocks.end >= inode.end_block() || inode.has_no_extents() {
            meets_gap |= view.has_gap(Key::extent(number, unmapped_from(&inode)).onwards())?;
        }
        if !inode.has_no_extents() && mapped_blocks == 0 {
            view.fetch(Key::extent(number, blocks.start.saturating_sub(1)))?;
        }
        Ok(Self { inode, blocks, mapped_blocks, meets_gap })
    }

    /// Whether the tree has anything for its blocks, apart from inline data.
    pub(super) fn is_occupied(&self) -> bool {
        !self.blocks.is_empty() && (self.mapped_blocks > 0 || self.meets_gap)
    }
}

/// The block from which the inode alone shows that no extent follows.
fn unmapped_from(inode: &Inode) -> u64 {
    if inode.has_no_extents() { 0 } else { inode.end_block() }
}

/// What the surveyed blocks become. Whatever it does not cover becomes a hole.
pub(super) struct Replacement<'a> {
    /// In order. Their blocks are counted already.
    pub(super) extents: &'a [Extent<'static>],
    pub(super) inline: Option<&'a [u8]>,
    pub(super) size: Size,
    pub(super) claim: Claim,
    pub(super) generation: Generation,
}

impl Forest {
    /// After an error the file is as it was, and the new extents have been let go.
    pub(super) fn replace(
        &mut self,
        editor: &mut Editor<'_>,
        file: FileId,
        survey: Survey,
        new: &Replacement<'_>,
    ) -> Result<()> {
        self.try_replace(editor, file, survey, new).inspect_err(|_| {
            new.extents.iter().for_each(|extent| editor.space.unshare(extent.places, extent.blocks()));
        })
    }

    fn try_replace(
        &mut self,
        editor: &mut Editor<'_>,
        file: FileId,
        mut survey: Survey,
        new: &Replacement<'_>,
    ) -> Result<()> {
        let view = self.view(editor.nodes, Some(file.volume))?;
        if view.inode_or_assumed(file)? != survey.inode {
            survey = Survey::new(&view, file, survey.blocks)?;
        }
        drop(view);
        let is_occupied = survey.is_occupied();
        let (Survey { mut inode, blocks, mapped_blocks, meets_gap }, number) = (survey, file.number);
        let mut items: Vec<Item> = new.extents.iter().flat_map(|extent| extent.items(number)).collect();
        let root = self.root_mut(editor, file.volume, new.claim, Splice::blocks_for(&items))?;

        if meets_gap {
            prepare_gaps(editor, root, number, &inode, &blocks)?;
        }
        if is_occupied {
            cut(editor, root, number, blocks.start)?;
            cut(editor, root, number, blocks.end)?;
        }
        let mut kept = None;
        if let Some(first) = new.extents.first()
            && let Some(mut joined) = predecessor(editor, root, number, blocks.start, first)?
        {
            kept = Some(Key::extent(number, blocks.start - 1));
            joined.checksums.to_mut().extend_from_slice(&first.checksums);
            items.splice(..first.blocks().div_ceil(EXTENT_BLOCKS_MAX) as usize, joined.items(number));
        }
        let keys = (is_occupied || !items.is_empty())
            .then(|| kept.unwrap_or(Key::extent(number, blocks.start))..=Key::extent(number, blocks.end - 1));
        if let Some(keys) = &keys {
            editor.shadow(root, keys)?;
        }

        let added: u64 = new.extents.iter().map(Extent::blocks).sum();
        if inode.has_no_extents() || (blocks.start == 0 && blocks.end >= inode.end_block()) {
            (inode.extent_blocks, inode.is_counted) = (added, true);
        } else {
            inode.extent_blocks =
                (inode.extent_blocks.saturating_sub(mapped_blocks) + added).min(FILE_BLOCKS_MAX);
            inode.is_counted &= !meets_gap;
        }
        inode.changed_in = new.generation;
        if inode.lost_at.is_some()
            || new.inline.is_some()
            || new.extents.iter().any(|extent| extent.stamp.is_none())
        {
            inode.unstamped_in = new.generation;
        }
        inode.size = match new.size {
            Size::AtLeast(size) => size.max(inode.size),
            Size::Exactly(size) => size,
        };
        if blocks.contains(&0) {
            inode.inline = new.inline.map(<[u8]>::to_vec);
        }
        editor.splice(root, &Splice::new(Key::inode(number).alone(), &[inode.item(number)]))?;
        let Some(keys) = keys else { return Ok(()) };
        // Its paths are shadowed, so this cannot fail and leave the inode ahead of the extents.
        editor
            .splice(root, &Splice { kept, ..Splice::new(keys, &items) })
            .map_err(|error| editor.nodes.disk.fail(error))
    }
}

/// Readies a file for an edit of `blocks` that meets a gap. It reads as before.
fn prepare_gaps(
    editor: &mut Editor<'_>,
    root: &mut Child,
    file: FileNumber,
    inode: &Inode,
    blocks: &Range<u64>,
) -> Result<()> {
    if let Some(block) = inode.lost_at {
        editor.lose_first_block(root, file, block)?;
    }
    // A truncation leaves a lost last block as it is, so that must not be read again.
    editor.shadow(root, &Key::extent(file, blocks.start.saturating_sub(1)).alone())?;
    // Nothing was lost where the inode allows no extent, and what the file gains there is a hole.
    let end = unmapped_from(inode);
    cut(editor, root, file, end)?;
    editor.splice(root, &Splice::new(Key::extent(file, end).onwards(), &[]))
}

/// Makes sure that no extent, lost or not, spans the start of `block`. The file reads as before.
fn cut(editor: &mut Editor<'_>, root: &mut Child, file: FileNumber, block: u64) -> Result<()> {
    enum Next {
        Extent(Key, Vec<Item>),
        Gap(Gap),
    }
    let Some(before) = block.checked_sub(1).map(|before| Key::extent(file, before)) else { return Ok(()) };
    loop {
        let next =
            editor.view(root).find(before..=Key::extent(file, block + REACH_BLOCKS - 1), |content| {
                match content {
                    Content::Gap(gap) => {
                        (gap.first >= before && gap.reach() < gap.first).then_some(Next::Gap(gap))
                    }
                    Content::Item(key, value) => {
                        let extent = Extent::decode(key, value).filter(|_| key > before)?;
                        let halves = [0..block, block..u64::MAX].map(|blocks| extent.clip(&blocks));
                        let spanning = halves.iter().filter(|_| extent.start < block);
                        Some(Next::Extent(key, spanning.flat_map(|half| half.items(file)).collect()))
                    }
                }
            })?;
        match next {
            Some(Next::Gap(gap)) => {
                editor.fix_reach(root, gap)?;
            }
            Some(Next::Extent(key, items)) if !items.is_empty() => {
                return editor.splice(root, &Splice { kept: Some(key), ..Splice::new(before..=key, &items) });
            }
            _ => return Ok(()),
        }
    }
}

/// The extent that ends just before `block`, if `next` goes on from it, is as old, and finds room in it.
fn predecessor(
    editor: &Editor<'_>,
    root: &Child,
    file: FileNumber,
    block: u64,
    next: &Extent<'_>,
) -> Result<Option<Extent<'static>>> {
    let Some(key) = block.checked_sub(1).map(|last| Key::extent(file, last)) else { return Ok(None) };
    let grows = |extent: &Extent<'_>| {
        extent.blocks() < EXTENT_BLOCKS_MAX && extent.is_continued_by(next) && extent.stamp == next.stamp
    };
    let decode = |value: &[u8]| Ok(Extent::decode(key, value).filter(grows).map(|extent| extent.owned()));
    Ok(if let Lookup::Found(extent) = editor.view(root).lookup(key, decode)? { extent } else { None })
}
