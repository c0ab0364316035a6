//! The cached contents of one file: runs of whole blocks, each in one buffer.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::Buffer;
use crate::blocks::{Ranges, inside, length, overlap, relative};

/// The size that long reads and writes are cut to.
pub(crate) const EXTENT_BYTES: u64 = 1 << 20;
/// An extent's share of the maps that it appears in, and its allocations' headers.
const OVERHEAD_BYTES: u64 = 288;
/// How many turns of the eviction clock an extent survives when new, and after a hit.
const CREDIT_NEW: u8 = 1;
const CREDIT_HIT: u8 = 2;

/// Whole blocks, all dirty or all clean. Bytes past the end of the file are zeros.
#[derive(Clone)]
pub(crate) struct Extent {
    /// Shared only with a write-back in flight.
    buffer: Arc<Buffer>,
    window: Range<usize>,
    /// The number of the write that last changed it, or `None` if the store has the same.
    dirty: Option<u64>,
    credit: u8,
    /// For a stream: it is dropped once this many bytes have been read from it.
    pub(crate) unread_bytes: Option<u32>,
    /// When its read-ahead ended. In a simulation that may be in a reader's future.
    pub(crate) ready: Duration,
}

impl Extent {
    pub(crate) fn new(buffer: Buffer) -> Self {
        let (window, buffer) = (0..buffer.len(), Arc::new(buffer));
        Self { buffer, window, dirty: None, credit: CREDIT_NEW, unread_bytes: None, ready: Duration::ZERO }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.buffer[self.window.clone()]
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut Arc::make_mut(&mut self.buffer)[self.window.clone()]
    }

    fn range(&self, start: u64) -> Range<u64> {
        start..start + self.window.len() as u64
    }

    fn memory_bytes(&self) -> u64 {
        self.buffer.memory_bytes() as u64 + OVERHEAD_BYTES
    }

    /// Keeps the buffer only for a part that fills most of it, so at most one part does.
    fn part(&self, part: Range<usize>) -> Self {
        let window = self.window.start + part.start..self.window.start + part.end;
        let kept = if window.len() * 2 > self.buffer.len() {
            Self { window, ..self.clone() }
        } else {
            Self::new(self.buffer.copy(window))
        };
        Self { dirty: self.dirty, credit: self.credit, unread_bytes: None, ..kept }
    }
}

#[derive(Default)]
pub(crate) struct Extents {
    by_start: BTreeMap<u64, Extent>,
    dirty: Ranges,
    writes: u64,
    /// Where the eviction clock goes on.
    hand: u64,
    clean_memory_bytes: u64,
    dirty_memory_bytes: u64,
}

impl Extents {
    pub(crate) fn is_empty(&self) -> bool {
        self.by_start.is_empty()
    }

    pub(crate) fn dirty(&self) -> &Ranges {
        &self.dirty
    }

    pub(crate) fn clean_memory_bytes(&self) -> u64 {
        self.clean_memory_bytes
    }

    pub(crate) fn dirty_memory_bytes(&self) -> u64 {
        self.dirty_memory_bytes
    }

    /// The number of the latest write.
    pub(crate) fn writes(&self) -> u64 {
        self.writes
    }

    /// The extents that touch `range`, each with all that it covers.
    pub(crate) fn touching(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, &Extent)> {
        let first = self.by_start.range(..=range.start).next_back().map_or(range.start, |(start, _)| *start);
        let candidates = self.by_start.range(first..range.end.max(first));
        let covering = candidates.map(|(start, extent)| (extent.range(*start), extent));
        covering.filter(move |(covered, _)| !overlap(covered, &range).is_empty())
    }

    fn starts(&self, range: Range<u64>) -> SmallVec<[u64; 4]> {
        self.touching(range).map(|(covered, _)| covered.start).collect()
    }

    fn at(&mut self, position: u64) -> Option<(Range<u64>, &mut Extent)> {
        let (start, extent) = self.by_start.range_mut(..=position).next_back()?;
        Some((extent.range(*start), extent)).filter(|(covered, _)| covered.contains(&position))
    }

    /// Fills the start of `buffer` from the extent at `position`. Returns the count, and when it was ready.
    pub(crate) fn read(&mut self, position: u64, buffer: &mut [u8]) -> Option<(usize, Duration)> {
        let (covered, extent) = self.at(position)?;
        let bytes = &extent.bytes()[(position - covered.start) as usize..];
        let count = bytes.len().min(buffer.len());
        buffer[..count].copy_from_slice(&bytes[..count]);
        let ready = std::mem::take(&mut extent.ready);
        match &mut extent.unread_bytes {
            Some(unread) if *unread as usize <= count => drop(self.take(covered.start)),
            Some(unread) => *unread -= count as u32,
            None => extent.credit = CREDIT_HIT,
        }
        Some((count, ready))
    }

    fn account(&mut self, extent: &Extent) -> &mut u64 {
        if extent.dirty.is_some() { &mut self.dirty_memory_bytes } else { &mut self.clean_memory_bytes }
    }

