//! A modelled drive, as the stack sees it.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use loris_interface::{BLOCK_BYTES, Clock, Device, DeviceStats};
use parking_lot::Mutex;

use super::blocks::Blocks;
use super::clock::{Step, VirtualClock};
use super::drive::Drive;
use super::{Direction, Transfer, nanoseconds};

/// Keeps real bytes, so that every checksum is verified, and notes each request in the script.
pub(crate) struct ModelledDevice {
    name: String,
    size_bytes: u64,
    blocks: Mutex<Blocks>,
    timing: Option<Timing>,
}

pub(super) struct Timing {
    pub(super) clock: Arc<VirtualClock>,
    pub(super) drive: Arc<Mutex<Drive>>,
    pub(super) number: usize,
}

impl ModelledDevice {
    /// A device that takes no time.
    pub(crate) fn instant(name: &str, size_bytes: u64) -> Self {
        Self { name: name.to_owned(), size_bytes, blocks: Mutex::default(), timing: None }
    }

    pub(super) fn timed(self, timing: Timing) -> Self {
        Self { timing: Some(timing), ..self }
    }

    fn check(&self, offset: u64, bytes: u64) -> io::Result<()> {
        let fits = offset.checked_add(bytes).is_some_and(|end| end <= self.size_bytes);
        if fits && (offset | bytes).is_multiple_of(BLOCK_BYTES) {
            return Ok(());
        }
        Err(io::Error::new(io::ErrorKind::InvalidInput, "not whole blocks within the device"))
    }

    fn request(&self, direction: Direction, offset: u64, bytes: usize) -> io::Result<()> {
        let transfer = Transfer { direction, offset, bytes: bytes as u64 };
        self.check(offset, transfer.bytes)?;
        if let Some(Timing { clock, drive, number }) = &self.timing {
            let expected = if direction == Direction::Read {
                drive.lock().expect(nanoseconds(clock.now()), &transfer)
            } else {
                0
            };
            clock.note(Step::Transfer(*number, transfer), expected);
        }
        Ok(())
    }
}

impl Device for ModelledDevice {
    fn name(&self) -> &str {
        &self.name
    }

    fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.request(Direction::Read, offset, buffer.len())?;
        self.blocks.lock().read(offset, buffer);
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.request(Direction::Write, offset, data.len())?;
        self.blocks.lock().write(offset, data);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        if let Some(timing) = &self.timing {
            timing.clock.note(Step::Flush(timing.number), 0);
        }
        Ok(())
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        self.check(range.start, range.end.wrapping_sub(range.start))?;
        self.blocks.lock().discard(range);
        Ok(())
    }

    fn stats(&self) -> DeviceStats {
        self.timing.as_ref().map(|timing| timing.drive.lock().stats()).unwrap_or_default()
    }
}
