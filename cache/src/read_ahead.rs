//! Noticing sequential readers, and fetching ahead of them.

use std::ops::Range;

use loris_interface::{FileId, Progress};
use smallvec::SmallVec;

use crate::Cache;
use crate::blocks::{Ranges, around, ceiling, floor, length};
use crate::memory::{EXTENT_BYTES, Extent, Locked};
use crate::read::missing;

/// Readers of one file that are followed at a time.
const STREAMS_MAX: usize = 4;
/// Files that wait for read-ahead at a time.
const QUEUE_FILES_MAX: usize = 256;
/// A shorter run of adjacent reads is taken for chance.
const RUN_BYTES_MIN: u64 = 32 * 1024;
/// Requests this long come from the kernel's read-ahead, whose threads overtake each other.
const REORDERED_BYTES_MIN: u64 = 128 * 1024;
/// By how many requests they may.
const REORDERED_REQUESTS_MAX: u64 = 4;

struct Stream {
    /// The furthest that it has read.
    end: u64,
    run_bytes: u64,
    /// How far read-ahead has been planned.
    ahead: u64,
}

/// The recent readers of one file.
#[derive(Default)]
pub(crate) struct Streams {
    /// The latest is last.
    recent: SmallVec<[Stream; 1]>,
    /// Blocks to read ahead that no one has started on.
    planned: Ranges,
}

impl Streams {
    /// Notes a read, and returns whether it goes on from earlier ones.
    pub(crate) fn observe(&mut self, range: &Range<u64>) -> bool {
        let bytes = length(range);
        self.planned.remove(around(range));
        let slack =
            if bytes < REORDERED_BYTES_MIN { 0 } else { bytes.min(EXTENT_BYTES) * REORDERED_REQUESTS_MAX };
        let follows = |stream: &Stream| stream.end.abs_diff(range.start) <= slack;
        if let Some(index) = self.recent.iter().rposition(follows) {
            let old = self.recent.remove(index);
            let run_bytes = old.run_bytes.saturating_add(bytes);
            self.recent.push(Stream { end: old.end.max(range.end), run_bytes, ahead: old.ahead });
            return run_bytes >= RUN_BYTES_MIN;
        }
        if self.recent.len() == STREAMS_MAX {
            let oldest = self.recent.remove(0);
            self.planned.remove(0..oldest.ahead);
        }
        self.recent.push(Stream { end: range.end, run_bytes: bytes, ahead: 0 });
        false
    }

    /// Widens the latest stream's window as its run grows, in steps worth a request of their own.
    fn plan(&mut self, size: u64, window_bytes_max: u64) -> bool {
        let Some(stream) = self.recent.last_mut() else { return false };
        let window_bytes = floor(stream.run_bytes.saturating_mul(2).min(window_bytes_max));
        let step_bytes = (window_bytes / 2).next_power_of_two().min(EXTENT_BYTES);
        let start = stream.ahead.max(ceiling(stream.end));
        let end = ((stream.end + window_bytes) / step_bytes * step_bytes).min(ceiling(size));
        stream.ahead = end.max(start);
        self.planned.insert(start..end);
        start < end
    }

    fn take_planned(&mut self) -> Option<Range<u64>> {
        let first = self.planned.iter().next()?;
        let piece = first.start..first.end.min((first.start / EXTENT_BYTES + 1) * EXTENT_BYTES);
        self.planned.remove(piece.clone());
        Some(piece)
    }
}

impl Cache {
    pub(crate) fn plan_read_ahead(&self, state: &mut Locked) {
        let size = state.stored_size;
        if state.streams.plan(size, self.limits.read_ahead_bytes) {
            self.queue_read_ahead(state.file());
        }
    }

    fn queue_read_ahead(&self, file: FileId) {
        let mut queue = self.read_ahead_queue.lock();
        if queue.len() < QUEUE_FILES_MAX && !queue.contains(&file) {
            queue.push_back(file);
            drop(queue);
            self.clock.ring();
        }
    }

    /// Fetches up to a mebibyte for a sequential reader. Several threads may call it at once, and
    /// then one's I/O overlaps with another's checksums.
    pub fn step_read_ahead(&self) -> Progress {
        let Some(file) = self.read_ahead_queue.lock().pop_front() else { return Progress::Idle };
        let Some(slot) = self.table.find(file) else { return Progress::Worked };
        let mut state = self.table.lock(&slot);
        let Some(piece) = state.streams.take_planned() else { return Progress::Worked };
        if !state.streams.planned.is_empty() {
            self.queue_read_ahead(file);
        }
        let mut position = piece.start;
        while position < piece.end.min(state.stored_size) {
            let blocks = missing(&state, position..piece.end.min(ceiling(state.stored_size)));
            position = blocks.end.max(ceiling(position + 1));
            if !blocks.is_empty() {
                self.fetch_ahead(&mut state, blocks);
            }
        }
        drop(state);
        self.table.evict();
        Progress::Worked
    }

    fn fetch_ahead(&self, state: &mut Locked, blocks: Range<u64>) {
        let (mut buffer, version) = (self.buffers.take(length(&blocks) as usize), state.version);
        // A reader who comes to a bad block meets the error itself, for its own range alone.
        if self.fetch(state, blocks.start, &mut buffer).ok() != Some(blocks.end) || state.version != version {
            return;
        }
        self.totals.read_ahead_bytes.add(length(&blocks));
        let mut extent = Extent::new(buffer);
        extent.ready = self.clock.now();
        if self.is_stream(state) {
            extent.unread_bytes = Some(length(&(blocks.start..blocks.end.min(state.size))) as u32);
        }
        state.extents.offer(blocks.start, extent);
    }
}
