//! What a gap in a volume's tree means for its files.
//!
//! A block is data if an extent maps it, lost if it lies in a gap or within that gap's reach, and
//! only otherwise a hole.

use std::ops::{ControlFlow, RangeInclusive};

use loris_interface::{FILE_BYTES_MAX, FileId, FileNumber, FileType, Generation, Result, VolumeId};

use crate::items::{EXTENT_BLOCKS_MAX, Extent, FILE_BLOCKS_MAX, Inode, Key, Kind};
use crate::tree::{Child, Content, Editor, Gap, View};

/// How many blocks before its key an extent can start.
pub(super) const REACH_BLOCKS: u64 = EXTENT_BLOCKS_MAX - 1;
/// The pool keeps copies of its metadata in the volumes from this one up.
const METADATA_VOLUMES: VolumeId = VolumeId(1 << 31);

impl Gap {
    /// The key of the first block that it may have mapped.
    pub(super) fn reach(&self) -> Key {
        let is_among_extents = self.reaches_back && self.first.kind() == Some(Kind::Extent);
        Key(self.first.0
            - u128::from(if is_among_extents { self.first.index().min(REACH_BLOCKS) } else { 0 }))
    }

    /// The files of which it holds the inode or blocks. With no `volume`, it lies in the catalog.
    pub(super) fn files(&self, volume: Option<VolumeId>) -> Option<RangeInclusive<FileId>> {
        let (first, last) = (self.first.owner(), self.last.owner());
        let Some(volume) = volume else {
            let first = u32::try_from(first).ok()?;
            let first = first.checked_add((self.first > Key::volume(VolumeId(first))).into())?;
            let last = u32::try_from(last).unwrap_or(u32::MAX);
            let file = |volume, number| FileId::new(VolumeId(volume), FileNumber(number));
            return (first <= last).then(|| file(first, 0)..=file(last, u64::MAX));
        };
        let number = FileNumber(first);
        let holds_blocks =
            self.first < Key::extent(number, FILE_BLOCKS_MAX) && self.last >= Key::extent(number, 0);
        let first = first.checked_add((self.first != Key::inode(number) && !holds_blocks).into())?;
        (first <= last)
            .then(|| FileId::new(volume, FileNumber(first))..=FileId::new(volume, FileNumber(last)))
    }
}

impl View<'_> {
    /// Stands in for an inode that was lost with the node at `block`. It has the largest size, since
    /// with any other a lost block could pass for one beyond the end.
    pub(super) fn assume_inode(&self, file: FileId, block: u64) -> Result<Inode> {
        let is_twinned = |key, value: &[u8]| Extent::decode(key, value).map(|it| it.places.twin.is_some());
        let is_twinned = self.first_surviving(Key::extent(file.number, 0).onwards(), is_twinned)?.flatten();
        let is_metadata = is_twinned.unwrap_or(file.volume >= METADATA_VOLUMES);
        let file_type = if is_metadata { FileType::Metadata } else { FileType::Data };
        let unknown = Generation(u64::MAX);
        Ok(Inode {
            size: FILE_BYTES_MAX,
            is_counted: false,
            unstamped_in: unknown,
            lost_at: Some(block),
            ..Inode::empty(file_type, unknown)
        })
    }

    pub(super) fn has_gap(&self, keys: RangeInclusive<Key>) -> Result<bool> {
        Ok(self.find(keys, |content| matches!(content, Content::Gap(_)).then_some(()))?.is_some())
    }
}

impl Editor<'_> {
    /// Gives the blocks within the reach of `gap` a tombstone of their own, so that an edit can cut
    /// into either. The file reads as before.
    pub(super) fn fix_reach(&mut self, root: &mut Child, gap: Gap) -> Result<()> {
        self.shadow(root, &gap.first.alone())?;
        // The node may have been read after all.
        let found = self.view(root).find(gap.first.alone(), |content| match content {
            Content::Gap(found) => Some(found).filter(|found| found.first == gap.first),
            Content::Item(..) => None,
        });
        let Some(gap) = found? else { return Ok(()) };
        let before = Key(gap.first.0 - 1);
        let first = loop {
            let mut last = None;
            self.view(root).walk(gap.reach()..=before, |content| {
                last = Some(match content {
                    Content::Item(key, _) => key,
                    Content::Gap(other) => other.last.min(before),
                });
                ControlFlow::Continue(())
            })?;
            match last {
                // If that node could be read again, the blocks that it stood for here would be holes.
                Some(last) if self.view(root).leads_to_lost_node(last)? => {
                    self.shadow(root, &last.alone())?
                }
                _ => break last.map_or(gap.reach(), |last| Key(last.0 + 1)),
            }
        };
        if first <= before {
            self.entomb(root, Gap::exactly(first..=before, gap.block))?;
        }
        self.entomb(root, Gap { reaches_back: false, ..gap })
    }

    /// A lost inode may have held the first block of its file. This keeps that block lost, unless an
    /// extent maps it, for when the file has an inode again.
    pub(super) fn lose_first_block(&mut self, root: &mut Child, file: FileNumber, block: u64) -> Result<()> {
        let first = Key::extent(file, 0);
        self.shadow(root, &first.alone())?;
        let is_covered =
            self.view(root).find(first..=Key::extent(file, REACH_BLOCKS), |content| match content {
                Content::Item(key, value) => Extent::decode(key, value).map(|extent| extent.start == 0),
                Content::Gap(gap) => Some(gap.first <= first),
            });
        if is_covered? == Some(true) { Ok(()) } else { self.entomb(root, Gap::exactly(first.alone(), block)) }
    }
}
