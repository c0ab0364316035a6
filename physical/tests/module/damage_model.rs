//! Random changes, snapshots, power cuts and repairs, while blocks of every kind lose both twins.
//!
//! No block may ever read wrongly. One that could be read after the last harm stays readable, and so
//! does one that has been written, punched or gained since.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use loris_interface::conformance::Random;
use loris_interface::{DeviceKind, Error, FileId, FileNumber, FileType, Module, NewFile, VolumeId};
use loris_physical::{MemoryDevice, Options, fingerprint};

use crate::harm::{destroy, is_damaged, nodes, table_pages};
use crate::rig::{
    BLOCK, MIB, VOLUME, checkpoint, options, pattern, problems, reopen_with, repair, scrub, settle,
};
use crate::spy::{Spy, after_power_cut};

const B: u64 = BLOCK as u64;
const FILES: u64 = 220;
const LARGE: [u64; 3] = [0, 110, FILES - 1];
const LARGE_BLOCKS: u64 = 900;

#[derive(Clone, Copy, Default)]
struct Block {
    fingerprint: Option<[u8; 16]>,
    may_be_lost: bool,
}

#[derive(Clone, Default)]
struct File {
    blocks: Vec<Block>,
    /// Its inode may be lost, and with it the knowledge that nothing lies beyond its end.
    may_be_endless: bool,
}

impl File {
    fn resize(&mut self, blocks: u64) {
        self.blocks.resize(blocks as usize, Block { fingerprint: None, may_be_lost: self.may_be_endless });
    }

    fn set(&mut self, first: u64, blocks: &[Block]) {
        self.resize((first + blocks.len() as u64).max(self.blocks.len() as u64));
        self.blocks[first as usize..][..blocks.len()].copy_from_slice(blocks);
    }
}

type Volumes = BTreeMap<VolumeId, BTreeMap<u64, File>>;

struct Model {
    spy: Arc<Spy>,
    module: Arc<dyn Module>,
    options: Options,
    random: Random,
    volumes: Volumes,
    /// The last checkpoint: what it holds, and the device when it was taken.
    durable: (Volumes, MemoryDevice),
}

fn id(volume: VolumeId, number: u64) -> FileId {
    FileId::new(volume, FileNumber(number))
}

impl Model {
    fn pick<T: Copy>(&mut self, from: &[T]) -> T {
        from[self.random.below(from.len() as u64) as usize]
    }

    fn volume(&mut self) -> VolumeId {
        self.pick(&self.volumes.keys().copied().collect::<Vec<_>>())
    }

    fn file(&mut self, file: FileId) -> &mut File {
        self.volumes.get_mut(&file.volume).unwrap().entry(file.number.0).or_insert_with(|| {
            self.module.create(file, &NewFile::new(FileType::Data)).unwrap();
            File::default()
        })
    }

    fn write(&mut self, file: FileId, blocks: Range<u64>) {
        let mut data = pattern(self.random.below(1 << 30), (blocks.end - blocks.start) as usize * BLOCK);
        if !LARGE.contains(&file.number.0) && self.random.below(4) > 0 {
            data[1500..].fill(0);
        }
        let written = data
            .chunks(BLOCK)
            .map(|block| Block { fingerprint: Some(fingerprint(block)), may_be_lost: false });
        self.file(file).set(blocks.start, &written.collect::<Vec<_>>());
        self.module.write(file, blocks.start * B, &data).unwrap();
    }

