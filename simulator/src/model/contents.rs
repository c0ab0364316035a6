//! The bytes of a file in the reference tree.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use loris_interface::BLOCK_BYTES;

const ZEROS: [u8; BLOCK_BYTES as usize] = [0; BLOCK_BYTES as usize];

/// A sparse file. No block of zeros is kept, so two files are equal exactly if they read alike.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Contents {
    size: u64,
    blocks: BTreeMap<u64, Arc<[u8; BLOCK_BYTES as usize]>>,
}

/// Splits `range` at block boundaries into the block, the place within it, and the place within `range`.
fn pieces(range: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    (range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES)).map(move |index| {
        let base = index * BLOCK_BYTES;
        let (start, end) = (range.start.max(base), range.end.min(base + BLOCK_BYTES));
        let from = |origin: u64| (start - origin) as usize..(end - origin) as usize;
        (index, from(base), from(range.start))
    })
}

impl Contents {
    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    /// The bytes in blocks that are not all zeros.
    pub(crate) fn data_bytes(&self) -> u64 {
        self.blocks.len() as u64 * BLOCK_BYTES
    }

    pub(crate) fn read(&self, offset: u64, length: u64) -> Vec<u8> {
        let range = offset.min(self.size)..(offset + length).min(self.size);
        let mut data = vec![0; (range.end - range.start) as usize];
        for (index, inside, outside) in pieces(range) {
            if let Some(block) = self.blocks.get(&index) {
                data[outside].copy_from_slice(&block[inside]);
            }
        }
        data
    }

    pub(crate) fn write(&mut self, offset: u64, data: &[u8]) {
        if data.is_empty() {
            return;
        }
        let end = offset + data.len() as u64;
        for (index, inside, outside) in pieces(offset..end) {
            self.edit(index, |block| block[inside].copy_from_slice(&data[outside]));
        }
        self.size = self.size.max(end);
    }

    pub(crate) fn punch(&mut self, range: Range<u64>) {
        let touched = self.blocks.range(range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES));
        for index in touched.map(|(index, _)| *index).collect::<Vec<_>>() {
            let within = |offset: u64| offset.saturating_sub(index * BLOCK_BYTES).min(BLOCK_BYTES) as usize;
            self.edit(index, |block| block[within(range.start)..within(range.end)].fill(0));
        }
    }

    pub(crate) fn truncate(&mut self, size: u64) {
        self.punch(size..self.size.max(size));
        self.size = size;
    }

    /// Says how `found` differs from this.
    pub(crate) fn difference(&self, found: &Self) -> String {
        let indexes = self.blocks.keys().chain(found.blocks.keys());
        let first = indexes.filter(|index| self.blocks.get(index) != found.blocks.get(index)).min();
        let bytes = first.map_or("the same data".to_owned(), |index| {
            let [ours, theirs] =
                [self, found].map(|file| file.blocks.get(index).map_or(&ZEROS, |block| block));
            let byte = ours.iter().zip(theirs).take_while(|(ours, theirs)| ours == theirs).count();
            let offset = index * BLOCK_BYTES + byte as u64;
            format!("byte {offset} is {:#04x}, not {:#04x}", theirs[byte], ours[byte])
        });
        format!("size {} against {}, {bytes}", found.size, self.size)
    }

    fn edit(&mut self, index: u64, change: impl FnOnce(&mut [u8])) {
        let block = Arc::make_mut(self.blocks.entry(index).or_insert_with(|| Arc::new(ZEROS)));
        change(block);
        if *block == ZEROS {
            self.blocks.remove(&index);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn behaves_as_a_plain_vector() {
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let (mut sparse, mut plain) = (Contents::default(), Vec::new());
        for _ in 0..500 {
            let (start, length) = (random.random_range(0..20_000), random.random_range(1..9_000));
            let end = start + length;
            match random.random_range(0..3) {
                0 => {
                    let data = vec![random.random_range(0..3); length];
                    plain.resize(plain.len().max(end), 0);
                    plain[start..end].copy_from_slice(&data);
                    sparse.write(start as u64, &data);
                }
                1 => {
                    plain.iter_mut().take(end).skip(start).for_each(|byte| *byte = 0);
                    sparse.punch(start as u64..end as u64);
                }
                _ => {
                    plain.resize(start, 0);
                    sparse.truncate(start as u64);
                }
            }
            let mut rebuilt = Contents::default();
            rebuilt.write(0, &plain);
            assert_eq!(sparse.read(0, 40_000), plain);
            assert!(sparse == rebuilt, "{}", sparse.difference(&rebuilt));
        }
    }
}
