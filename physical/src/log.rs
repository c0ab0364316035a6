//! The region of the intent log: records in whole blocks, from its start.
//!
//! Each time the log starts afresh it gets a new *run*, which every record names. What lies beyond
//! the last record may be sound, and even of the same chain, but it is of another run.

use std::ops::Range;
use std::sync::Arc;

use loris_interface::{Clock, DeviceId, Error, LogChain, Result};
use parking_lot::Mutex;

use crate::BLOCK;
use crate::checksum::{Checksum, checksum, checksum_of_parts};
use crate::disk::Disk;
use crate::layout::LOG_BLOCKS_MIN;
use crate::wire::Reader;

const MAGIC: [u8; 8] = *b"LORISLOG";
pub(crate) const HEADER_BYTES: usize = 88;
const RECORD_BLOCKS_MAX: u64 = LOG_BLOCKS_MIN;
const READ_AHEAD_BLOCKS: u64 = 64;

#[derive(Clone, Copy)]
struct Header {
    checksum: Checksum,
    device: DeviceId,
    chain: LogChain,
    run: Checksum,
    /// The checksum of the record before, or zeros.
    previous: Checksum,
    /// Its first block within the region.
    position: u32,
    payload_bytes: u32,
}

impl Header {
    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes.strip_prefix(&MAGIC)?);
        let header = Self {
            checksum: reader.array()?,
            device: DeviceId(reader.u64()?),
            chain: LogChain(reader.u128()?),
            run: reader.array()?,
            previous: reader.array()?,
            position: reader.u32()?,
            payload_bytes: reader.u32()?,
        };
        (header.blocks() <= RECORD_BLOCKS_MAX).then_some(header)
    }

    /// Lays out the whole record in `bytes`, and fills in the checksum.
    fn encode(&mut self, payload: &[u8], bytes: &mut Vec<u8>) {
        bytes.clear();
        bytes.extend(MAGIC);
        bytes.extend(self.checksum);
        bytes.extend(self.device.0.to_le_bytes());
        bytes.extend(self.chain.0.to_le_bytes());
        bytes.extend(self.run);
        bytes.extend(self.previous);
        bytes.extend(self.position.to_le_bytes());
        bytes.extend(self.payload_bytes.to_le_bytes());
        bytes.extend_from_slice(payload);
        self.checksum = seal(bytes);
        bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
    }

    fn bytes(&self) -> usize {
        HEADER_BYTES.saturating_add(self.payload_bytes as usize)
    }

    fn blocks(&self) -> u64 {
        self.bytes().div_ceil(BLOCK) as u64
    }

    fn end(&self) -> u64 {
        u64::from(self.position) + self.blocks()
    }
}

/// Fills in the checksum of a record that is all of `bytes`.
pub(crate) fn seal(bytes: &mut [u8]) -> Checksum {
    let sum = checksum(&bytes[24..]);
    bytes[8..24].copy_from_slice(&sum);
    sum
}

#[derive(Default)]
struct Tail {
    /// The last record appended since the module was opened.
    last: Option<Header>,
    bytes: Vec<u8>,
}

pub(crate) struct Log {
    disk: Arc<Disk>,
    device: DeviceId,
    region: Range<u64>,
    tail: Mutex<Tail>,
}

impl Log {
    pub(crate) fn new(disk: Arc<Disk>, device: DeviceId, region: Range<u64>) -> Self {
        Self { disk, device, region, tail: Mutex::default() }
    }

    fn blocks(&self) -> u64 {
        self.region.end - self.region.start
    }

    pub(crate) fn append(&self, chain: LogChain, payload: &[u8], clock: &dyn Clock) -> Result<()> {
        let Tail { last, bytes } = &mut *self.tail.lock();
        let (run, previous, position) = match last {
            Some(last) if last.chain == chain => (last.run, last.checksum, last.end() as u32),
            Some(last) => (checksum(&last.run), Checksum::default(), 0),
            None => (self.first_run(clock), Checksum::default(), 0),
        };
        let (device, payload_bytes) = (self.device, payload.len().try_into().unwrap_or(u32::MAX));
        let mut header = Header { checksum: previous, device, chain, run, previous, position, payload_bytes };
        if header.blocks() > RECORD_BLOCKS_MAX || header.end() > self.blocks() {
            return Err(Error::NoSpace);
        }
        header.encode(payload, bytes);
        self.disk.write_and_flush(self.region.start + u64::from(position), bytes)?;
        *last = Some(header);
        Ok(())
    }

    /// A run that no earlier mount has used: it follows from the last run's first block, and from
    /// the time in case that block is damaged.
    fn first_run(&self, clock: &dyn Clock) -> Checksum {
        let mut block = vec![0; BLOCK];
        _ = self.disk.read(self.region.start, &mut block);
        let time = clock.wall();
        checksum_of_parts(&[&block, &time.seconds.to_le_bytes(), &time.nanoseconds.to_le_bytes()])
    }

    pub(crate) fn replay(&self, chain: LogChain, visit: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut window = Window { log: self, chain, first: 0, bytes: Vec::new() };
        let mut last: Option<Header> = None;
        loop {
            let position = last.map_or(0, |last| last.end());
            let follows = |header: &Header| {
                last.is_none_or(|last| (header.run, header.previous) == (last.run, last.checksum))
            };
            if let Some((header, payload)) = window.record(position)?.filter(|(header, _)| follows(header)) {
                visit(payload)?;
                last = Some(header);
                continue;
            }
            // A record is written only after the one before it was acknowledged.
            let is_successor = |header: Header| last.is_none_or(|last| header.run == last.run);
            for later in position + 1..=position + RECORD_BLOCKS_MAX {
                if matches!(window.record(later), Ok(Some((header, _))) if is_successor(header)) {
                    return Err(self.disk.damaged("a log record", self.region.start + position));
                }
            }
            return Ok(());
        }
    }
}

/// Reads the region forwards, in long requests.
struct Window<'a> {
    log: &'a Log,
    chain: LogChain,
    first: u64,
    bytes: Vec<u8>,
}

impl Window<'_> {
    /// The sound record of this chain that starts at `position`.
    fn record(&mut self, position: u64) -> Result<Option<(Header, &[u8])>> {
        let log = self.log;
        if position >= log.blocks() {
            return Ok(None);
        }
        let expected = (log.device, self.chain, position as u32);
        let header = Header::decode(self.read(position, 1)?)
            .filter(|header| (header.device, header.chain, header.position) == expected);
        let Some(header) = header.filter(|header| header.end() <= log.blocks()) else { return Ok(None) };
        let bytes = &self.read(position, header.blocks())?[..header.bytes()];
        Ok((checksum(&bytes[24..]) == header.checksum).then(|| (header, &bytes[HEADER_BYTES..])))
    }

    fn read(&mut self, position: u64, blocks: u64) -> Result<&[u8]> {
        if position < self.first || position + blocks > self.first + (self.bytes.len() / BLOCK) as u64 {
            let ahead = READ_AHEAD_BLOCKS.min(self.log.blocks() - position).max(blocks);
            self.fill(position, ahead).or_else(|_| self.fill(position, blocks))?;
        }
        Ok(&self.bytes[(position - self.first) as usize * BLOCK..][..blocks as usize * BLOCK])
    }

    fn fill(&mut self, position: u64, blocks: u64) -> Result<()> {
        self.first = position;
        self.bytes.resize(blocks as usize * BLOCK, 0);
        self.log
            .disk
            .read(self.log.region.start + position, &mut self.bytes)
            .inspect_err(|_| self.bytes.clear())
    }
}
