//! A cache on the reference store and a manual clock.

use std::ops::Deref;
use std::sync::Arc;

use loris_cache::{Cache, CacheOptions};
use loris_interface::conformance::{MemoryFiles, Random};
use loris_interface::{FileId, FileType, Files, ManualClock, NewFile, Progress, Transactions, VolumeId};

pub(crate) const KIB: u64 = 1024;
pub(crate) const MIB: u64 = 1024 * KIB;
pub(crate) const VOLUME: VolumeId = VolumeId::FIRST;

pub(crate) struct Rig {
    pub(crate) cache: Arc<Cache>,
    pub(crate) store: Arc<MemoryFiles>,
    pub(crate) clock: Arc<ManualClock>,
}

impl Deref for Rig {
    type Target = Cache;

    fn deref(&self) -> &Cache {
        &self.cache
    }
}

impl Rig {
    pub(crate) fn new(capacity_bytes: u64) -> Self {
        Self::on(MemoryFiles::new(), CacheOptions::new(capacity_bytes))
    }

    pub(crate) fn on(store: MemoryFiles, options: CacheOptions) -> Self {
        let (store, clock) = (Arc::new(store), Arc::new(ManualClock::default()));
        Self { cache: Arc::new(Cache::open(store.clone(), clock.clone(), options).unwrap()), store, clock }
    }

    /// What is there after a power cut now. `self` runs on.
    pub(crate) fn recovered(&self) -> Self {
        Self::on(self.store.crashed(), CacheOptions::new(16 * MIB))
    }

    pub(crate) fn file(&self, file_type: FileType, contents: &[u8]) -> FileId {
        let file = self.next_file(VOLUME).unwrap();
        self.create(file, &NewFile::new(file_type)).unwrap();
        self.write(file, 0, contents).unwrap();
        file
    }

    /// A data file that is durable and not cached, with the store's traffic reset.
    pub(crate) fn cold_file(&self, contents: &[u8]) -> FileId {
        let file = self.file(FileType::Data, contents);
        self.cool();
        file
    }

    pub(crate) fn cool(&self) {
        self.sync_all().unwrap();
        self.drop_clean();
        self.store.take_traffic();
    }

    pub(crate) fn settle(&self) {
        while self.step_write_back() == Progress::Worked || self.step_read_ahead() == Progress::Worked {}
    }
}

pub(crate) fn pattern(seed: u64, bytes: u64) -> Vec<u8> {
    Random::new(seed).bytes(bytes as usize)
}

pub(crate) fn read(files: &dyn Files, file: FileId, offset: u64, bytes: u64) -> Vec<u8> {
    let mut buffer = vec![0xee; bytes as usize];
    let count = files.read(file, offset, &mut buffer).unwrap();
    buffer.truncate(count);
    buffer
}

pub(crate) fn contents(files: &dyn Files, file: FileId) -> Vec<u8> {
    read(files, file, 0, files.stat(file).unwrap().size)
}
