//! Making one file durable: by a record if one will do, and else by a checkpoint.

use loris_interface::{BLOCK_BYTES, Error, FileId, LOG_RECORD_BYTES_MAX, Result};

use super::delta::{Contents, Delta};
use super::journal::{Journal, Need};
use super::record::{Entry, Record};
use crate::Cache;
use crate::blocks::{around, length, overlap, relative};

/// More than this of one data file is a large write, which is not worth writing twice.
pub(super) const LOGGED_DATA_BYTES_MAX: u64 = 512 * 1024;

impl Cache {
    pub(crate) fn sync_file(&self, file: FileId) -> Result<()> {
        self.check_outside_transaction()?;
        self.check_running()?;
        if let Err(halted @ Error::ReadOnly { .. }) = self.store.check_writable(file.volume) {
            return Err(halted);
        }
        self.load(&self.table.slot(file))?;
        let covered = self.store.log_covers(file);
        let need = self.journal.lock().want(file, covered);
        let durable = match need {
            Need::Nothing => true,
            Need::Checkpoint => false,
            Need::Record | Need::Patience => self.log(|journal| journal.is_wanted(file))?,
        };
        if durable { Ok(()) } else { self.checkpoint() }
    }

    /// Appends a record of the wanted files if the caller's `are_waiting` still, and returns whether
    /// they are durable. Those who wait here meanwhile share the next record.
    pub(super) fn log(&self, are_waiting: impl FnOnce(&Journal) -> bool) -> Result<bool> {
        let _durability = self.durability.lock();
        self.check_running()?;
        let journal = self.journal.lock();
        if journal.is_incomplete() || !are_waiting(&journal) {
            return Ok(!journal.is_incomplete());
        }
        drop(journal);

        let gate = self.gate.write();
        // A transaction that could not finish has stopped the cache before it let go of the gate.
        self.check_running()?;
        let mut journal = self.journal.lock();
        let deltas = (!journal.is_incomplete()).then(|| journal.take_record());
        drop(journal);
        let record = deltas.as_deref().and_then(|deltas| self.encode(deltas));
        let data_bytes =
            deltas.iter().flatten().map(|(file, delta)| self.replayed_data_bytes(*file, delta)).sum();
        drop(gate);

        let appended = record.is_some_and(|record| self.append(&record, data_bytes));
        let mut journal = self.journal.lock();
        if appended {
            journal.appended();
        } else {
            journal.give_up();
        }
        Ok(appended)
    }

    /// The most file data that a replay of `delta` writes. Cutting a file within a block rewrites that block.
    fn replayed_data_bytes(&self, file: FileId, delta: &Delta) -> u64 {
        let is_data = || self.table.find(file).is_none_or(|slot| !self.table.lock(&slot).is_metadata());
        delta.contents.as_ref().filter(|_| is_data()).map_or(0, |contents| {
            let cuts = 2 * contents.punched.runs() as u64 + u64::from(contents.lowest_size.is_some());
            contents.written.iter().map(|range| length(&around(&range))).sum::<u64>() + cuts * BLOCK_BYTES
        })
    }

    fn append(&self, record: &Record, data_bytes: u64) -> bool {
        if record.is_empty() {
            return true;
        } else if !self.store.admit_replay(data_bytes) {
            return false;
        }
        if let Err(error) = self.store.log_append(record.bytes()) {
            tracing::debug!(%error, "the intent log took no record, so a checkpoint follows");
            return false;
        }
        self.totals.log_records.add(1);
        self.totals.logged_bytes.add(record.bytes().len() as u64);
        true
    }

    /// The record for `deltas`, if there can be one. Files come first, then attributes, then
    /// contents, so that data is placed with every hint and parent known.
    fn encode(&self, deltas: &[(FileId, Delta)]) -> Option<Record> {
        let mut record = Record::new();
        let structures =
            || deltas.iter().filter_map(|(file, delta)| Some((*file, delta.structure.as_ref()?)));
        for (file, structure) in structures() {
            if structure.deleted {
                record.push(file, &Entry::Delete)?;
            }
            if let Some(file_type) = structure.created {
                record.push(file, &Entry::Create(file_type))?;
            }
        }
        for (file, structure) in structures() {
            for (key, value) in structure.attributes.iter() {
                record.push(file, &Entry::Attribute(key, value))?;
            }
        }
        let changed = || deltas.iter().filter_map(|(file, delta)| Some((*file, delta.contents.as_ref()?)));
        // What frees room comes before all that takes it.
        for (file, contents) in changed() {
            let size = self.load(&self.table.slot(file)).ok()?.0.size;
            let sizes = contents.lowest_size.map(Entry::Truncate).into_iter().chain([Entry::Resize(size)]);
            for entry in sizes.chain(contents.punched.iter().map(Entry::Punch)) {
                record.push(file, &entry)?;
            }
        }
        for (file, contents) in changed() {
            self.encode_contents(&mut record, file, contents)?;
        }
        Some(record)
    }

    fn encode_contents(&self, record: &mut Record, file: FileId, contents: &Contents) -> Option<()> {
        let slot = self.table.slot(file);
        let (state, _) = self.load(&slot).ok()?;
        let bytes_max = if state.is_metadata() { LOG_RECORD_BYTES_MAX as u64 } else { LOGGED_DATA_BYTES_MAX };
        if contents.inexpressible || contents.written_bytes() > bytes_max {
            return None;
        }
        for entry in contents.preallocated.iter().map(Entry::Preallocate) {
            record.push(file, &entry)?;
        }
        for range in contents.written.iter() {
            // What has been evicted is not read back, for that could wake a disk for every sync.
            let parts = state.extents.touching(range.clone());
            let parts = parts.map(|(covered, extent)| {
                &extent.bytes()[relative(&overlap(&covered, &range), covered.start)]
            });
            record.push_write(file, &range, parts)?;
        }
        Some(())
    }
}
