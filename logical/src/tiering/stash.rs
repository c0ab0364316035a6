//! The bytes last read from slow tiers, so that a promotion need not read them again.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use loris_interface::{BLOCK_BYTES, FileId};
use parking_lot::Mutex;

const STASH_BYTES_MAX: usize = 16 << 20;
const READ_BYTES_MAX: usize = 2 << 20;

/// A file, its stamp, and the first block. A change to the file changes the stamp, so nothing
/// here can be out of date.
type Key = (FileId, u64, u64);

#[derive(Default)]
struct Reads {
    by_key: BTreeMap<Key, Arc<[u8]>>,
    oldest_first: VecDeque<Key>,
    bytes: usize,
}

#[derive(Default)]
pub(super) struct Stash(Mutex<Reads>);

impl Stash {
    pub(super) fn keep(&self, file: FileId, stamp: u64, first: u64, bytes: &[u8]) {
        if bytes.len() > READ_BYTES_MAX {
            return;
        }
        let (key, bytes) = ((file, stamp, first), Arc::<[u8]>::from(bytes));
        let mut reads = self.0.lock();
        reads.bytes += bytes.len();
        match reads.by_key.insert(key, bytes) {
            Some(replaced) => reads.bytes -= replaced.len(),
            None => reads.oldest_first.push_back(key),
        }
        while reads.bytes > STASH_BYTES_MAX
            && let Some(oldest) = reads.oldest_first.pop_front()
        {
            reads.bytes -= reads.by_key.remove(&oldest).map_or(0, |bytes| bytes.len());
        }
    }

    /// Fills as much of the start of `buffer` as it can, from block `first`, and returns how many blocks.
    pub(super) fn fill(&self, file: FileId, stamp: u64, first: u64, mut buffer: &mut [u8]) -> u64 {
        let mut block = first;
        loop {
            let found = self
                .0
                .lock()
                .by_key
                .range((file, stamp, 0)..=(file, stamp, block))
                .next_back()
                .map(|(key, bytes)| (key.2, bytes.clone()));
            let rest = found
                .as_ref()
                .and_then(|(start, bytes)| bytes.get(usize::try_from((block - start) * BLOCK_BYTES).ok()?..));
            let rest = rest.unwrap_or_default();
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