    fn put(&mut self, start: u64, extent: Extent) {
        *self.account(&extent) += extent.memory_bytes();
        self.by_start.insert(start, extent);
    }

    fn take(&mut self, start: u64) -> Option<Extent> {
        let extent = self.by_start.remove(&start)?;
        *self.account(&extent) -= extent.memory_bytes();
        Some(extent)
    }

    /// Adds what was read from the store, unless some of it has been written or read meanwhile.
    pub(crate) fn offer(&mut self, start: u64, extent: Extent) {
        if self.touching(extent.range(start)).next().is_none() {
            self.put(start, extent);
        }
    }

    /// Replaces whole blocks, which become dirty.
    pub(crate) fn write(&mut self, start: u64, buffer: Buffer) {
        self.writes += 1;
        let extent = Extent { dirty: Some(self.writes), ..Extent::new(buffer) };
        self.cut_out(extent.range(start));
        self.dirty.insert(extent.range(start));
        self.put(start, extent);
    }

    /// Writes within one extent, if that dirties nothing beyond `blocks`, the blocks that `data` touches.
    pub(crate) fn patch(&mut self, offset: u64, data: &[u8], blocks: &Range<u64>) -> bool {
        let number = self.writes + 1;
        let Some((covered, extent)) = self.at(offset) else { return false };
        let fits = if extent.dirty.is_some() { covered.end >= blocks.end } else { covered == *blocks };
        if !fits || Arc::strong_count(&extent.buffer) > 1 {
            return false;
        }
        extent.bytes_mut()[(offset - covered.start) as usize..][..data.len()].copy_from_slice(data);
        (extent.credit, extent.unread_bytes) = (CREDIT_HIT, None);
        if extent.dirty.replace(number).is_none() {
            let memory_bytes = extent.memory_bytes();
            self.clean_memory_bytes -= memory_bytes;
            self.dirty_memory_bytes += memory_bytes;
            self.dirty.insert(covered);
        }
        self.writes = number;
        true
    }

    fn cut_out(&mut self, blocks: Range<u64>) {
        for start in self.starts(blocks.clone()) {
            let Some(extent) = self.take(start) else { continue };
            for kept in [start..blocks.start, blocks.end..extent.range(start).end] {
                if !kept.is_empty() {
                    self.put(kept.start, extent.part(relative(&kept, start)));
                }
            }
        }
    }

    /// Follows a punch or truncation in the store. No write-back is in flight.
    pub(crate) fn punch(&mut self, range: Range<u64>) {
        self.cut_out(inside(&range));
        self.dirty.remove(inside(&range));
        for start in self.starts(range.clone()) {
            if let Some((covered, extent)) = self.at(start) {
                extent.bytes_mut()[relative(&overlap(&covered, &range), start)].fill(0);
            }
        }
    }

    /// The first dirty extents from `from` on that follow each other, about [`EXTENT_BYTES`] of them.
    pub(crate) fn dirty_run(&self, from: u64) -> Option<(Range<u64>, SmallVec<[Extent; 2]>)> {
        let first = self.dirty.within(from..u64::MAX).next()?;
        let mut run: Option<Range<u64>> = None;
        let mut extents = SmallVec::new();
        for (covered, extent) in self.touching(first) {
            let run = run.get_or_insert(covered.clone());
            run.end = covered.end;
            extents.push(extent.clone());
            if length(run) >= EXTENT_BYTES {
                break;
            }
        }
        Some((run?, extents))
    }

    /// The store has `run` as it was after write number `writes`. Of that, what ends by
    /// `drop_until` is forgotten.
    pub(crate) fn mark_clean(&mut self, run: Range<u64>, writes: u64, drop_until: u64) {
        for start in self.starts(run) {
            let unchanged = self.by_start[&start].dirty.is_some_and(|write| write <= writes);
            if unchanged && let Some(extent) = self.take(start) {
                self.dirty.remove(extent.range(start));
                if extent.range(start).end > drop_until {
                    self.put(start, Extent { dirty: None, ..extent });
                }
            }
        }
    }

    pub(crate) fn drop_clean(&mut self) {
        self.by_start.retain(|_, extent| extent.dirty.is_some());
        self.clean_memory_bytes = 0;
    }

    /// Moves the clock's hand over at most `extents_max` extents, or until `wanted_bytes` are free.
    /// Returns whether it has passed the last.
    pub(crate) fn sweep(&mut self, extents_max: usize, wanted_bytes: u64) -> bool {
        let goal = self.clean_memory_bytes.saturating_sub(wanted_bytes);
        for _ in 0..extents_max {
            let next = self.by_start.range_mut(self.hand..).next();
            let Some((&start, extent)) = next.filter(|_| self.clean_memory_bytes > 0) else {
                self.hand = 0;
                return true;
            };
            if self.clean_memory_bytes <= goal {
                break;
            }
            self.hand = start + 1;
            match (extent.dirty, extent.credit) {
                (Some(_), _) => {}
                (None, 0) => drop(self.take(start)),
                (None, _) => extent.credit -= 1,
            }
        }
        false
    }
}
