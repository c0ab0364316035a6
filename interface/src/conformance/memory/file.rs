//! One file of the reference, as a map of blocks.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::{BLOCK_BYTES, Error, FileType, Result};

#[derive(Clone)]
enum Block {
    /// Zero past the end of the file.
    Data(Arc<[u8; BLOCK_BYTES as usize]>),
    Damaged,
    Preallocated,
}

#[derive(Clone)]
pub(super) struct File {
    pub(super) file_type: FileType,
    pub(super) size: u64,
    pub(super) attributes: BTreeMap<Vec<u8>, Vec<u8>>,
    blocks: BTreeMap<u64, Block>,
}

/// The blocks that `range` touches.
fn touched(range: &Range<u64>) -> Range<u64> {
    if range.is_empty() { 0..0 } else { range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES) }
}

/// The part of `range` that lies in `block`, counted from the block's start.
fn within(block: u64, range: &Range<u64>) -> Range<usize> {
    let start = block * BLOCK_BYTES;
    range.start.saturating_sub(start) as usize..(range.end - start).min(BLOCK_BYTES) as usize
}

impl File {
    pub(super) fn new(file_type: FileType) -> Self {
        Self { file_type, size: 0, attributes: BTreeMap::new(), blocks: BTreeMap::new() }
    }

    pub(super) fn allocated_bytes(&self) -> u64 {
        self.blocks.len() as u64 * BLOCK_BYTES
    }

    /// The space that filling `range` would take.
    pub(super) fn missing_bytes(&self, range: &Range<u64>) -> u64 {
        let blocks = touched(range);
        (blocks.end - blocks.start - self.blocks.range(blocks).count() as u64) * BLOCK_BYTES
    }

    /// Fails if `range` touches a damaged block, other than by covering it when `overwriting`.
    pub(super) fn check_sound(&self, range: &Range<u64>, overwriting: bool) -> Result<()> {
        for (&number, block) in self.blocks.range(touched(range)) {
            let part = within(number, range);
            let covered = part.start == 0 && (part.end == BLOCK_BYTES as usize || range.end >= self.size);
            if matches!(block, Block::Damaged) && !(overwriting && covered) {
                return Err(Error::Damaged {
                    device: "memory".into(),
                    what: "data",
                    offset: number * BLOCK_BYTES,
                });
            }
        }
        Ok(())
    }

    pub(super) fn damage(&mut self, block: u64) {
        self.blocks.insert(block, Block::Damaged);
    }

    pub(super) fn read(&self, offset: u64, mut buffer: &mut [u8]) {
        let range = offset..offset + buffer.len() as u64;
        for number in touched(&range) {
            let part = within(number, &range);
            let piece = buffer.split_off_mut(..part.len()).unwrap();
            match self.blocks.get(&number) {
                Some(Block::Data(bytes)) => piece.copy_from_slice(&bytes[part]),
                _ => piece.fill(0),
            }
        }
    }

    pub(super) fn write(&mut self, offset: u64, mut data: &[u8]) {
        let range = offset..offset + data.len() as u64;
        for number in touched(&range) {
            let part = within(number, &range);
            let mut bytes = match self.blocks.get(&number) {
                Some(Block::Data(bytes)) => **bytes,
                _ => [0; BLOCK_BYTES as usize],
            };
            bytes[part.clone()].copy_from_slice(data.split_off(..part.len()).unwrap());
            self.blocks.insert(number, Block::Data(Arc::new(bytes)));
            self.size = self.size.max(range.end);
        }
    }

    pub(super) fn punch(&mut self, range: Range<u64>) {
        let numbers: Vec<u64> = self.blocks.range(touched(&range)).map(|(number, _)| *number).collect();
        for number in numbers {
            let part = within(number, &range);
            if part.len() == BLOCK_BYTES as usize {
                self.blocks.remove(&number);
            } else if let Some(Block::Data(bytes)) = self.blocks.get_mut(&number) {
                Arc::make_mut(bytes)[part].fill(0);
            }
        }
    }

    pub(super) fn truncate(&mut self, size: u64) {
        if size <= self.size {
            self.punch(size..u64::MAX);
        }
        self.size = size;
    }

    pub(super) fn preallocate(&mut self, range: Range<u64>) {
        for number in touched(&range) {
            self.blocks.entry(number).or_insert(Block::Preallocated);
        }
    }

    pub(super) fn next_data(&self, range: Range<u64>) -> Option<Range<u64>> {
        let range = range.start..range.end.min(self.size);
        let blocks = self.blocks.range(touched(&range));
        let mut data =
            blocks.filter(|(_, block)| !matches!(block, Block::Preallocated)).map(|(number, _)| *number);
        let first = data.next()?;
        let end =
            first + 1 + data.zip(first + 1..).take_while(|(number, next)| number == next).count() as u64;
        Some(range.start.max(first * BLOCK_BYTES)..range.end.min(end * BLOCK_BYTES))
    }

    pub(super) fn share(&mut self, source: &Self, range: Range<u64>, offset: u64) {
        let end = offset + (range.end - range.start);
        self.punch(offset..end.next_multiple_of(BLOCK_BYTES));
        for (number, block) in source.blocks.range(touched(&range)) {
            if !matches!(block, Block::Preallocated) {
                self.blocks.insert(number - range.start / BLOCK_BYTES + offset / BLOCK_BYTES, block.clone());
            }
        }
        self.size = self.size.max(end);
    }
}
