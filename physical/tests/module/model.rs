//! Random changes to deep, shared trees, held against the reference.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use loris_interface::conformance::{MemoryFiles, Random};
use loris_interface::{
    DeviceKind, FILE_BYTES_MAX, FileId, FileNumber, FileType, Files, Module, NewFile, Result, VolumeId,
};

use crate::changes::differences;
use crate::rig::{
    BLOCK, MIB, VOLUME, assert_sound, checkpoint, fresh, options, pattern, reopen_with, settle,
};

const B: u64 = BLOCK as u64;
/// The files that grow large. They lie among the small ones, and at both ends of the numbers.
const LARGE: [u64; 3] = [0, 150, u64::MAX];
const SMALL: u64 = 300;

struct Model {
    module: Arc<dyn Module>,
    reference: MemoryFiles,
    random: Random,
    volumes: Vec<VolumeId>,
    last_volume: u32,
}

fn runs(files: &dyn Files, file: FileId, within: Range<u64>) -> Vec<(u64, Vec<u8>)> {
    let (mut runs, mut from) = (Vec::new(), within.start);
    while let Some(run) = files.next_data(file, from..within.end).unwrap() {
        let mut data = vec![0; (run.end - run.start) as usize];
        files.read(file, run.start, &mut data).unwrap();
        runs.push((run.start, data));
        from = run.end;
    }
    runs
}

impl Model {
    fn both(&self, call: impl Fn(&dyn Files) -> Result<()>) {
        let (found, expected) = (call(&*self.module), call(&self.reference));
        assert_eq!(found.is_ok(), expected.is_ok(), "{found:?}, not {expected:?}");
    }

    fn volume(&mut self) -> VolumeId {
        self.volumes[self.random.below(self.volumes.len() as u64) as usize]
    }

    fn large(&mut self) -> FileId {
        let file = FileId::new(self.volume(), FileNumber(LARGE[self.random.below(3) as usize]));
        self.both(|files| files.create(file, &NewFile::new(FileType::Data)));
        file
    }

    /// Up to `limit`, and as often small as large.
    fn amount(&mut self, limit: u64) -> u64 {
        let scale = self.random.below(4) * 4;
        self.random.below((limit >> scale) + 1)
    }

    /// Gives a file `2^doublings` extents of one block, far more cheaply than by writing them.
    fn scatter(&self, file: FileId, doublings: u32) {
        let spare = FileId::new(file.volume, FileNumber(1000));
        self.both(|files| {
            files.create(spare, &NewFile::new(FileType::Data))?;
            files.write(file, 0, &pattern(1, BLOCK))?;
            files.truncate(file, 2 * B)?;
            for size in (0..doublings).map(|doubling| (2 * B) << doubling) {
                files.clone_range(file, 0..size, spare, 0)?;
                files.clone_range(spare, 0..size, file, size)?;
            }
            files.delete(spare)
        });
    }

    fn change_small_files(&mut self) {
        let (volume, first, deletes) = (self.volume(), self.random.below(SMALL), self.random.below(3) == 0);
        for number in
            (first..SMALL).take(self.amount(SMALL) as usize + 1).filter(|number| !LARGE.contains(number))
        {
            let file = FileId::new(volume, FileNumber(number));
            let data = pattern(number, self.random.below(2000) as usize);
            let file_type = if number % 2 == 0 { FileType::Data } else { FileType::Metadata };
            if deletes {
                self.both(|files| files.delete(file));
                continue;
            }
            self.both(|files| files.create(file, &NewFile::new(file_type)));
            self.both(|files| files.write(file, 0, &data));
            self.both(|files| files.set_attribute(file, b"key", (number % 5 == 0).then_some(&data[..])));
        }
    }

