//! Telling beforehand whether a removal would copy nodes that another volume shares.

use std::ops::Range;

use loris_interface::{BLOCK_BYTES, Error, FILE_BYTES_MAX, FileId, Result};
use smallvec::{SmallVec, smallvec};

use super::Physical;
use super::lookup::touched;
use super::replace::Survey;
use crate::items::{EXTENT_BLOCKS_MAX, Extent, Key};
use crate::space::Space;
use crate::tree::{Child, View};

impl Physical {
    pub(super) fn removal_copies_nodes(&self, file: FileId, range: Range<u64>) -> Result<bool> {
        // This also brings the nodes in, so that no lock is held while they are read.
        let keys = self.observe_file(file, |view| {
            let keys = edited_keys(view, file, &range)?;
            keys.iter().try_for_each(|&key| view.fetch(key))?;
            Ok(keys)
        })?;
        let mut space = self.space.lock();
        let view = match self.forest.read().view(&self.nodes, Some(file.volume)) {
            Err(Error::NoVolume(_)) => return Err(Error::NoFile(file)),
            view => view?,
        };
        let mut answers = keys.into_iter().map(|key| is_path_shared(&view, &mut space, key));
        let answer = answers.find(|answer| !matches!(answer, Ok(false)));
        self.publish_recovery(&space);
        answer.unwrap_or(Ok(false))
    }
}

/// The keys whose paths the removal changes. Whatever lies between them is cut off, not copied.
fn edited_keys(view: &View<'_>, file: FileId, range: &Range<u64>) -> Result<SmallVec<[Key; 8]>> {
    let (inode, extent) = (Key::inode(file.number), |block| Key::extent(file.number, block));
    let bytes = range.start..range.end.min(FILE_BYTES_MAX);
    view.inode_or_assumed(file)?;
    if *range == (0..u64::MAX) {
        return Ok(smallvec![inode, *Key::of_file(file.number).end()]);
    } else if bytes.is_empty() {
        return Ok(smallvec![]);
    }
    let blocks = touched(&bytes);
    let survey = Survey::new(view, file, blocks.clone())?;
    if !survey.is_occupied() {
        let is_inline = blocks.start == 0 && survey.inode.inline.is_some();
        return Ok(if is_inline { smallvec![inode] } else { smallvec![] });
    }
    let mut keys = smallvec![inode, extent(blocks.start), extent(blocks.end - 1)];
    for block in [blocks.start, blocks.end] {
        // An extent that spans an end is split there.
        let nearby = extent(block)..=extent(block + EXTENT_BLOCKS_MAX - 2);
        let spans = |key, value: &[u8]| Extent::decode(key, value).filter(|it| it.start < block).map(|_| key);
        if let Some(key) = view.first_surviving(nearby, spans)?.flatten() {
            keys.extend([extent(block - 1), key]);
        }
    }
    // What is left of a block may join the extent before it.
    if blocks.start > 0 && !bytes.start.is_multiple_of(BLOCK_BYTES) {
        keys.push(extent(blocks.start - 1));
    }
    Ok(keys)
}

fn is_path_shared(view: &View<'_>, space: &mut Space, key: Key) -> Result<bool> {
    let (mut child, mut level) = (view.root.clone(), None);
    loop {
        if let Child::Stored(pointer) = child
            && space.is_shared(pointer.twins[0])?
        {
            return Ok(true);
        }
        match view.nodes.at_level(&child, level, view.sight) {
            Ok(node) if node.level > 0 => {
                (child, level) = (node.children[node.route(key)].clone(), Some(node.level - 1))
            }
            Ok(_) | Err(Error::Damaged { .. }) => return Ok(false),
            Err(error) => return Err(error),
        }
    }
}
