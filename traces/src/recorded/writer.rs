//! Writes a recording.

use std::collections::HashMap;
use std::io::{self, Write};
use std::ops::Range;
use std::time::Duration;

use foldhash::fast::FixedState;

use super::*;
use crate::request::{ADDRESS_BYTES_MAX, FILES_MAX, Operation, REQUEST_BYTES_MAX};

/// Five numbers of at most ten bytes.
const ENCODED_BYTES_MAX: usize = 50;

/// Writes Loris's trace format. A request costs one table look-up and about eight bytes, and the
/// output is written once for each 64 KiB. Without [`Recorder::finish`] it reads as cut short.
pub struct Recorder<W: Write> {
    output: W,
    payload: Vec<u8>,
    chain: u32,
    /// The anonymous number and the last size of each file.
    files: HashMap<u64, (u32, u64), FixedState>,
    latest_us: Option<u64>,
    requests: u64,
    dropped: u64,
}

impl<W: Write> Recorder<W> {
    /// Starts a recording on `output`, which needs no buffer of its own.
    pub fn new(mut output: W) -> io::Result<Self> {
        output.write_all(&MAGIC)?;
        output.write_all(&VERSION.to_le_bytes())?;
        Ok(Self {
            output,
            payload: Vec::with_capacity(PAYLOAD_BYTES_MAX),
            chain: 0,
            files: HashMap::default(),
            latest_us: None,
            requests: 0,
            dropped: 0,
        })
    }

    /// Adds a request to the file that the caller knows as `file`, which is `file_bytes` long after
    /// it. Neither that key nor the origin of `time` is written. A request past the crate's limits
    /// on addresses and files counts as dropped, and one that is too long is split.
    pub fn record(
        &mut self,
        time: Duration,
        file: u64,
        operation: Operation,
        range: Range<u64>,
        file_bytes: u64,
    ) -> io::Result<()> {
        let no_number_left = self.files.len() == FILES_MAX && !self.files.contains_key(&file);
        if range.end.max(file_bytes) > ADDRESS_BYTES_MAX || no_number_left {
            self.note_dropped(1);
            return Ok(());
        }
        let time_us = u64::try_from(time.as_micros()).unwrap_or(u64::MAX);
        for offset in range.clone().step_by(REQUEST_BYTES_MAX as usize) {
            if self.payload.len() + ENCODED_BYTES_MAX > PAYLOAD_BYTES_MAX {
                self.write_block(REQUESTS_BLOCK)?;
            }
            let length = (range.end - offset).min(REQUEST_BYTES_MAX);
            let next_number = self.files.len() as u32;
            let (number, size) = self.files.entry(file).or_insert((next_number, 0));
            let unit = if (offset | length).is_multiple_of(PAGE_BYTES) { PAGE_BYTES } else { 1 };
            let resized = std::mem::replace(size, file_bytes) != file_bytes;
            let tag = u64::from(*number) << FLAG_BITS
                | if operation == Operation::Write { IS_WRITE } else { 0 }
                | if unit == PAGE_BYTES { IN_PAGES } else { 0 }
                | if resized { HAS_SIZE } else { 0 };
            let latest_us = self.latest_us.unwrap_or(time_us);
            self.latest_us = Some(latest_us.max(time_us));
            for number in [tag, time_us.saturating_sub(latest_us), offset / unit, length / unit] {
                self.push(number);
            }
            if resized {
                self.push(file_bytes);
            }
            self.requests += 1;
        }
        Ok(())
    }

    /// Notes requests that the caller had to let go, so that readers can say so.
    pub fn note_dropped(&mut self, count: u64) {
        self.dropped = self.dropped.saturating_add(count);
    }

    /// How many requests it has taken.
    pub fn requests(&self) -> u64 {
        self.requests
    }

    /// Writes out what it holds, so that a recording which is killed later keeps it.
    pub fn flush(&mut self) -> io::Result<()> {
        if !self.payload.is_empty() {
            self.write_block(REQUESTS_BLOCK)?;
        }
        self.output.flush()
    }

    /// Ends the recording and hands back the output.
    pub fn finish(mut self) -> io::Result<W> {
        self.flush()?;
        self.push(self.requests);
        self.push(self.dropped);
        self.write_block(END_BLOCK)?;
        self.output.flush()?;
        Ok(self.output)
    }

    fn push(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.payload.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.payload.push(number as u8);
    }

    fn write_block(&mut self, kind: u32) -> io::Result<()> {
        let head = (kind << 24 | self.payload.len() as u32).to_le_bytes();
        self.chain = checksum(self.chain, &head, &self.payload);
        self.output.write_all(&[&head[..], &self.payload, &self.chain.to_le_bytes()].concat())?;
        self.payload.clear();
        Ok(())
    }
}