    fn change(&mut self) {
        let (volume, first) = (self.volume(), self.random.below(FILES));
        let file = id(volume, self.pick(&LARGE));
        let (size, start) = (self.file(file).blocks.len() as u64, self.random.below(LARGE_BLOCKS));
        let end = start + self.pick(&[1, 5, 70, 300]);
        match self.random.below(16) {
            0..3 => self.write(file, start..end),
            3..6 if start < size => {
                self.module.punch(file, start * B..end.min(size) * B).unwrap();
                self.file(file).set(start, &vec![Block::default(); (end.min(size) - start) as usize]);
            }
            6 => {
                self.module.truncate(file, end * B).unwrap();
                self.file(file).resize(end);
                self.file(file).may_be_endless = false;
            }
            7 if end <= size => self.clone_range(file, start..end),
            8..10 => (first..FILES).take(8).for_each(|number| self.write(id(volume, number), 0..1)),
            10..12 => {
                for number in (first..FILES).take(5) {
                    if self.volumes.get_mut(&volume).unwrap().remove(&number).is_some() {
                        self.module.delete(id(volume, number)).unwrap();
                        assert!(matches!(self.module.stat(id(volume, number)), Err(Error::NoFile(_))));
                    }
                }
            }
            12 if self.volumes.len() < 3 => {
                let target = VolumeId(self.volumes.last_key_value().unwrap().0.0 + 1);
                self.module.clone_volume(volume, target).unwrap();
                self.volumes.insert(target, self.volumes[&volume].clone());
            }
            12 => {
                self.module.delete_volume(volume).unwrap();
                self.volumes.remove(&volume);
            }
            13 => self.checkpoint(),
            _ => _ = self.module.step().unwrap(),
        }
    }

    fn clone_range(&mut self, source: FileId, blocks: Range<u64>) {
        let (target, to) = (id(self.volume(), self.pick(&LARGE)), self.random.below(LARGE_BLOCKS));
        self.file(target);
        let File { blocks: from, may_be_endless } = self.file(source).clone();
        let from = &from[blocks.start as usize..blocks.end as usize];
        match self.module.clone_range(source, blocks.start * B..blocks.end * B, target, to * B) {
            Ok(()) => self.file(target).set(
                to,
                &from.iter().map(|&block| Block { may_be_lost: false, ..block }).collect::<Vec<_>>(),
            ),
            Err(Error::Damaged { .. }) => {
                assert!(may_be_endless || from.iter().any(|block| block.may_be_lost))
            }
            Err(error) => assert_eq!(source, target, "{error}"),
        }
    }

    fn checkpoint(&mut self) {
        checkpoint(&*self.module);
        self.spy.take();
        self.durable = (self.volumes.clone(), self.spy.below.duplicate());
    }

    /// Holds every block against the model. `after_harm`, any may be lost.
    fn compare(&mut self, after_harm: bool) {
        for (&volume, files) in &mut self.volumes {
            for (&number, file) in files {
                let id = id(volume, number);
                file.may_be_endless |= after_harm && is_damaged(self.module.stat(id));
                for (index, block) in (0..).zip(&mut file.blocks) {
                    let mut found = [None];
                    match self.module.fingerprints(id, index, &mut found) {
                        Err(Error::Damaged { .. }) if after_harm || block.may_be_lost => {
                            block.may_be_lost = true
                        }
                        outcome => assert_eq!(
                            (outcome.ok(), found[0]),
                            (Some(()), block.fingerprint),
                            "{id} at {index}"
                        ),
                    }
                }
            }
        }
    }

    fn harm(&mut self) {
        let (nodes, pages) = (nodes(&self.spy), table_pages(&self.spy));
        let kind = self.random.below(16);
        let fits = |volume: Option<VolumeId>, level: u64, is_large: bool| match kind {
            0 => volume.is_none() && self.volumes.len() == 3,
            1..3 => volume.is_some() && level > 0,
            3..6 => volume.is_some() && level == 0,
            _ => volume.is_some() && level == 0 && is_large,
        };
        let is_large = |owners: &RangeInclusive<u64>| LARGE.iter().any(|large| owners.contains(large));
        let chosen = nodes.iter().filter(|node| fits(node.volume, node.level, is_large(&node.owners)));
        let chosen: Vec<_> = chosen.map(|node| node.twins).collect();
        if kind < 13 && !chosen.is_empty() {
            let twins = self.pick(&chosen);
            // The cache goes by contents, so an equal node elsewhere would hide the loss for a while.
            let block = self.spy.block(twins[0]);
            nodes
                .iter()
                .filter(|node| self.spy.block(node.twins[0]) == block)
                .for_each(|node| destroy(&self.spy, node.twins));
        }
        if self.random.below(3) == 0 {
            let table = &pages[self.random.below(2) as usize];
            let (page, top) = (self.pick(table), table[table.len() - 1]);
            self.pick(&[table[0], page, top]).into_iter().for_each(|twins| destroy(&self.spy, twins));
        }
    }

