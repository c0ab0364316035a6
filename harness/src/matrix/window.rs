//! The start of a device, as a smaller device.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use loris_interface::{Device, DeviceStats};

pub(super) struct Window {
    pub(super) device: Arc<dyn Device>,
    pub(super) size_bytes: u64,
}

impl Device for Window {
    fn name(&self) -> &str {
        self.device.name()
    }

    fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.device.read(offset, buffer)
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.device.write(offset, data)
    }

    fn flush(&self) -> io::Result<()> {
        self.device.flush()
    }

    fn write_and_flush(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.device.write_and_flush(offset, data)
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        self.device.discard(range)
    }

    fn stats(&self) -> DeviceStats {
        self.device.stats()
    }
}
