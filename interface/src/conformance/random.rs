//! Seeded runs of random calls, compared with the reference.

use super::MemoryFiles;
use super::subject::{BLOCK, expect, id, runs};
use crate::{FileId, FileType, Files, NewFile, Result, VolumeId};

/// A small seeded generator (SplitMix64) whose sequence never changes, so that seeds keep replaying.
#[derive(Clone, Debug)]
pub struct Random(u64);

impl Random {
    /// The sequence for `seed`.
    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    fn word(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    /// A number below `bound`, which is not zero.
    pub fn below(&mut self, bound: u64) -> u64 {
        self.word() % bound
    }

    /// `count` bytes.
    pub fn bytes(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count.next_multiple_of(8)];
        bytes.as_chunks_mut().0.iter_mut().for_each(|word| *word = self.word().to_le_bytes());
        bytes.truncate(count);
        bytes
    }

    /// An offset or length of up to about `blocks` blocks: often tiny, often on or beside a block boundary.
    pub fn position(&mut self, blocks: u64) -> u64 {
        match self.below(6) {
            0 => self.below(300),
            1 => self.below(3 * BLOCK),
            2 => self.below(blocks * BLOCK),
            3 => (self.below(blocks) * BLOCK + self.below(3)).saturating_sub(1),
            _ => self.below(blocks) * BLOCK,
        }
    }
}

const FILES: u64 = 6;

/// Makes `steps` random calls on `files` and on the reference, and panics where the two differ.
/// `files` is as [`super::run`] wants it.
pub fn run_random(files: &dyn Files, seed: u64, steps: usize) {
    let mut run = Run { files, reference: MemoryFiles::new(), random: Random::new(seed), volumes: vec![1] };
    for _ in 0..steps {
        let file = run.pick();
        run.change(file);
        if run.random.below(3) == 0 {
            run.compare(file);
        }
    }
    for &volume in &run.volumes {
        (1..=FILES).for_each(|number| run.compare(id(volume, number)));
    }
}

struct Run<'a> {
    files: &'a dyn Files,
    reference: MemoryFiles,
    random: Random,
    volumes: Vec<u32>,
}

impl Run<'_> {
    fn pick(&mut self) -> FileId {
        let volume = self.volumes[self.random.below(self.volumes.len() as u64) as usize];
        id(volume, 1 + self.random.below(FILES))
    }

    #[track_caller]
    fn both<T: PartialEq>(&self, call: impl Fn(&dyn Files) -> Result<T>) {
        assert!(call(self.files).unwrap() == call(&self.reference).unwrap(), "differs from the reference");
    }

    fn change(&mut self, file: FileId) {
        let Ok(stat) = self.reference.stat(file) else {
            let file_type = if file.number.0 <= 2 { FileType::Metadata } else { FileType::Data };
            return self.both(|files| files.create(file, &NewFile::new(file_type)));
        };
        let (offset, length) = (self.random.position(80), self.random.position(24));
        match self.random.below(40) {
            choice @ 0..16 => {
                let data = self.random.bytes(length as usize);
                let offset = if choice < 4 { stat.size } else { offset };
                self.both(|files| files.write(file, offset, &data));
            }
            16..19 => self.both(|files| files.truncate(file, offset)),
            19..23 => {
                // Whether a punch that ends within the last block, past the size, frees it is left open.
                let end = offset + length;
                let end = if end >= stat.size { end.next_multiple_of(BLOCK) } else { end };
                self.both(|files| files.punch(file, offset..end));
            }
            23..27 => {
                let key = [b'k', self.random.below(4) as u8];
                let value = (offset % 3 != 0).then(|| self.random.bytes(length as usize / 8));
                self.both(|files| files.set_attribute(file, &key, value.as_deref()));
            }
            27..30 => self.clone_into(file, offset / BLOCK * BLOCK),
            30 => self.both(|files| files.delete(file)),
            31..33 => self.both(|files| files.sync(file)),
            33 if self.random.below(3) == 0 => self.clone_volume(file.volume),
            _ => {
                self.both(|files| files.next_data(file, offset..offset + length));
                self.both(|files| {
                    let mut buffer = vec![0xee; length as usize];
                    files.read(file, offset, &mut buffer).map(|count| buffer[..count].to_vec())
                });
            }
        }
    }

    fn clone_into(&mut self, target: FileId, offset: u64) {
        let source = self.pick();
        let size = self.reference.stat(source).map_or(0, |stat| stat.size);
        let start = self.random.below(size / BLOCK + 1) * BLOCK;
        let end = size.min(start + (1 + self.random.below(40)) * BLOCK);
        if start < end {
            let expected = self.reference.clone_range(source, start..end, target, offset);
            let outcome = self.files.clone_range(source, start..end, target, offset);
            assert_eq!(outcome.is_ok(), expected.is_ok(), "a clone gave {outcome:?}, not {expected:?}");
        }
    }

    fn clone_volume(&mut self, source: VolumeId) {
        let target = self.volumes[self.volumes.len() - 1] + 1;
        self.both(|files| files.clone_volume(source, VolumeId(target)));
        self.volumes.push(target);
        if self.volumes.len() > 2 {
            let old = self.volumes.remove(1);
            self.both(|files| files.delete_volume(VolumeId(old)));
        }
    }

    fn compare(&self, file: FileId) {
        let Ok(stat) = self.reference.stat(file) else {
            return assert!(self.files.stat(file).is_err(), "{file} should not exist");
        };
        assert_eq!(self.files.stat(file).unwrap(), stat, "{file}");
        assert_eq!(runs(self.files, file), runs(&self.reference, file), "the runs of {file}");
        let mut contents = vec![0; stat.size as usize];
        self.reference.read(file, 0, &mut contents).unwrap();
        expect(self.files, file, &contents);
        self.both(|files| files.attribute_keys(file, b""));
        (0..4).for_each(|key| self.both(|files| files.attribute(file, &[b'k', key])));
    }
}
