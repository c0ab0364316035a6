//! Which blocks of a file are data, when some are in the store and some are dirty.

use std::ops::Range;

use loris_interface::{FileId, FileStat, FileType, Result};

use crate::Cache;
use crate::blocks::{Ranges, around, ceiling, floor, length, overlap};
use crate::memory::State;

/// The dirty blocks that add to what the store counts as allocated.
///
/// Finding that out takes the store's index, so it is left to the first `stat` after a write.
#[derive(Default)]
pub(crate) struct Fresh {
    /// Dirty, and not yet looked up.
    unknown: Ranges,
    /// Dirty, and holes in the store.
    holes: Ranges,
    hole_bytes: u64,
}

impl Fresh {
    /// `blocks` were clean, and are now dirty.
    pub(crate) fn add(&mut self, blocks: Range<u64>) {
        self.unknown.insert(blocks);
    }

    /// `blocks` are as in the store.
    pub(crate) fn remove(&mut self, blocks: Range<u64>) {
        self.unknown.remove(blocks.clone());
        self.hole_bytes -= self.holes.remove(blocks);
    }

    /// Of the blocks that were `looked_up`, the store has `data`.
    fn learn(&mut self, looked_up: &[Range<u64>], data: &Ranges) {
        for hole in looked_up.iter().flat_map(|blocks| data.gaps(blocks)) {
            for still_dirty in self.unknown.within(hole) {
                self.hole_bytes += self.holes.gaps(&still_dirty).iter().map(length).sum::<u64>();
                self.holes.insert(still_dirty);
            }
        }
        for blocks in looked_up {
            self.unknown.remove(blocks.clone());
        }
    }
}

fn stat_of(state: &State, file_type: FileType, stored_bytes: u64) -> FileStat {
    // Preallocated blocks look like holes, and are not to count twice once they are dirty.
    let allocated_bytes = (stored_bytes + state.fresh.hole_bytes).min(stored_bytes.max(ceiling(state.size)));
    FileStat { file_type, size: state.size, allocated_bytes }
}

impl Cache {
    pub(crate) fn stat_file(&self, file: FileId) -> Result<FileStat> {
        let Some(slot) = self.table.find(file) else { return self.store.stat(file) };
        let (state, file_type) = self.load(&slot)?;
        if let Some(stored_bytes) = state.stored_allocated_bytes
            && state.fresh.unknown.is_empty()
        {
            return Ok(stat_of(&state, file_type, stored_bytes));
        }
        drop(state);
        // Write-back is kept out, or a run on its way to the store could be counted on neither side.
        let _changing = slot.changing.lock();
        let (state, file_type) = self.load(&slot)?;
        let (known_bytes, stored_size) = (state.stored_allocated_bytes, state.stored_size);
        let unknown: Vec<Range<u64>> = state.fresh.unknown.iter().collect();
        drop(state);
        let stored_bytes = match known_bytes {
            Some(bytes) => bytes,
            None => self.store.stat(file)?.allocated_bytes,
        };
        let data = self.stored_data(file, &unknown, stored_size)?;
        let mut state = self.table.lock(&slot);
        state.fresh.learn(&unknown, &data);
        state.stored_allocated_bytes = Some(stored_bytes);
        Ok(stat_of(&state, file_type, stored_bytes))
    }

    /// The blocks among `ranges` that are data in the store.
    fn stored_data(&self, file: FileId, ranges: &[Range<u64>], stored_size: u64) -> Result<Ranges> {
        let mut data = Ranges::default();
        for mut rest in ranges.iter().cloned() {
            while rest.start < rest.end.min(stored_size)
                && let Some(run) = self.store.next_data(file, rest.clone())?
            {
                rest.start = ceiling(run.end);
                data.insert(around(&run));
            }
        }
        Ok(data)
    }

    pub(crate) fn find_data(&self, file: FileId, range: Range<u64>) -> Result<Option<Range<u64>>> {
        let Some(slot) = self.table.find(file) else { return self.store.next_data(file, range) };
        // Held throughout, so that a block on its way to the store is seen on one side or the other.
        let (state, _) = self.load(&slot)?;
        let range = range.start..range.end.min(state.size);
        if range.is_empty() {
            return Ok(None);
        }
        let end = ceiling(range.end);
        let next_runs = |from: u64| -> Result<_> {
            let stored = self.store.next_data(file, from..end)?.map(|run| around(&run));
            Ok(stored.into_iter().chain(state.extents.dirty().within(from..end).next()))
        };
        let Some(mut run) = next_runs(floor(range.start))?.min_by_key(|run| run.start) else {
            return Ok(None);
        };
        while run.end < end
            && let Some(joined) = next_runs(run.end)?.find(|next| next.start == run.end)
        {
            run.end = joined.end;
        }
        Ok(Some(overlap(&run, &range)))
    }
}
