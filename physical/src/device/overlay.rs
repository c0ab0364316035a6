//! A device that can be written without changing it.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use loris_interface::{BLOCK_BYTES, Device, DeviceStats};
use parking_lot::RwLock;

use super::{BLOCK, check_request};

/// Reads another device, and keeps what is written in RAM. That device sees nothing but reads.
pub struct OverlayDevice {
    below: Arc<dyn Device>,
    written: RwLock<BTreeMap<u64, Box<[u8]>>>,
}

impl OverlayDevice {
    /// An overlay that so far reads just as `below` does.
    pub fn new(below: Arc<dyn Device>) -> Self {
        Self { below, written: RwLock::default() }
    }
}

impl Device for OverlayDevice {
    fn name(&self) -> &str {
        self.below.name()
    }

    fn size_bytes(&self) -> u64 {
        self.below.size_bytes()
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        check_request(offset, buffer.len() as u64, self.size_bytes())?;
        let (first, count) = (offset / BLOCK_BYTES, buffer.len() / BLOCK);
        let numbers = first..first + count as u64;
        if self.written.read().range(numbers.clone()).count() < count {
            self.below.read(offset, buffer)?;
        }
        for (number, block) in self.written.read().range(numbers) {
            buffer[(number - first) as usize * BLOCK..][..BLOCK].copy_from_slice(block);
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        check_request(offset, data.len() as u64, self.size_bytes())?;
        self.written.write().extend((offset / BLOCK_BYTES..).zip(data.chunks(BLOCK).map(Box::from)));
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn stats(&self) -> DeviceStats {
        self.below.stats()
    }
}
