//! Memory for file contents.
//!
//! Large buffers are aligned for direct I/O, and are recycled, because faulting in fresh pages costs
//! about as much as hashing them. Small ones are plain: aligning one would double its size.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut, Range};
use std::sync::Arc;

use loris_interface::BLOCK_BYTES;
use parking_lot::Mutex;

const ALIGNMENT_BYTES: usize = BLOCK_BYTES as usize;
/// The smallest large buffer.
const LARGE_BYTES: usize = 64 * 1024;
/// Large buffers come in multiples of this, so that a spare is likely to fit.
const GRAIN_BYTES: usize = 16 * 1024;

struct Spares {
    allocations: VecDeque<Vec<u8>>,
    bytes: usize,
    bytes_max: usize,
}

/// Where buffers come from.
#[derive(Clone)]
pub(crate) struct Buffers(Arc<Mutex<Spares>>);

impl Buffers {
    pub(crate) fn new(spare_bytes_max: u64) -> Self {
        let spares = Spares { allocations: VecDeque::new(), bytes: 0, bytes_max: spare_bytes_max as usize };
        Self(Arc::new(Mutex::new(spares)))
    }

    /// A buffer that may hold another file's bytes: the caller overwrites all of it.
    pub(crate) fn take(&self, length: usize) -> Buffer {
        if length < LARGE_BYTES {
            return Buffer::small(vec![0; length]);
        }
        let wanted = length.next_multiple_of(GRAIN_BYTES) + ALIGNMENT_BYTES;
        let allocation = self.take_spare(wanted).unwrap_or_else(|| vec![0; wanted]);
        let start = allocation.as_ptr().addr().wrapping_neg() % ALIGNMENT_BYTES;
        Buffer { allocation, window: start..start + length, home: Some(self.clone()) }
    }

    fn take_spare(&self, length: usize) -> Option<Vec<u8>> {
        let mut spares = self.0.lock();
        // The newest is the likeliest to be in the processor's cache.
        let index = spares.allocations.iter().rposition(|spare| spare.len() == length)?;
        spares.bytes -= length;
        spares.allocations.remove(index)
    }

    fn give_back(&self, allocation: Vec<u8>) {
        let mut spares = self.0.lock();
        spares.bytes += allocation.len();
        spares.allocations.push_back(allocation);
        while spares.bytes > spares.bytes_max
            && let Some(oldest) = spares.allocations.pop_front()
        {
            spares.bytes -= oldest.len();
        }
    }

    pub(crate) fn spare_bytes(&self) -> u64 {
        self.0.lock().bytes as u64
    }

    pub(crate) fn drop_spares(&self) {
        let mut spares = self.0.lock();
        spares.allocations.clear();
        spares.bytes = 0;
    }
}

pub(crate) struct Buffer {
    allocation: Vec<u8>,
    window: Range<usize>,
    home: Option<Buffers>,
}

impl Buffer {
    fn small(allocation: Vec<u8>) -> Self {
        Self { window: 0..allocation.len(), allocation, home: None }
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.allocation.len()
    }

    pub(crate) fn copy(&self, part: Range<usize>) -> Self {
        match &self.home {
            Some(home) if part.len() >= LARGE_BYTES => {
                let mut copy = home.take(part.len());
                copy.copy_from_slice(&self[part]);
                copy
            }
            _ => Self::small(self[part].to_vec()),
        }
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Self {
        self.copy(0..self.len())
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.allocation[self.window.clone()]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.allocation[self.window.clone()]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Some(home) = &self.home {
            home.give_back(std::mem::take(&mut self.allocation));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_buffers_are_aligned_and_recycled_within_a_bound() {
        let buffers = Buffers::new(3 << 20);
        let taken: Vec<Buffer> = (0..5).map(|_| buffers.take(1 << 20)).collect();
        assert!(taken.iter().all(|buffer| buffer.as_ptr().addr() % 4096 == 0 && buffer.len() == 1 << 20));
        let last = taken[4].as_ptr();
        drop(taken);
        assert_eq!(buffers.spare_bytes(), 2 * ((1 << 20) + 4096));
        assert_eq!(buffers.take(1 << 20).as_ptr(), last);
    }
}
