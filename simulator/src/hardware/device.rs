//! The [`Device`] that the stack sees, and the faults that can be put into it.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use loris_interface::{Device, DeviceStats};
use rand::Rng;
use rand::seq::IteratorRandom;

use super::disk::{Disk, Unflushed};
use super::image::{BLOCK_BYTES, Image};
use super::rack::{Rack, RackState};

/// Something wrong with a device, beyond what a power cut does. Each strikes one in `one_in` of
/// the requests that it concerns.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the type documents the one field")]
pub enum Fault {
    /// A read reports an error.
    FailReads { one_in: u32 },
    /// A read reports an error if it touches these bytes.
    BadSectors(Range<u64>),
    /// A read returns one wrong bit, though the medium is sound.
    FlipReads { one_in: u32 },
    /// A write reports an error and writes nothing.
    FailWrites { one_in: u32 },
    /// A write reports success and writes nothing.
    LoseWrites { one_in: u32 },
    /// A write reports success and lands on other data.
    MisdirectWrites { one_in: u32 },
    /// A flush reports an error and drops part of the write cache, which no later flush brings back.
    FailFlushes { one_in: u32 },
    /// Every request reports an error.
    Dead,
}

/// One device of a [`Rack`].
pub struct SimulatedDevice {
    rack: Rack,
    bay: usize,
    name: String,
    size_bytes: u64,
}

impl SimulatedDevice {
    pub(super) fn new(rack: Rack, bay: usize, name: &str, size_bytes: u64) -> Arc<Self> {
        Arc::new(Self { rack, bay, name: name.to_owned(), size_bytes })
    }

    /// Adds a fault, until [`Self::heal`].
    pub fn inject(&self, fault: Fault) {
        self.rack.0.lock().bays[self.bay].faults.push(fault);
    }

    /// Takes every fault away. The damage that they did stays.
    pub fn heal(&self) {
        self.rack.0.lock().bays[self.bay].faults.clear();
    }

    /// What reads would return now.
    pub fn image(&self) -> Image {
        self.rack.0.lock().bays[self.bay].disk.visible.clone()
    }

    /// Makes the device hold `image`, as if another had been plugged in under its name.
    pub fn load(&self, image: Image) {
        assert_eq!(image.size_bytes(), self.size_bytes, "a device keeps its size");
        self.rack.0.lock().bays[self.bay].disk = Disk::new(image);
    }

    /// Flips the lowest bit of the byte at `offset` on the medium.
    pub fn flip_bit(&self, offset: u64) {
        let (block, byte) = (offset as usize / BLOCK_BYTES, offset as usize % BLOCK_BYTES);
        let disk = &mut self.rack.0.lock().bays[self.bay].disk;
        for image in [&mut disk.visible, &mut disk.durable, &mut disk.earlier] {
            image.edit(block, |bytes| bytes[byte] ^= 1);
        }
    }

    /// Where `needle` first occurs in each block that has it.
    pub fn find(&self, needle: &[u8]) -> Vec<u64> {
        let within = |block: &[u8]| block.windows(needle.len()).position(|window| window == needle);
        self.image().written().filter_map(|(offset, block)| Some(offset + within(block)? as u64)).collect()
    }

    /// The blocks of a request. One that breaks the contract of [`Device`] is a fault of the
    /// stack's, which an error could hide.
    fn blocks(&self, offset: u64, length: u64) -> Range<usize> {
        let aligned = (offset | length).is_multiple_of(BLOCK_BYTES as u64);
        let inside = offset.checked_add(length).is_some_and(|end| end <= self.size_bytes);
        assert!(aligned && inside, "{}: a request for {length} bytes at {offset} is out of place", self.name);
        offset as usize / BLOCK_BYTES..(offset + length) as usize / BLOCK_BYTES
    }

    /// Draws the first fault that strikes, of death and those to which `odds` gives odds.
    fn strike(&self, state: &mut RackState, odds: fn(&Fault) -> Option<u32>) -> Option<Fault> {
        let RackState { bays, random, .. } = state;
        let mut faults = bays[self.bay].faults.iter();
        faults
            .find(|fault| {
                **fault == Fault::Dead
                    || odds(fault).is_some_and(|one_in| random.random_ratio(1, one_in.max(1)))
            })
            .cloned()
    }
}

fn injected() -> io::Error {
    io::Error::other("simulated device fault")
}

impl Device for SimulatedDevice {
    fn name(&self) -> &str {
        &self.name
    }

    fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let blocks = self.blocks(offset, buffer.len() as u64);
        let state = &mut *self.rack.0.lock();
        let fault = self.strike(state, |fault| match fault {
            Fault::FailReads { one_in } | Fault::FlipReads { one_in } => Some(*one_in),
            _ => None,
        });
        let bay = &mut state.bays[self.bay];
        let end = offset + buffer.len() as u64;
        if bay
            .faults
            .iter()
            .any(|fault| matches!(fault, Fault::BadSectors(bad) if bad.start < end && offset < bad.end))
        {
            return Err(injected());
        }
        bay.stats.reads += 1;
        bay.stats.read_bytes += buffer.len() as u64;
        if matches!(fault, Some(Fault::FailReads { .. } | Fault::Dead)) {
            return Err(injected());
        }
        bay.disk.visible.read(blocks.start, buffer);
        if fault.is_some() && !buffer.is_empty() {
            buffer[state.random.random_range(0..buffer.len())] ^= 1 << state.random.random_range(0..8);
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let mut first = self.blocks(offset, data.len() as u64).start;
        let blocks = data.as_chunks::<BLOCK_BYTES>().0.iter().map(|block| Arc::new(*block)).collect();
        let state = &mut *self.rack.0.lock();
        let fault = self.strike(state, |fault| match fault {
            Fault::FailWrites { one_in }
            | Fault::LoseWrites { one_in }
            | Fault::MisdirectWrites { one_in } => Some(*one_in),
            _ => None,
        });
        let bay = &mut state.bays[self.bay];
        bay.stats.writes += 1;
        bay.stats.written_bytes += data.len() as u64;
        match fault {
            None => {}
            Some(Fault::LoseWrites { .. }) => return Ok(()),
            Some(Fault::MisdirectWrites { .. }) => {
                let victim = bay.disk.visible.written().map(|(offset, _)| offset).choose(&mut state.random);
                first = victim.unwrap_or(0).min(self.size_bytes - data.len() as u64) as usize / BLOCK_BYTES;
            }
            Some(_) => return Err(injected()),
        }
        bay.disk.accept(Unflushed::Write { first, blocks });
        state.count_request();
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        let state = &mut *self.rack.0.lock();
        let fault = self.strike(state, |fault| match fault {
            Fault::FailFlushes { one_in } => Some(*one_in),
            _ => None,
        });
        let bay = &mut state.bays[self.bay];
        bay.stats.flushes += 1;
        if fault.is_some() {
            bay.disk = Disk::new(bay.disk.after_power_loss(&mut state.random));
            return Err(injected());
        }
        bay.disk.flush();
        state.count_request();
        Ok(())
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        let blocks = self.blocks(range.start, range.end - range.start);
        let state = &mut *self.rack.0.lock();
        if self.strike(state, |_| None).is_some() {
            return Err(injected());
        }
        state.bays[self.bay].disk.accept(Unflushed::Discard(blocks));
        state.count_request();
        Ok(())
    }

    fn stats(&self) -> DeviceStats {
        self.rack.0.lock().bays[self.bay].stats
    }
}