    fn change(&mut self) {
        let file = self.large();
        let size = self.reference.stat(file).unwrap().size;
        let (offset, length) = (self.random.below(size + B), self.amount(size.max(MIB)));
        match self.random.below(24) {
            0..6 => {
                let data = pattern(offset, self.amount(MIB) as usize);
                self.both(|files| files.write(file, offset, &data));
            }
            6..9 => self.both(|files| files.punch(file, offset..(offset + length).next_multiple_of(B))),
            9 => self.both(|files| files.truncate(file, size.saturating_sub(length))),
            10..13 => {
                let (target, start, end) =
                    (self.large(), offset / B * B, (offset + length).min(size) / B * B);
                let to = self.random.below(size / B + 1) * B;
                self.both(|files| files.clone_range(file, start..end.max(start), target, to));
            }
            13 if size < 8 * MIB => self.scatter(file, 12),
            13 => self.both(|files| files.delete(file)),
            14..18 => self.change_small_files(),
            18 if self.volumes.len() < 3 => {
                self.last_volume += 1;
                let target = VolumeId(self.last_volume);
                self.both(|files| files.clone_volume(file.volume, target));
                self.volumes.push(target);
            }
            18 => {
                self.both(|files| files.delete_volume(file.volume));
                return self.volumes.retain(|volume| *volume != file.volume);
            }
            19..21 => _ = self.module.step().unwrap(),
            _ => checkpoint(&*self.module),
        }
        self.compare(file, offset.saturating_sub(8 * B)..offset + 8 * B);
    }

    fn compare(&self, file: FileId, within: Range<u64>) {
        let expected = self.reference.stat(file).ok();
        assert_eq!(self.module.stat(file).ok(), expected, "{file}");
        if expected.is_some() {
            assert!(
                runs(&*self.module, file, within.clone()) == runs(&self.reference, file, within),
                "{file}"
            );
            assert_eq!(
                self.module.attribute(file, b"key").unwrap(),
                self.reference.attribute(file, b"key").unwrap()
            );
        }
    }

    fn compare_all(&self) {
        let numbers = (0..SMALL).chain([u64::MAX]).map(FileNumber);
        let files =
            self.volumes.iter().flat_map(|&volume| numbers.clone().map(move |it| FileId::new(volume, it)));
        let files: Vec<FileId> = files.filter(|file| self.reference.stat(*file).is_ok()).collect();
        let listed = self.module.list(FileId::default(), usize::MAX).unwrap();
        assert_eq!(listed.into_iter().map(|(file, _)| file).collect::<Vec<_>>(), files);
        assert_eq!(self.module.volumes().unwrap(), self.volumes);
        files.into_iter().for_each(|file| self.compare(file, 0..FILE_BYTES_MAX));
    }

    fn fingerprints(&self, file: FileId, blocks: u64) -> Vec<Option<[u8; 16]>> {
        let mut found = vec![None; blocks as usize];
        assert_eq!(self.module.fingerprints(file, 0, &mut found).is_ok(), self.reference.stat(file).is_ok());
        found
    }

    fn compare_differences(&mut self) {
        let (one, other) = (self.large(), self.volume());
        let files = [one, FileId { volume: other, ..one }];
        let size =
            files.iter().filter_map(|file| self.reference.stat(*file).ok()).map(|stat| stat.size).max();
        let blocks = size.unwrap().div_ceil(B);
        let [left, right] = files.map(|file| self.fingerprints(file, blocks));
        let found = differences(&*self.module, one, other).into_iter().flat_map(|(start, end)| start..end);
        assert!(found.eq((0..blocks).filter(|&block| left[block as usize] != right[block as usize])));
    }
}

#[test]
fn random_changes_match_the_reference_and_leak_nothing() {
    let seeds = std::env::var("LORIS_SEEDS").map_or(3, |count| count.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        let (device, module) =
            fresh(256 * MIB, if seed % 2 == 0 { DeviceKind::Ssd } else { DeviceKind::Hdd });
        let mut options = options();
        options.node_cache_bytes = [32 * MIB, 64 << 10, MIB][seed as usize % 3];
        let mut model = Model {
            module,
            reference: MemoryFiles::new(),
            random: Random::new(seed),
            volumes: vec![VOLUME],
            last_volume: VolumeId::FIRST.0,
        };
        model.reference.create_volume(VOLUME).unwrap();
        let deep = model.large();
        model.scatter(deep, 14);
        for round in 0..4 {
            checkpoint(&*model.module);
            model.module = reopen_with(device.clone(), &options);
            for _ in 0..80 {
                model.change();
                options.clock.sleep(Duration::from_secs(3));
            }
            (0..4).for_each(|_| model.compare_differences());
            if round % 2 == 1 {
                assert_sound(&*model.module);
            }
        }
        model.compare_all();
        model.volumes.iter().for_each(|&volume| model.module.delete_volume(volume).unwrap());
        settle(&*model.module);
        assert_sound(&*model.module);
        assert_eq!(model.module.space().free_bytes, model.module.space().capacity_bytes);
    }
}
