//! Reading contents.

use std::ops::Range;
use std::time::Duration;

use loris_interface::{FileId, FileType, Result};

use crate::Cache;
use crate::blocks::{around, length, overlap, relative};
use crate::memory::{EXTENT_BYTES, Extent, Locked, Slot, State};

/// A file up to this size is read whole when its reader seems to want it all.
const SMALL_FILE_BYTES: u64 = 256 * 1024;
/// A read from the start that covers this fraction of a small file is such a sign.
const FAIR_PART: u64 = 16;

/// What to do about blocks that are not cached.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Miss {
    /// Fetch and keep them.
    Keep,
    /// Fetch and keep the rest of the file too.
    Inflate,
    /// Read them into the caller's buffer, and keep nothing.
    Pass,
}

/// The blocks from `blocks.start` on that are neither cached nor being fetched.
pub(crate) fn missing(state: &State, blocks: Range<u64>) -> Range<u64> {
    let cached = state.extents.touching(blocks.clone()).next().map(|(covered, _)| covered.start);
    let fetching = state.fetching.iter().filter(|range| range.end > blocks.start).map(|range| range.start);
    blocks.start..fetching.chain(cached).fold(blocks.end, u64::min)
}

impl Cache {
    /// Locks the state of a file that exists, and gives its type.
    pub(crate) fn load<'a>(&'a self, slot: &'a Slot) -> Result<(Locked<'a>, FileType)> {
        let mut state = self.table.lock(slot);
        let file_type = match state.file_type {
            Some(file_type) => file_type,
            None => {
                let stat = self.store.stat(slot.file)?;
                state.reset(Some(stat));
                stat.file_type
            }
        };
        Ok((state, file_type))
    }

    pub(crate) fn read_file(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let slot = self.table.slot(file);
        let (mut state, file_type) = self.load(&slot)?;
        if self.bypasses(file_type) {
            drop(state);
            let count = self.store.read(file, offset, buffer)?;
            self.totals.miss_bytes.add(count as u64);
            return Ok(count);
        }
        let range = offset..offset.saturating_add(buffer.len() as u64).min(state.size);
        if range.is_empty() {
            return Ok(0);
        }
        let sequential = file_type == FileType::Data && state.streams.observe(&range);
        let wants_all = sequential || (offset == 0 && length(&range) * FAIR_PART >= state.size.min(1 << 32));
        let miss = if state.size <= SMALL_FILE_BYTES && wants_all {
            Miss::Inflate
        } else if self.is_stream(&state) && (sequential || length(&range) > self.limits.read_ahead_bytes) {
            Miss::Pass
        } else {
            Miss::Keep
        };
        if sequential && miss != Miss::Inflate {
            self.plan_read_ahead(&mut state);
        }
        self.copy_out(state, offset, &mut buffer[..length(&range) as usize], miss)
    }

    /// Whether sequential traffic to this file would push too much else out.
    pub(crate) fn is_stream(&self, state: &State) -> bool {
        !state.is_metadata() && state.size > self.limits.stream_file_bytes
    }

    /// Fills `buffer` from the extents and the store. The count is short only if the file is.
    pub(crate) fn copy_out(
        &self,
        mut state: Locked,
        offset: u64,
        buffer: &mut [u8],
        mut miss: Miss,
    ) -> Result<usize> {
        let (mut position, mut end) = (offset, offset + buffer.len() as u64);
        let (mut miss_bytes, mut ready) = (0, Duration::ZERO);
        while position < end.min(state.size) {
            end = end.min(state.size);
            let rest = &mut buffer[relative(&(position..end), offset)];
            if let Some((count, since)) = state.extents.read(position, rest) {
                position += count as u64;
                ready = ready.max(since);
                continue;
            }
            let wanted_end =
                if miss == Miss::Inflate { state.size.min(SMALL_FILE_BYTES).max(end) } else { end };
            let blocks = missing(&state, around(&(position..wanted_end)));
            if blocks.is_empty() {
                state.wait_for_fetch();
                continue;
            }
            let reached = match self.fetch_into(&mut state, blocks, position, rest, miss) {
                // The fault may lie in blocks that were not asked for.
                Err(_) if miss == Miss::Inflate => {
                    miss = Miss::Keep;
                    continue;
                }
                outcome => outcome?,
            };
            if reached <= position {
                break;
            }
            miss_bytes += reached - position;
            position = reached;
        }
        drop(state);
        self.totals.hit_bytes.add(position - offset - miss_bytes);
        if miss_bytes > 0 {
            self.totals.miss_bytes.add(miss_bytes);
            self.table.evict();
        }
        if !ready.is_zero()
            && let Some(wait) = ready.checked_sub(self.clock.now())
        {
            self.clock.sleep(wait);
        }
        Ok((position - offset) as usize)
    }

    /// Serves the start of `buffer`, which belongs at `position`, from the missing `blocks`, and
    /// returns how far that reaches.
    fn fetch_into(
        &self,
        state: &mut Locked,
        blocks: Range<u64>,
        position: u64,
        buffer: &mut [u8],
        miss: Miss,
    ) -> Result<u64> {
        let wanted = overlap(&blocks, &(position..position + buffer.len() as u64));
        let buffer = &mut buffer[..length(&wanted) as usize];
        if blocks.start >= state.stored_size {
            buffer.fill(0);
            return Ok(wanted.end);
        }
        if miss == Miss::Pass
            && position == blocks.start
            && (wanted.end == blocks.end || wanted.end == state.size)
        {
            return self.fetch(state, position, buffer);
        }
        let blocks = blocks.start..blocks.end.min(blocks.start + EXTENT_BYTES);
        let (mut fetched, version) = (self.buffers.take(length(&blocks) as usize), state.version);
        let reached = self.fetch(state, blocks.start, &mut fetched)?;
        let served = overlap(&wanted, &(position..reached));
        if !served.is_empty() {
            buffer[..length(&served) as usize].copy_from_slice(&fetched[relative(&served, blocks.start)]);
        }
        if state.version == version && reached == blocks.end {
            state.extents.offer(blocks.start, Extent::new(fetched));
        }
        Ok(served.end)
    }

    /// Fills all of `buffer` from the store, with zeros past the stored size. Returns where it ends,
    /// or where the file does if that was cut short meanwhile.
    pub(crate) fn fetch(&self, state: &mut Locked, start: u64, buffer: &mut [u8]) -> Result<u64> {
        let (file, range) = (state.file(), start..start + buffer.len() as u64);
        let expected_end = range.end.min(state.stored_size);
        let count = state.fetch(around(&range), || {
            self.store.read(file, start, buffer).inspect(|count| buffer[*count..].fill(0))
        })?;
        let end = start + count as u64;
        Ok(if end < expected_end { end } else { range.end })
    }
}
