//! The bytes of a modelled device.

use std::collections::BTreeMap;
use std::ops::Range;

const BLOCK_BYTES: usize = loris_interface::BLOCK_BYTES as usize;
const GROUP_BLOCKS: u64 = 64;
const ZEROS: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];

/// A block without the zeros at its end.
#[derive(Clone)]
enum Block {
    /// What the workloads write: one byte, repeated.
    Run {
        byte: u8,
        length: u16,
    },
    Mixed(Box<[u8]>),
}

const EMPTY: Block = Block::Run { byte: 0, length: 0 };

impl Block {
    fn new(bytes: &[u8]) -> Self {
        let mut length = bytes.len();
        for stride in [512, 32, 1] {
            while length >= stride && bytes[length - stride..length] == ZEROS[..stride] {
                length -= stride;
            }
        }
        match &bytes[..length] {
            [] => EMPTY,
            kept if kept[1..] == kept[..length - 1] => Self::Run { byte: kept[0], length: length as u16 },
            kept => Self::Mixed(kept.into()),
        }
    }

    fn copy_to(&self, buffer: &mut [u8]) {
        let length = match self {
            Self::Run { byte, length } => {
                buffer[..usize::from(*length)].fill(*byte);
                usize::from(*length)
            }
            Self::Mixed(bytes) => {
                buffer[..bytes.len()].copy_from_slice(bytes);
                bytes.len()
            }
        };
        buffer[length..].fill(0);
    }
}

/// A sparse array of blocks. Offsets and lengths are multiples of the block size.
#[derive(Default)]
pub(super) struct Blocks {
    groups: BTreeMap<u64, Box<[Block; GROUP_BLOCKS as usize]>>,
}

impl Blocks {
    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) {
        for (number, part) in (offset / BLOCK_BYTES as u64..).zip(buffer.chunks_exact_mut(BLOCK_BYTES)) {
            match self.groups.get(&(number / GROUP_BLOCKS)) {
                Some(group) => group[(number % GROUP_BLOCKS) as usize].copy_to(part),
                None => part.fill(0),
            }
        }
    }

    pub(super) fn write(&mut self, offset: u64, data: &[u8]) {
        for (number, part) in (offset / BLOCK_BYTES as u64..).zip(data.chunks_exact(BLOCK_BYTES)) {
            let group = self.groups.entry(number / GROUP_BLOCKS).or_insert_with(|| Box::new([EMPTY; _]));
            group[(number % GROUP_BLOCKS) as usize] = Block::new(part);
        }
    }

    pub(super) fn discard(&mut self, range: Range<u64>) {
        let numbers = range.start / BLOCK_BYTES as u64..range.end / BLOCK_BYTES as u64;
        let groups = numbers.start / GROUP_BLOCKS..numbers.end.div_ceil(GROUP_BLOCKS);
        let emptied = self.groups.extract_if(groups, |index, group| {
            let blocks = (index * GROUP_BLOCKS..).zip(group.iter_mut());
            blocks.filter(|(number, _)| numbers.contains(number)).for_each(|(_, block)| *block = EMPTY);
            group.iter().all(|block| matches!(block, Block::Run { length: 0, .. }))
        });
        emptied.for_each(drop);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shape_of_block_reads_back_as_written() {
        let mut blocks = Blocks::default();
        for length in [0, 1, 31, 32, 33, 511, 512, 513, 4095, 4096] {
            for odd_one_out in [None, Some(0), Some(length / 2), Some(BLOCK_BYTES - 1)] {
                let mut block = ZEROS;
                block[..length].fill(7);
                odd_one_out.into_iter().for_each(|at| block[at] = 9);
                blocks.write(1 << 41, &block);
                let mut back = [1; 2 * BLOCK_BYTES];
                blocks.read(1 << 41, &mut back);
                assert_eq!(back[..], [block, ZEROS].concat(), "{length} {odd_one_out:?}");
            }
        }
    }

    #[test]
    fn memory_follows_the_data_and_comes_back_on_discard() {
        let mut blocks = Blocks::default();
        blocks.write(2 << 40, &vec![7; 1 << 20]);
        assert_eq!(blocks.groups.len(), 4);
        assert!(blocks.groups.values().all(|group| group.iter().all(|b| matches!(b, Block::Run { .. }))));
        blocks.discard((2 << 40) + 4096..4 << 40);
        assert_eq!(blocks.groups.len(), 1);
        let mut back = [1; 2 * BLOCK_BYTES];
        blocks.read(2 << 40, &mut back);
        assert_eq!(back[..], [[7; BLOCK_BYTES], ZEROS].concat());
    }
}
