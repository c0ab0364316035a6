//! The one edit behind every change to a file's contents: new extents for a range of its blocks.

use std::ops::Range;

use loris_interface::{FileId, FileNumber, Generation, Result};

use super::forest::Forest;
use crate::disk::Sight;
use crate::items::{EXTENT_BLOCKS_MAX, Extent, Inode, Item, Key};
use crate::space::Claim;
use crate::tree::{Child, Editor, Splice, View};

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
    /// How many of `blocks` are in extents.
    pub(super) mapped_blocks: u64,
}

impl Survey {
    pub(super) fn new(view: &View<'_>, file: FileId, blocks: Range<u64>) -> Result<Self> {
        let inode = view.inode(file)?;
        let mapped_blocks = view.count_mapped(file.number, &inode, &blocks)?;
        if inode.extent_blocks > 0 && mapped_blocks == 0 {
            view.get(Key::extent(file.number, blocks.start.saturating_sub(1)), |_| Ok(()))?;
        }
        Ok(Self { inode, blocks, mapped_blocks })
    }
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
        if view.inode(file)? != survey.inode {
            survey = Survey::new(&view, file, survey.blocks)?;
        }
        drop(view);
        let (Survey { mut inode, blocks, mapped_blocks }, number) = (survey, file.number);
        let mut items: Vec<Item> = new.extents.iter().flat_map(|extent| extent.items(number)).collect();
        let root = self.root_mut(editor, file.volume, new.claim, Splice::blocks_for(&items))?;

        if mapped_blocks > 0 {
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
        let keys = (mapped_blocks > 0 || !items.is_empty())
            .then(|| kept.unwrap_or(Key::extent(number, blocks.start))..=Key::extent(number, blocks.end - 1));
        if let Some(keys) = &keys {
            editor.shadow(root, keys)?;
        }

        let added: u64 = new.extents.iter().map(Extent::blocks).sum();
        inode.extent_blocks = inode.extent_blocks.saturating_sub(mapped_blocks) + added;
        inode.changed_in = new.generation;
        if new.inline.is_some() || new.extents.iter().any(|extent| extent.stamp.is_none()) {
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
            .splice(root, &Splice { keys, items: &items, kept })
            .map_err(|error| editor.nodes.disk.fail(error))
    }
}

fn view<'a>(editor: &Editor<'a>, root: &Child) -> View<'a> {
    View { nodes: editor.nodes, root: root.clone(), sight: Sight::Certain }
}

/// Splits the extent that spans the start of `block`, if one does. The file reads as before.
fn cut(editor: &mut Editor<'_>, root: &mut Child, file: FileNumber, block: u64) -> Result<()> {
    if block == 0 {
        return Ok(());
    }
    let keys = Key::extent(file, block)..=Key::extent(file, block + EXTENT_BLOCKS_MAX - 2);
    let halves = view(editor, root).first(keys, |key, value| {
        let extent = Extent::decode(key, value).filter(|extent| extent.start < block)?;
        let (left, right) = (extent.clip(&(0..block)), extent.clip(&(block..u64::MAX)));
        Some((key, left.items(file).chain(right.items(file)).collect::<Vec<_>>()))
    })?;
    let Some((key, items)) = halves.flatten() else { return Ok(()) };
    editor.splice(root, &Splice { keys: items[0].0..=key, items: &items, kept: Some(key) })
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
    let found =
        view(editor, root).get(key, |value| Ok(Extent::decode(key, value).filter(grows).map(|e| e.owned())));
    Ok(found?.flatten())
}
