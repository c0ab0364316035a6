//! Joins the consecutive small writes of each stream into long ones.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use loris_interface::{BLOCK_BYTES, DeviceKind, Result};
use parking_lot::Mutex;

use super::{Disk, Stream};
use crate::BLOCK;

const GATHERED_BYTES_MAX: usize = 1 << 20;

/// Blocks that have been written but not yet sent to the device. No block is in two of these.
#[derive(Default)]
pub(super) struct Gathered {
    bytes: Mutex<Vec<u8>>,
    /// Their first block, shifted left by 16, and their count. It changes only under the lock, and
    /// lets all who want other blocks pass without it.
    span: AtomicU64,
}

impl Gathered {
    fn blocks(&self) -> Range<u64> {
        let span = self.span.load(Ordering::Acquire);
        span >> 16..(span >> 16) + (span & 0xffff)
    }

    fn overlap(&self, blocks: &Range<u64>) -> Range<u64> {
        let own = self.blocks();
        own.start.max(blocks.start)..own.end.min(blocks.end)
    }
}

impl Disk {
    /// Writes newly allocated blocks. They reach the device by the next [`Self::send_gathered`].
    pub(crate) fn write(&self, stream: Stream, block: u64, data: &[u8]) -> Result<()> {
        self.send_overlaps(block, data)?;
        let gathered = &self.gathered[stream as usize];
        let long = data.len() >= if self.kind == DeviceKind::Hdd { 512 << 10 } else { 128 << 10 };
        let mut bytes = gathered.bytes.lock();
        if long || gathered.blocks().end != block || bytes.len() + data.len() > GATHERED_BYTES_MAX {
            self.empty(gathered, &mut bytes)?;
        }
        if long {
            drop(bytes);
            return self.send(block, data);
        }
        let first = block - (bytes.len() / BLOCK) as u64;
        bytes.extend_from_slice(data);
        gathered.span.store(first << 16 | (bytes.len() / BLOCK) as u64, Ordering::Release);
        Ok(())
    }

    /// How much has been written and not yet sent.
    pub(crate) fn gathered_bytes(&self) -> u64 {
        self.gathered
            .iter()
            .map(Gathered::blocks)
            .map(|blocks| (blocks.end - blocks.start) * BLOCK_BYTES)
            .sum()
    }

    /// Sends all that has been written to the device.
    pub(crate) fn send_gathered(&self) -> Result<()> {
        [Stream::Data, Stream::FirstTwin, Stream::SecondTwin].into_iter().try_for_each(|stream| {
            let gathered = &self.gathered[stream as usize];
            self.empty(gathered, &mut gathered.bytes.lock())
        })
    }

    /// A block can be freed and reused while its old contents wait here. Those must go first.
    pub(super) fn send_overlaps(&self, block: u64, data: &[u8]) -> Result<()> {
        let blocks = block..block + (data.len() / BLOCK) as u64;
        let mut overlapping = self.gathered.iter().filter(|gathered| !gathered.overlap(&blocks).is_empty());
        overlapping.try_for_each(|gathered| self.empty(gathered, &mut gathered.bytes.lock()))
    }

    /// Copies of those of `blocks` that have not been sent, each with its first block.
    pub(super) fn gathered_parts(&self, blocks: &Range<u64>) -> Vec<(u64, Vec<u8>)> {
        let copy = |gathered: &Gathered| {
            let bytes = gathered.bytes.lock();
            let (first, overlap) = (gathered.blocks().start, gathered.overlap(blocks));
            let position = |block: u64| (block - first) as usize * BLOCK;
            (!overlap.is_empty())
                .then(|| (overlap.start, bytes[position(overlap.start)..position(overlap.end)].to_vec()))
        };
        self.gathered
            .iter()
            .filter(|gathered| !gathered.overlap(blocks).is_empty())
            .filter_map(copy)
            .collect()
    }

    /// After a failure the bytes stay, so that they can still be read.
    fn empty(&self, gathered: &Gathered, bytes: &mut Vec<u8>) -> Result<()> {
        if !bytes.is_empty() {
            self.send(gathered.blocks().start, bytes)?;
            gathered.span.store(0, Ordering::Release);
            bytes.clear();
        }
        Ok(())
    }
}
