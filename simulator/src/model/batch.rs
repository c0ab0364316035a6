//! Many files, or many writes to one, that the model holds as a few numbers.

use std::ops::Range;

use loris_interface::BLOCK_BYTES;

/// What each item of a batch is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Shape {
    /// A file of its own, named by its number.
    Files {
        /// The name is padded to this.
        name_bytes: u8,
        /// At most a mebibyte, so that it takes one write.
        file_bytes: u64,
    },
    /// A block of one sparse file, with a hole after it.
    Sparse {
        /// The file is synced after so many writes.
        fsync_every: u32,
    },
}

/// The contents of a directory whose name starts with [`Batch::PREFIX`]: items 0 up to some count.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Batch {
    pub(crate) shape: Shape,
    pub(crate) tag: u32,
    /// The lowest count that a crash may leave.
    pub(crate) least: u32,
    /// The highest.
    pub(crate) most: u32,
    /// The items that a checkpoint has held. Later files may be found empty.
    pub(crate) synced: u32,
}

impl Batch {
    pub(crate) const PREFIX: &str = "batch-";
    /// From the start of one block of a sparse file to the next.
    pub(crate) const STRIDE_BYTES: u64 = 2 * BLOCK_BYTES;

    /// Whether `path` is named as the directory of a batch.
    pub(crate) fn is_at(path: &str) -> bool {
        super::split(path).1.starts_with(Self::PREFIX)
    }

    /// The name of the file that has `item`.
    pub(crate) fn name(&self, item: u32) -> String {
        match self.shape {
            Shape::Files { name_bytes, .. } => format!("{item:0>width$}", width = name_bytes.into()),
            Shape::Sparse { .. } => "0".to_owned(),
        }
    }

    /// Where `item` starts in its file.
    pub(crate) fn offset(&self, item: u32) -> u64 {
        if self.is_sparse() { u64::from(item) * Self::STRIDE_BYTES } else { 0 }
    }

    pub(crate) fn is_sparse(&self) -> bool {
        matches!(self.shape, Shape::Sparse { .. })
    }

    pub(crate) fn item_bytes(&self) -> u64 {
        if let Shape::Files { file_bytes, .. } = self.shape { file_bytes } else { BLOCK_BYTES }
    }

    /// The bytes of `item`. No two blocks are alike, except under tag 0, which fixtures use so that
    /// their checksums compress too.
    pub(crate) fn data(&self, item: u32, blocks: Range<u64>) -> Vec<u8> {
        let mut data = Vec::with_capacity(((blocks.end - blocks.start) * BLOCK_BYTES) as usize);
        for block in blocks.start as u32..blocks.end as u32 {
            let (item, block) = if self.tag == 0 { ((item + block) % 7, 0) } else { (item, block) };
            let cell = [self.tag.to_le_bytes(), item.to_le_bytes(), block.to_le_bytes(), *b"bulk"];
            data.extend(cell.as_flattened().repeat(BLOCK_BYTES as usize / size_of_val(&cell)));
        }
        data.truncate((self.item_bytes() - blocks.start * BLOCK_BYTES) as usize);
        data
    }

    /// All the blocks of an item.
    pub(crate) fn blocks(&self) -> Range<u64> {
        0..self.item_bytes().div_ceil(BLOCK_BYTES)
    }

    /// What it costs to read it all, where an empty file costs one.
    pub(crate) fn weight(&self) -> u64 {
        u64::from(self.most) * (1 + self.item_bytes() / (16 << 10))
    }
}