    /// A scrub names each file number that has a lost block, and finds all data good.
    fn compare_scrub(&self) {
        let found = scrub(&*self.module);
        assert_eq!(found.step.bad_blocks, []);
        assert!(found.step.problems.iter().all(|problem| problem.message.contains("loris check --repair")));
        for (&volume, files) in &self.volumes {
            for (&number, file) in files {
                let mut all = vec![None; file.blocks.len()];
                if self.module.fingerprints(id(volume, number), 0, &mut all).is_err() {
                    let is_named = |run: &RangeInclusive<FileId>| {
                        run.contains(&id(volume, number)) || run.contains(&id(run.start().volume, number))
                    };
                    assert!(found.unmapped.iter().any(is_named), "{volume}:{number} {:?}", found.unmapped);
                }
            }
        }
    }

    fn round(&mut self) {
        self.checkpoint();
        (0..=self.random.below(3)).for_each(|_| self.harm());
        if self.random.below(4) == 0 {
            // What is in the cache now may turn out lost at any time.
            for file in self.volumes.values_mut().flat_map(|files| files.values_mut()) {
                file.may_be_endless = true;
                file.blocks.iter_mut().for_each(|block| block.may_be_lost = true);
            }
            (0..20).for_each(|_| self.change());
            self.checkpoint();
        }
        self.module = reopen_with(self.spy.clone(), &self.options);
        self.compare(true);
        self.checkpoint();
        (0..30).for_each(|_| self.change());
        self.compare(false);
        match self.random.below(4) {
            0 => {
                let device = after_power_cut(&self.durable.1, &self.spy.take(), &mut self.random);
                (self.spy, self.volumes) = (Spy::new(device), self.durable.0.clone());
                self.module = reopen_with(self.spy.clone(), &self.options);
            }
            1 => {
                repair(&*self.module);
                assert_eq!(problems(&*self.module), Vec::<String>::new());
            }
            _ => self.compare_scrub(),
        }
        self.compare(false);
    }
}

#[test]
fn damage_spreads_no_further_and_a_repair_leaves_no_leak() {
    let seeds = std::env::var("LORIS_SEEDS").map_or(4, |count| count.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        let kind = if seed % 2 == 0 { DeviceKind::Ssd } else { DeviceKind::Hdd };
        let (spy, module) = Spy::formatted([100, 300, 1500][seed as usize % 3] * MIB, kind);
        let mut options = options();
        options.node_cache_bytes = if seed % 4 < 2 { 32 * MIB } else { 256 << 10 };
        let (volumes, durable) =
            ([(VOLUME, BTreeMap::new())].into(), (Volumes::new(), spy.below.duplicate()));
        let mut model = Model { spy, module, options, random: Random::new(seed), volumes, durable };
        for number in 0..FILES {
            model.write(id(VOLUME, number), 0..if LARGE.contains(&number) { LARGE_BLOCKS } else { 1 });
        }
        (0..6).for_each(|_| model.round());
        model.volumes.keys().for_each(|&volume| model.module.delete_volume(volume).unwrap());
        settle(&*model.module);
        repair(&*model.module);
        assert_eq!(problems(&*model.module), Vec::<String>::new());
        assert!(model.module.space().capacity_bytes - model.module.space().free_bytes < 8 * B);
    }
}
