//! Memory that direct I/O accepts.

use super::BLOCK;

/// A buffer that starts on a page boundary, and is reused at any length.
#[derive(Default)]
pub(super) struct Aligned {
    bytes: Vec<u8>,
}

impl Aligned {
    pub(super) fn capacity(&self) -> usize {
        self.bytes.len().saturating_sub(BLOCK)
    }

    /// Its first `length` bytes. Growing it loses what it held.
    pub(super) fn slice(&mut self, length: usize) -> &mut [u8] {
        if self.bytes.len() < length + BLOCK {
            self.bytes = vec![0; length.next_power_of_two() + BLOCK];
        }
        let start = self.bytes.as_ptr().addr().wrapping_neg() % BLOCK;
        &mut self.bytes[start..start + length]
    }
}
