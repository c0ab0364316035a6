//! A device in memory whose cable can be pulled.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use loris_interface::{Device, DeviceStats};
use loris_physical::MemoryDevice;

pub(crate) struct Disk {
    memory: MemoryDevice,
    pulled: AtomicBool,
}

impl Disk {
    pub(crate) fn new(name: String, size_bytes: u64) -> Self {
        Self { memory: MemoryDevice::new(name, size_bytes), pulled: AtomicBool::new(false) }
    }

    pub(crate) fn pull(&self, pulled: bool) {
        self.pulled.store(pulled, SeqCst);
    }

    fn connected(&self) -> io::Result<&MemoryDevice> {
        if self.pulled.load(SeqCst) { Err(io::Error::other("no cable")) } else { Ok(&self.memory) }
    }
}

impl Device for Disk {
    fn name(&self) -> &str {
        self.memory.name()
    }

    fn size_bytes(&self) -> u64 {
        self.memory.size_bytes()
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.connected()?.read(offset, buffer)
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.connected()?.write(offset, data)
    }

    fn flush(&self) -> io::Result<()> {
        self.connected()?.flush()
    }

    fn stats(&self) -> DeviceStats {
        self.memory.stats()
    }
}
