//! The files in use: one lock and one decoded record for each.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use foldhash::fast::FixedState;
use loris_interface::{Error, FileId, FileNumber, Result, VolumeId};
use parking_lot::{Mutex, RwLock};

use crate::index::Index;
use crate::index::record::Record;
use crate::tiering::Inherited;
use crate::volumes::Volume;

const SHARDS: usize = 64;
const SHARD_FILES_MAX: usize = 256;
const RECENT_CHANGES: usize = 8;

pub(crate) struct OpenFile {
    pub(crate) id: FileId,
    pub(crate) volume: Arc<Volume>,
    pub(crate) state: RwLock<FileState>,
    pub(crate) inherited: Mutex<Option<Inherited>>,
}

impl OpenFile {
    pub(crate) fn index(&self) -> &Index {
        &self.volume.index
    }
}

pub(crate) struct FileState {
    id: FileId,
    /// As in the index. `None` if the file does not exist.
    pub(crate) record: Option<Record>,
    pub(crate) changes: ChangeLog,
}

impl FileState {
    pub(crate) fn record(&self) -> Result<&Record> {
        self.record.as_ref().ok_or(Error::NoFile(self.id))
    }
}

/// The last few ranges whose contents or placement changed, so that the mover can read without a lock.
#[derive(Default)]
pub(crate) struct ChangeLog {
    pub(crate) count: u64,
    recent: VecDeque<Range<u64>>,
}

impl ChangeLog {
    pub(crate) fn note(&mut self, blocks: Range<u64>) {
        self.count += 1;
        self.recent.truncate(RECENT_CHANGES - 1);
        self.recent.push_front(blocks);
    }

    /// Whether `blocks` is certain not to have changed since the log stood at `count`.
    pub(crate) fn spared(&self, blocks: &Range<u64>, count: u64) -> bool {
        let since = (self.count - count) as usize;
        let apart = |other: &Range<u64>| other.end <= blocks.start || blocks.end <= other.start;
        since <= self.recent.len() && self.recent.iter().take(since).all(apart)
    }
}

type Shard = Mutex<HashMap<FileId, Arc<OpenFile>, FixedState>>;

pub(crate) struct OpenFiles([Shard; SHARDS]);

impl Default for OpenFiles {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Shard::default()))
    }
}

impl OpenFiles {
    /// The one `OpenFile` for `id`, whether or not the file exists.
    pub(crate) fn get(
        &self,
        id: FileId,
        volume: impl FnOnce() -> Result<Arc<Volume>>,
    ) -> Result<Arc<OpenFile>> {
        let mut shard = self.0[id.number.0 as usize % SHARDS].lock();
        if let Some(file) = shard.get(&id) {
            return Ok(file.clone());
        }
        let volume = volume()?;
        if !(FileNumber::FIRST..=FileNumber::MAX).contains(&id.number) {
            return Err(Error::Invalid("file numbers run from 1 to 2^40 - 1"));
        }
        let state = FileState { id, record: volume.index.record(id.number)?, changes: ChangeLog::default() };
        let file = Arc::new(OpenFile { id, volume, state: RwLock::new(state), inherited: Mutex::new(None) });
        if shard.len() >= SHARD_FILES_MAX {
            shard.retain(|_, file| Arc::strong_count(file) > 1);
        }
        shard.insert(id, file.clone());
        Ok(file)
    }

    pub(crate) fn forget_volume(&self, volume: VolumeId) {
        self.0.iter().for_each(|shard| shard.lock().retain(|id, _| id.volume != volume));
    }
}
