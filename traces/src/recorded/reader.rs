//! Reads a recording. No request is handed out before its block's checksum has held.

use std::io::Read;

use super::*;
use crate::compression::Bytes;
use crate::error::Fault;
use crate::request::{Entry, FILES_MAX, Operation};

pub(crate) struct RecordedReader {
    input: Bytes,
    /// Whether the end of the input counts as the end of the recording.
    partial: bool,
    payload: Vec<u8>,
    position: usize,
    chain: u32,
    file_sizes: Vec<u64>,
    time_ns: u128,
    requests: u64,
    pub(crate) dropped: u64,
}

/// The next `count` bytes, unless the input ends first.
fn take(input: &mut Bytes, count: usize) -> Result<Option<Vec<u8>>, Fault> {
    let mut bytes = Vec::with_capacity(count);
    input.take(count as u64).read_to_end(&mut bytes)?;
    Ok((bytes.len() == count).then_some(bytes))
}

fn take_word(input: &mut Bytes) -> Result<Option<u32>, Fault> {
    Ok(take(input, 4)?.and_then(|bytes| bytes.try_into().ok()).map(u32::from_le_bytes))
}

impl RecordedReader {
    pub(crate) fn new(mut input: Bytes, partial: bool) -> Result<Self, Fault> {
        if take(&mut input, MAGIC.len())?.is_none_or(|magic| magic != MAGIC) {
            return Err(Fault::new("it was not written by `loris record`", "leave out --trace-format"));
        }
        match take_word(&mut input)? {
            Some(VERSION) => {}
            Some(version) => {
                let cause = format!("it is a recording of version {version}, and this build reads {VERSION}");
                return Err(Fault::new(cause, "use a newer Loris"));
            }
            None => return Err(Fault::new("the recording is cut short in its header", "record it again")),
        }
        Ok(Self {
            input,
            partial,
            payload: Vec::new(),
            position: 0,
            chain: 0,
            file_sizes: Vec::new(),
            time_ns: 0,
            requests: 0,
            dropped: 0,
        })
    }

    pub(crate) fn read(&mut self) -> Result<Option<(u32, Entry)>, Fault> {
        while self.position == self.payload.len() {
            match self.read_block()? {
                Some(REQUESTS_BLOCK) => {}
                Some(END_BLOCK) => return self.end().map(|()| None),
                Some(_) => return Err(self.damaged()),
                None if self.partial => return Ok(None),
                None => {
                    return Err(Fault::new(
                        format!("the recording is cut short after {} requests", self.requests),
                        "copy it again, or read those with --trace-format loris-partial",
                    ));
                }
            }
        }
        self.request().map(Some).ok_or_else(|| self.damaged())
    }

    /// Returns the block's kind, or nothing if the input ends within it.
    fn read_block(&mut self) -> Result<Option<u32>, Fault> {
        let Some(head) = take_word(&mut self.input)? else { return Ok(None) };
        let length = (head & 0xff_ffff) as usize;
        if length > PAYLOAD_BYTES_MAX {
            return Err(self.damaged());
        }
        let Some(payload) = take(&mut self.input, length)? else { return Ok(None) };
        let Some(stored) = take_word(&mut self.input)? else { return Ok(None) };
        if stored != checksum(self.chain, &head.to_le_bytes(), &payload) {
            return Err(self.damaged());
        }
        (self.chain, self.payload, self.position) = (stored, payload, 0);
        Ok(Some(head >> 24))
    }

    fn end(&mut self) -> Result<(), Fault> {
        match (self.number(), self.number()) {
            (Some(requests), Some(dropped)) if requests == self.requests => self.dropped = dropped,
            _ => return Err(self.damaged()),
        }
        match take(&mut self.input, 1)? {
            Some(_) => {
                Err(Fault::new("there is more after the recording's end", "keep one recording to a file"))
            }
            None => Ok(()),
        }
    }

    fn request(&mut self) -> Option<(u32, Entry)> {
        let tag = self.number()?;
        self.time_ns = self.time_ns.saturating_add(u128::from(self.number()?) * 1000);
        let unit = u128::from(if tag & IN_PAGES == 0 { 1 } else { PAGE_BYTES });
        let offset = u128::from(self.number()?) * unit;
        let length = u128::from(self.number().filter(|&length| length > 0)?) * unit;
        let file = usize::try_from(tag >> FLAG_BITS).ok().filter(|&file| file < FILES_MAX)?;
        if file == self.file_sizes.len() {
            self.file_sizes.push(0);
        }
        if tag & HAS_SIZE != 0 {
            let size = self.number()?;
            *self.file_sizes.get_mut(file)? = size;
        }
        let file_bytes = Some(*self.file_sizes.get(file)?);
        let operation = if tag & IS_WRITE == 0 { Operation::Read } else { Operation::Write };
        self.requests += 1;
        Some((file as u32, Entry { time_ns: self.time_ns, operation, offset, length, file_bytes }))
    }

    fn number(&mut self) -> Option<u64> {
        let mut number = 0u128;
        for shift in (0..70).step_by(7) {
            let byte = *self.payload.get(self.position)?;
            self.position += 1;
            number |= u128::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return number.try_into().ok();
            }
        }
        None
    }

    fn damaged(&self) -> Fault {
        let cause = format!("the recording is damaged after {} requests", self.requests);
        Fault::new(cause, "copy or record it again")
    }
}
