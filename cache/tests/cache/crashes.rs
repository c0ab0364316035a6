//! After a power cut at any moment, each file is as it once was, no older than its last sync, and
//! each transaction is whole or absent.

use std::collections::BTreeMap;
use std::time::Duration;

use loris_interface::conformance::{MemoryFiles, Random};
use loris_interface::{Clock, FileId, FileType, Files, Intent, NewFile, Result, Transactions};

use crate::rig::{MIB, Rig, VOLUME, contents};

/// Contents and attributes, or `None` if there is no such file.
type Image = Option<(Vec<u8>, Vec<(Vec<u8>, Option<Vec<u8>>)>)>;

fn image(files: &dyn Files, file: FileId) -> Image {
    let keys = files.attribute_keys(file, b"").ok()?;
    let attributes = keys.into_iter().map(|key| (key.clone(), files.attribute(file, &key).unwrap()));
    Some((contents(files, file), attributes.collect()))
}

struct Version {
    step: u64,
    /// Made by a transaction on several files, which the directory then records.
    shared: bool,
    image: Image,
}

struct Run {
    rig: Rig,
    reference: MemoryFiles,
    random: Random,
    step: u64,
    directory: FileId,
    live: Vec<FileId>,
    /// For each file, the oldest version that a crash may leave, and all later ones.
    history: BTreeMap<FileId, Vec<Version>>,
}

impl Run {
    fn new(seed: u64) -> Self {
        let (rig, reference) =
            (Rig::new(if seed.is_multiple_of(3) { MIB } else { 16 * MIB }), MemoryFiles::new());
        let directory = rig.file(FileType::Metadata, &[0; 8]);
        reference.create(directory, &NewFile::new(FileType::Metadata)).unwrap();
        reference.write(directory, 0, &[0; 8]).unwrap();
        rig.sync_all().unwrap();
        let history =
            [(directory, vec![Version { step: 0, shared: true, image: image(&reference, directory) }])];
        Self {
            rig,
            reference,
            random: Random::new(seed),
            step: 0,
            directory,
            live: vec![],
            history: history.into(),
        }
    }

    fn both(&self, change: impl Fn(&dyn Transactions) -> Result<()>) {
        change(&*self.rig).unwrap();
        change(&self.reference).unwrap();
    }

    /// Marks `file` with this step, so that no two of its versions are alike.
    fn stamp(&mut self, file: FileId, shared: bool) {
        if self.reference.stat(file).is_ok() {
            self.both(|files| files.set_attribute(file, b"step", Some(&self.step.to_le_bytes())));
        }
        let unborn = || vec![Version { step: 0, shared: true, image: None }];
        let version = Version { step: self.step, shared, image: image(&self.reference, file) };
        self.history.entry(file).or_insert_with(unborn).push(version);
    }

    fn pick(&mut self) -> FileId {
        self.live[self.random.below(self.live.len() as u64) as usize]
    }

    fn change_one(&mut self) {
        let (file, other, choice) = (self.pick(), self.pick(), self.random.below(24));
        let size = self.reference.stat(file).unwrap().size;
        let offset = if choice < 5 { size } else { self.random.position(20) };
        let range = offset..offset + self.random.position(if choice == 5 { 150 } else { 6 });
        let data = self.random.bytes((range.end - offset) as usize);
        let intent = if choice < 12 { Intent::Write(file, range.clone()) } else { Intent::Update(file) };
        self.rig.begin(intent).unwrap();
        match choice {
            0..12 => self.both(|files| files.write(file, offset, &data)),
            12..16 => self.both(|files| files.truncate(file, offset)),
            16..19 => self.both(|files| files.punch(file, range.clone())),
            19 => self.both(|files| files.preallocate(file, range.clone())),
            20 if other != file && self.reference.stat(other).unwrap().size >= 4096 => {
                self.both(|files| files.clone_range(other, 0..4096, file, 8192));
            }
            _ => self.both(|files| files.set_attribute(file, &[offset as u8 % 3], data.get(..40))),
        }
        self.stamp(file, false);
        self.rig.end();
    }

    fn change_several(&mut self) {
        self.rig.begin(Intent::Add(VOLUME, 100)).unwrap();
        let choice = if self.live.len() < 3 { 0 } else { self.random.below(6) };
        let file = if choice == 0 { self.rig.next_file(VOLUME).unwrap() } else { self.pick() };
        match choice {
            0 => {
                let new = NewFile::new(FileType::Data).named(self.directory, b"name");
                self.both(|files| files.create(file, &new));
                self.live.push(file);
            }
            1 | 2 => {
                self.both(|files| files.delete(file));
                self.live.retain(|live| *live != file);
            }
            3 => self.both(|files| files.truncate(file, 10)),
            _ => {}
        }
        self.stamp(file, true);
        let page = self.random.below(4) * 4096 + 8;
        self.both(|files| files.write(self.directory, page, &[self.step as u8; 4096]));
        self.both(|files| files.write(self.directory, 0, &self.step.to_le_bytes()));
        self.stamp(self.directory, true);
        self.rig.end();
    }

    fn acknowledge(&mut self, file: FileId) {
        let versions = self.history.get_mut(&file).unwrap();
        versions.drain(..versions.len() - 1);
    }

    fn act(&mut self) {
        self.step += 1;
        match self.random.below(40) {
            _ if self.live.is_empty() => self.change_several(),
            0..20 => self.change_one(),
            20..28 => self.change_several(),
            choice @ 28..36 => {
                let file = if choice == 28 { self.directory } else { self.pick() };
                self.rig.sync(file).unwrap();
                self.acknowledge(file);
            }
            36 => {
                let file = self.pick();
                self.rig.write_back(file).unwrap();
            }
            37 => self.rig.drop_clean(),
            38 => {
                self.rig.clock.sleep(Duration::from_secs(1));
                self.rig.settle();
            }
            _ => {
                let fails = self.random.below(4) == 0;
                self.rig.store.set_faults(|faults| faults.log_appends = fails);
            }
        }
    }

    fn check(&self, recovered: &Rig, seed: u64) {
        let last_shared = u64::from_le_bytes(contents(&**recovered, self.directory)[..8].try_into().unwrap());
        for (file, versions) in &self.history {
            let found = image(&**recovered, *file);
            let first = versions.iter().rposition(|version| version.shared && version.step <= last_shared);
            let allowed = versions[first.unwrap_or(0)..].iter();
            let mut allowed = allowed.take_while(|version| !version.shared || version.step <= last_shared);
            assert!(allowed.any(|version| version.image == found), "seed {seed}, step {}: {file}", self.step);
        }
    }
}

#[test]
fn every_crash_leaves_a_state_that_was_promised() {
    let (mut records, mut checkpoints) = (0, 0);
    for seed in 0..60 {
        let mut run = Run::new(seed);
        for _ in 0..200 {
            run.act();
            // Only a record or a commit changes what a crash leaves, and only a sync what it must.
            let traffic = run.rig.store.take_traffic();
            (records, checkpoints) = (records + traffic.log_appends, checkpoints + traffic.commits);
            if traffic.log_appends + traffic.commits > 0 || run.step.is_multiple_of(8) {
                run.check(&run.rig.recovered(), seed);
            }
        }
        run.check(&run.rig.recovered().recovered(), seed);
    }
    assert!(records > 2 * checkpoints, "{records} records and {checkpoints} checkpoints hardly test the log");
}
