//! The bytes of a device, shared between copies until one of them changes.

use std::ops::Range;
use std::sync::Arc;

pub(crate) const BLOCK_BYTES: usize = loris_interface::BLOCK_BYTES as usize;
const GROUP_BLOCKS: usize = 64;

pub(crate) type Block = Arc<[u8; BLOCK_BYTES]>;
type Group = Arc<[Option<Block>; GROUP_BLOCKS]>;

/// What a device holds. Cloning it copies no data, and what was never written takes no memory.
#[derive(Clone)]
pub struct Image {
    groups: Vec<Option<Group>>,
    blocks: usize,
}

impl Image {
    /// All zeros. The size is rounded down to whole blocks.
    pub fn blank(size_bytes: u64) -> Self {
        let blocks = size_bytes as usize / BLOCK_BYTES;
        Self { groups: vec![None; blocks.div_ceil(GROUP_BLOCKS)], blocks }
    }

    /// The image that [`Self::to_bytes`] gave, or that a real device holds.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let mut image = Self::blank(bytes.len() as u64);
        for (index, block) in bytes.as_chunks::<BLOCK_BYTES>().0.iter().enumerate() {
            if *block != [0; BLOCK_BYTES] {
                image.set(index, Some(Arc::new(*block)));
            }
        }
        image
    }

    /// Every byte, as a real device would hold them.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.blocks * BLOCK_BYTES];
        self.read(0, &mut bytes);
        bytes
    }

    /// Its size.
    pub fn size_bytes(&self) -> u64 {
        (self.blocks * BLOCK_BYTES) as u64
    }

    /// The offset and bytes of each block that has been written and not discarded.
    pub fn written(&self) -> impl Iterator<Item = (u64, &[u8])> {
        (0..self.blocks).filter_map(|index| Some(((index * BLOCK_BYTES) as u64, &self.get(index)?[..])))
    }

    pub(crate) fn read(&self, first: usize, buffer: &mut [u8]) {
        for (index, part) in buffer.as_chunks_mut::<BLOCK_BYTES>().0.iter_mut().enumerate() {
            match self.get(first + index) {
                Some(block) => *part = **block,
                None => part.fill(0),
            }
        }
    }

    pub(crate) fn get(&self, index: usize) -> Option<&Block> {
        self.groups[index / GROUP_BLOCKS].as_ref()?[index % GROUP_BLOCKS].as_ref()
    }

    pub(crate) fn set(&mut self, index: usize, block: Option<Block>) {
        if block.is_none() && self.get(index).is_none() {
            return;
        }
        let group =
            self.groups[index / GROUP_BLOCKS].get_or_insert_with(|| Arc::new([const { None }; GROUP_BLOCKS]));
        Arc::make_mut(group)[index % GROUP_BLOCKS] = block;
    }

    pub(crate) fn clear(&mut self, blocks: Range<usize>) {
        blocks.for_each(|index| self.set(index, None));
    }

    pub(crate) fn edit(&mut self, index: usize, change: impl FnOnce(&mut [u8; BLOCK_BYTES])) {
        let mut block = self.get(index).map_or([0; BLOCK_BYTES], |block| **block);
        change(&mut block);
        self.set(index, Some(Arc::new(block)));
    }
}
