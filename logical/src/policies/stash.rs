//! The bytes last read from slow tiers, so that a promotion need not read them again.
//!
//! Reads are kept under their file's lock, and whoever changes a file forgets them under that lock,
//! so nothing here is out of date.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use loris_interface::{BLOCK_BYTES, FileId};
use parking_lot::Mutex;

const READ_BYTES_MAX: usize = 2 << 20;

/// A file, and the first block.
type Key = (FileId, u64);

#[derive(Default)]
struct Reads {
    by_key: BTreeMap<Key, Arc<[u8]>>,
    /// Each read with its length, which counts until its turn comes, forgotten or not.
    oldest_first: VecDeque<(Key, usize)>,
    bytes: usize,
}

pub(crate) struct Stash {
    reads: Mutex<Reads>,
    capacity_bytes: u64,
}

impl Stash {
    pub(super) fn new(capacity_bytes: u64) -> Self {
        Self { reads: Mutex::default(), capacity_bytes }
    }

    /// Keeps a read, and forgets the oldest until all fit.
    pub(super) fn keep(&self, file: FileId, first: u64, bytes: &[u8]) {
        if bytes.len() > READ_BYTES_MAX {
            return;
        }
        let (key, bytes) = ((file, first), Arc::<[u8]>::from(bytes));
        let mut reads = self.reads.lock();
        reads.bytes += bytes.len();
        reads.oldest_first.push_back((key, bytes.len()));
        reads.by_key.insert(key, bytes);
        while reads.bytes as u64 > self.capacity_bytes
            && let Some((oldest, length)) = reads.oldest_first.pop_front()
        {
            reads.bytes -= length;
            reads.by_key.remove(&oldest);
        }
    }

    /// Drops the reads that overlap `blocks`.
    pub(crate) fn forget(&self, file: FileId, blocks: &Range<u64>) {
        let earliest = blocks.start.saturating_sub(READ_BYTES_MAX as u64 / BLOCK_BYTES);
        let overlaps = |&(_, first): &Key, bytes: &mut Arc<[u8]>| {
            first + bytes.len() as u64 / BLOCK_BYTES > blocks.start
        };
        self.reads.lock().by_key.extract_if((file, earliest)..(file, blocks.end), overlaps).for_each(drop);
    }

    pub(crate) fn clear(&self) {
        *self.reads.lock() = Reads::default();
    }

    /// Fills as much of the start of `buffer` as it can, from block `first`, and returns how many blocks.
    pub(crate) fn fill(&self, file: FileId, first: u64, mut buffer: &mut [u8]) -> u64 {
        let mut block = first;
        loop {
            let reads = self.reads.lock();
            let found = reads.by_key.range((file, 0)..=(file, block)).next_back();
            let found = found
                .map(|(&(_, start), bytes)| (usize::try_from((block - start) * BLOCK_BYTES), bytes.clone()));
            drop(reads);
            let rest =
                found.as_ref().and_then(|(skipped, bytes)| bytes.get(skipped.ok()?..)).unwrap_or_default();
            match buffer.split_off_mut(..rest.len().min(buffer.len())) {
                Some(part) if !part.is_empty() => {
                    part.copy_from_slice(&rest[..part.len()]);
                    block += part.len() as u64 / BLOCK_BYTES;
                }
                _ => return block - first,
            }
        }
    }
}
