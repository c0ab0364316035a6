//! The files in use: one lock and one decoded record for each.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use foldhash::fast::FixedState;
use loris_interface::{Error, FileId, FileNumber, FileType, Result, VolumeId};
use parking_lot::{Mutex, RwLock};

use super::Volume;
use crate::catalog::Inherited;
use crate::index::Index;
use crate::index::ranges::ALL_BLOCKS;
use crate::index::record::Record;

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

#[derive(Default)]
struct Shard {
    files: HashMap<FileId, Arc<OpenFile>, FixedState>,
    purges: u64,
}

impl Shard {
    fn purge(&mut self, goes: impl Fn(&Arc<OpenFile>) -> bool) {
        self.files.retain(|_, file| !goes(file));
        self.purges += 1;
    }
}

/// The pages of a directory are changed in the middle of an operation and written back later, when
/// nothing can be refused any more. So one that has lost a range is refused from the start.
fn record_to_open(index: &Index, number: FileNumber) -> Result<Option<Record>> {
    let record = index.record(number)?;
    if record.as_ref().is_some_and(|record| record.file_type == FileType::Metadata) {
        index.check_ranges(number, &ALL_BLOCKS)?;
    }
    Ok(record)
}

pub(crate) struct OpenFiles([Mutex<Shard>; SHARDS]);

impl Default for OpenFiles {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Mutex::default()))
    }
}

impl OpenFiles {
    /// The one `OpenFile` for `id`, whether or not the file exists.
    pub(crate) fn get(&self, id: FileId, volume: impl Fn() -> Result<Arc<Volume>>) -> Result<Arc<OpenFile>> {
        let shard = &self.0[id.number.0 as usize % SHARDS];
        loop {
            let purges = {
                let shard = shard.lock();
                if let Some(file) = shard.files.get(&id) {
                    return Ok(file.clone());
                }
                shard.purges
            };
            let volume = volume()?;
            if !(FileNumber::FIRST..=FileNumber::MAX).contains(&id.number) {
                return Err(Error::Invalid("file numbers run from 1 to 2^40 - 1"));
            }
            // This may read a device, so the shard is not locked.
            let record = record_to_open(&volume.index, id.number);
            let mut shard = shard.lock();
            if let Some(file) = shard.files.get(&id) {
                return Ok(file.clone());
            } else if shard.purges != purges {
                // Another thread may have opened, changed and dropped it meanwhile.
                continue;
            }
            let state = RwLock::new(FileState { id, record: record?, changes: ChangeLog::default() });
            let file = Arc::new(OpenFile { id, volume, state, inherited: Mutex::new(None) });
            if shard.files.len() >= SHARD_FILES_MAX {
                shard.purge(|file| Arc::strong_count(file) == 1);
            }
            shard.files.insert(id, file.clone());
            return Ok(file);
        }
    }

    pub(crate) fn forget_volume(&self, volume: VolumeId) {
        self.0.iter().for_each(|shard| shard.lock().purge(|file| file.id.volume == volume));
    }
}
