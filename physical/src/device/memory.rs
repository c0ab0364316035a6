//! A device in RAM.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::time::Duration;

use loris_interface::{BLOCK_BYTES, Device, DeviceStats};
use parking_lot::RwLock;

use super::{BLOCK, Counters, check_request};

/// A sparse device that holds only the blocks that are not zero. Every write is durable at once.
pub struct MemoryDevice {
    name: String,
    size_bytes: u64,
    blocks: RwLock<BTreeMap<u64, Box<[u8]>>>,
    counters: Counters,
}

impl MemoryDevice {
    /// A device of `size_bytes` zeros.
    pub fn new(name: impl Into<String>, size_bytes: u64) -> Self {
        Self { name: name.into(), size_bytes, blocks: RwLock::default(), counters: Counters::default() }
    }

    /// A second device with the same name and contents.
    pub fn duplicate(&self) -> Self {
        Self { blocks: RwLock::new(self.blocks.read().clone()), ..Self::new(&self.name, self.size_bytes) }
    }

    /// The bytes of the blocks that it holds.
    pub fn held_bytes(&self) -> u64 {
        self.blocks.read().len() as u64 * BLOCK_BYTES
    }
}

impl Device for MemoryDevice {
    fn name(&self) -> &str {
        &self.name
    }

    fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        check_request(offset, buffer.len() as u64, self.size_bytes)?;
        let blocks = self.blocks.read();
        for (number, target) in (offset / BLOCK_BYTES..).zip(buffer.chunks_mut(BLOCK)) {
            match blocks.get(&number) {
                Some(block) => target.copy_from_slice(block),
                None => target.fill(0),
            }
        }
        self.counters.read.count(buffer.len(), Duration::ZERO);
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        check_request(offset, data.len() as u64, self.size_bytes)?;
        let mut blocks = self.blocks.write();
        for (number, block) in (offset / BLOCK_BYTES..).zip(data.chunks(BLOCK)) {
            if block == [0; BLOCK] {
                blocks.remove(&number);
            } else {
                blocks.insert(number, block.into());
            }
        }
        self.counters.written.count(data.len(), Duration::ZERO);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.counters.count_flush();
        Ok(())
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        check_request(range.start, range.end.wrapping_sub(range.start), self.size_bytes)?;
        let numbers = range.start / BLOCK_BYTES..range.end / BLOCK_BYTES;
        self.blocks.write().extract_if(numbers, |_, _| true).for_each(drop);
        Ok(())
    }

    fn stats(&self) -> DeviceStats {
        self.counters.stats()
    }
}
