//! A device as the rest of the module sees it: in blocks, with its faults counted.

mod gather;
mod scattered;
mod verify;

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use gather::Gathered;
use loris_interface::{BLOCK_BYTES, Device, DeviceKind, Error, ModuleHealth, Result};
pub(crate) use verify::{Flaw, Places, Remedy, Sight};

use crate::BLOCK;

/// A sequence of blocks that are allocated, and so written, one after the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stream {
    FirstTwin,
    Data,
    SecondTwin,
}

pub(crate) struct Disk {
    pub(crate) device: Arc<dyn Device>,
    pub(crate) kind: DeviceKind,
    pub(crate) blocks: u64,
    name: Arc<str>,
    gathered: [Gathered; 3],
    read_errors: AtomicU64,
    checksum_errors: AtomicU64,
    repaired_blocks: AtomicU64,
    failure: OnceLock<Error>,
}

impl Disk {
    pub(crate) fn new(device: Arc<dyn Device>, blocks: u64, kind: DeviceKind) -> Arc<Self> {
        Arc::new(Self {
            name: device.name().into(),
            device,
            kind,
            blocks,
            gathered: Default::default(),
            read_errors: AtomicU64::new(0),
            checksum_errors: AtomicU64::new(0),
            repaired_blocks: AtomicU64::new(0),
            failure: OnceLock::new(),
        })
    }

    pub(crate) fn health(&self) -> ModuleHealth {
        ModuleHealth {
            read_errors: self.read_errors.load(Relaxed),
            checksum_errors: self.checksum_errors.load(Relaxed),
            repaired_blocks: self.repaired_blocks.load(Relaxed),
            failed: self.failure.get().is_some(),
        }
    }

    /// Whether any read has gone wrong since the device was opened.
    pub(crate) fn has_faults(&self) -> bool {
        self.read_errors.load(Relaxed) > 0 || self.checksum_errors.load(Relaxed) > 0
    }

    /// Stops all further changes and checkpoints, and hands the cause back.
    pub(crate) fn fail(&self, cause: Error) -> Error {
        if self.failure.set(cause.clone()).is_ok() {
            tracing::error!(device = &*self.name, %cause, "the device takes no more changes");
        }
        cause
    }

    /// The cause of the failure, if the module has failed.
    pub(crate) fn check_running(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    pub(crate) fn damaged(&self, what: &'static str, block: u64) -> Error {
        Error::Damaged { device: Arc::clone(&self.name), what, offset: block.saturating_mul(BLOCK_BYTES) }
    }

    /// The extent at `block` may be sound, but its blocks are not the file's bytes as they stand.
    pub(crate) fn unknown_flags(&self, flags: u16, block: u64) -> Error {
        let message = format!("its extent has unknown flags ({flags:#x}): upgrade Loris");
        self.io_error("a read", block, io::Error::new(io::ErrorKind::Unsupported, message))
    }

    fn io_error(&self, operation: &'static str, block: u64, source: io::Error) -> Error {
        let (device, offset) = (Arc::clone(&self.name), block * BLOCK_BYTES);
        Error::Io { device, operation, offset, source: Arc::new(source) }
    }

    /// Reads whole blocks, and verifies nothing.
    pub(crate) fn read(&self, block: u64, buffer: &mut [u8]) -> Result<()> {
        let blocks = block..block.saturating_add((buffer.len() / BLOCK) as u64);
        if blocks.end > self.blocks {
            return Err(self.damaged("a pointer to the block", block));
        }
        let waiting = self.gathered_parts(&blocks);
        if waiting.iter().map(|(_, bytes)| bytes.len()).sum::<usize>() < buffer.len() || waiting.len() > 1 {
            self.device.read(block * BLOCK_BYTES, buffer).map_err(|error| {
                self.read_errors.fetch_add(1, Relaxed);
                self.io_error("a read", block, error)
            })?;
        }
        for (first, bytes) in waiting {
            buffer[(first - block) as usize * BLOCK..][..bytes.len()].copy_from_slice(&bytes);
        }
        Ok(())
    }

    /// Writes blocks that belong to no stream.
    pub(crate) fn write_in_place(&self, block: u64, data: &[u8]) -> Result<()> {
        self.send_overlaps(block, data)?;
        self.send(block, data)
    }

    /// Writes blocks outside the allocated area, and makes them durable.
    pub(crate) fn write_and_flush(&self, block: u64, data: &[u8]) -> Result<()> {
        self.check_running()?;
        let outcome = self.device.write_and_flush(block * BLOCK_BYTES, data);
        outcome.map_err(|error| self.fail(self.io_error("a flushed write", block, error)))
    }

    /// Makes durable whatever has been sent to the device.
    pub(crate) fn flush(&self) -> Result<()> {
        self.check_running()?;
        self.device.flush().map_err(|error| self.fail(self.io_error("a flush", 0, error)))
    }

    fn send(&self, block: u64, data: &[u8]) -> Result<()> {
        self.check_running()?;
        let outcome = self.device.write(block * BLOCK_BYTES, data);
        outcome.map_err(|error| self.fail(self.io_error("a write", block, error)))
    }
}
