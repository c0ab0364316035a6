//! Handing dirty data to the store: in long runs, and in order of file and offset, so that what was
//! made together lies together.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use loris_interface::{FileId, Result};
use parking_lot::MutexGuard;

use crate::Cache;
use crate::blocks::{floor, length};
use crate::memory::{EXTENT_BYTES, Extent, Slot};

/// The most bytes, and calls on the store, in one step of write-back.
pub(crate) const STEP_BYTES: u64 = 4 << 20;
const STEP_RUNS: usize = 256;

impl Cache {
    /// Hands the store all that is dirty of `file`. That makes nothing durable.
    pub fn write_back(&self, file: FileId) -> Result<()> {
        let Some(slot) = self.table.find(file) else { return Ok(()) };
        // Bounded, for someone may append as fast as this writes.
        let (mut position, end) = (0, self.table.lock(&slot).size);
        while let Some(run) = self.write_run(&slot, position)?
            && run.end < end
        {
            position = run.end;
        }
        Ok(())
    }

    /// One pass over the dirty files. It leaves nothing dirty if no one writes meanwhile.
    pub(crate) fn write_back_all(&self) -> Result<()> {
        let files: Vec<FileId> = self.table.dirty.lock().iter().copied().collect();
        files.into_iter().try_for_each(|file| self.write_back(file))
    }

    /// Makes a writer who is over the dirty limit work it off.
    ///
    /// Unless much of the dirty data is in its own `file`, it has a margin, so that it does not wait
    /// for a disk on account of a stream that keeps the cache at the limit.
    pub(crate) fn throttle(&self, file: Option<FileId>) -> Result<()> {
        let (mut limit, nearing_cut) = (self.limits.dirty_bytes_max, self.nearing_cut.load(SeqCst) > 0);
        if self.table.usage().dirty() <= limit && !nearing_cut {
            return Ok(());
        }
        let slot = file.and_then(|file| self.table.find(file));
        let own_bytes = slot.as_ref().map_or(0, |slot| self.table.lock(slot).extents.dirty_memory_bytes());
        if let Some(slot) = slot.filter(|_| nearing_cut && own_bytes >= EXTENT_BYTES) {
            // What is left for the cut holds up the changes of all files, whatever their devices. So
            // a heavy writer takes away two runs for each that it adds.
            (0..2).try_for_each(|_| self.write_run(&slot, 0).map(drop))?;
        }
        if own_bytes < limit / 16 {
            limit += limit / 4;
        }
        let excess_bytes = || self.table.usage().dirty().saturating_sub(limit);
        // No more than the excess that it found, or other writers could keep it here for ever.
        let mut owed_bytes = excess_bytes();
        while owed_bytes > 0 && excess_bytes() > 0 {
            match self.write_some(owed_bytes.max(self.limits.stream_dirty_bytes / 8))? {
                0 => break,
                bytes => owed_bytes = owed_bytes.saturating_sub(bytes),
            }
        }
        Ok(())
    }

    /// Writes back about `wanted_bytes`, up to a step's worth, from where the last call stopped.
    /// Returns how much that was.
    pub(crate) fn write_some(&self, wanted_bytes: u64) -> Result<u64> {
        let mut written_bytes = 0;
        for _ in 0..STEP_RUNS {
            let (last, position) = *self.write_back_cursor.lock();
            let next = {
                let dirty = self.table.dirty.lock();
                let onward = dirty.range(last..).find(|file| **file != last || position != u64::MAX);
                onward.or(dirty.first()).copied()
            };
            let Some(slot) = next.and_then(|file| self.table.find(file)) else { break };
            let from = if slot.file == last && position != u64::MAX { position } else { 0 };
            let run = self.write_run(&slot, from)?;
            *self.write_back_cursor.lock() = (slot.file, run.as_ref().map_or(u64::MAX, |run| run.end));
            written_bytes += run.as_ref().map_or(0, length);
            if written_bytes >= wanted_bytes.min(STEP_BYTES) {
                break;
            }
        }
        Ok(written_bytes)
    }

    /// Writes the next run of each of a few streams. Returns whether there was any.
    pub(crate) fn write_streams(&self) -> Result<bool> {
        let files: Vec<FileId> = self.table.streaming.lock().iter().take(16).copied().collect();
        let mut worked = false;
        for slot in files.iter().filter_map(|file| self.table.find(*file)) {
            for _ in
                0..(STEP_BYTES / EXTENT_BYTES).min(self.limits.stream_dirty_bytes.div_ceil(2 * EXTENT_BYTES))
            {
                worked |= self.write_run(&slot, 0)?.is_some();
            }
        }
        Ok(worked)
    }

    /// Writes the first dirty run from `from` on, after the file's size and deferred attributes.
    /// The run stays dirty and readable until the store has it; if that fails, for good.
    fn write_run(&self, slot: &Slot, from: u64) -> Result<Option<Range<u64>>> {
        let changing = slot.changing.lock();
        let outcome = self.write_run_alone(slot, from);
        // A truncate or delete must not wait for the whole file.
        MutexGuard::unlock_fair(changing);
        self.or_stop("write-back", outcome)
    }

    fn write_run_alone(&self, slot: &Slot, from: u64) -> Result<Option<Range<u64>>> {
        let state = self.table.lock(slot);
        if !state.is_dirty() {
            return Ok(None);
        }
        self.check_running()?;
        let (size, grown, writes) = (state.size, state.size != state.stored_size, state.extents.writes());
        let run = state.extents.dirty_run(from);
        let deferred: Vec<_> =
            state.attributes.deferred().map(|(key, value)| (key.clone(), value.clone())).collect();
        drop(state);

        for (key, value) in deferred {
            self.store.set_attribute(slot.file, &key, Some(&value))?;
            self.table.lock(slot).attributes.written_back(&key, &value);
        }
        if grown {
            // First, so that the policy places the data knowing how large the file is.
            self.store.truncate(slot.file, size)?;
            self.table.lock(slot).stored_size = size;
        }
        let Some((run, extents)) = run else { return Ok(None) };
        let bytes = run.end.min(size) - run.start;
        self.write_extents(slot.file, run.start, &extents, bytes as usize)?;
        self.totals.written_back_bytes.add(bytes);

        let mut state = self.table.lock(slot);
        drop(extents);
        // A stream passes through, but for a last block that the next append will need.
        let passes =
            self.is_stream(&state) && length(&run) >= EXTENT_BYTES.min(self.limits.stream_dirty_bytes) / 2;
        let drop_until = if passes { floor(state.size) } else { 0 };
        state.store_changed();
        state.fresh.remove(run.clone());
        state.extents.mark_clean(run.clone(), writes, drop_until);
        self.release(&mut state, run.clone());
        Ok(Some(run))
    }

    /// Writes the first `bytes` of adjacent extents in one call.
    fn write_extents(&self, file: FileId, offset: u64, extents: &[Extent], bytes: usize) -> Result<()> {
        if let [only] = extents {
            return self.store.write(file, offset, &only.bytes()[..bytes]);
        }
        let mut gathered = self.buffers.take(extents.iter().map(|extent| extent.bytes().len()).sum());
        let mut position = 0;
        for part in extents.iter().map(Extent::bytes) {
            gathered[position..][..part.len()].copy_from_slice(part);
            position += part.len();
        }
        self.store.write(file, offset, &gathered[..bytes])
    }
}
