//! Reads and writes.

use std::borrow::Cow;
use std::ops::Range;

use loris_interface::BLOCK_BYTES;
use parking_lot::Mutex;
use rustix::fs::OFlags;
use zerocopy::IntoBytes;

use super::abi::{self, CountOut, TransferIn, opcode};
use super::adapter::{Adapter, guarded};
use super::channel::{Refusal, Request, RequestId};
use super::lanes::Lane;
use super::page_cache::{FIRST_PAGE, HOLE_PAGES, Invalidation, PAGES};
use super::process::Process;
use super::requests::Answer;
use super::set_id;
use crate::{Inode, Result, WriteOptions};

/// A request this long is likely to be part of a stream.
pub(super) const LONG_BYTES: usize = 128 << 10;
/// Enough for one to be read while another is verified and a third is sent.
const LONG_READS_PER_FILE: usize = 3;
/// Past this much data waiting in lanes, a write keeps its thread, and so holds the kernel back.
const WAITING_BYTES_MAX: usize = 32 << 20;

pub(super) struct Transfer<'a> {
    request: RequestId,
    process: Process,
    asked: TransferIn,
    /// What a write brings.
    data: Option<Cow<'a, [u8]>>,
}

impl Transfer<'_> {
    fn range(&self) -> Range<u64> {
        self.asked.offset..self.asked.offset.saturating_add(self.asked.bytes.into())
    }

    fn open_flags(&self) -> OFlags {
        OFlags::from_bits_retain(self.asked.open_flags)
    }

    /// What the kernel's cache holds afterwards. It keeps no page that a write fills only in part.
    fn marks(&self) -> u64 {
        let fills_first_page = self.data.as_ref().is_none_or(|data| data.len() as u64 >= BLOCK_BYTES);
        let first_page = if self.asked.offset == 0 && fills_first_page { FIRST_PAGE } else { 0 };
        PAGES | first_page | if self.data.is_none() { HOLE_PAGES } else { 0 }
    }
}

impl Adapter {
    /// Serves a `READ` or `WRITE` or leaves it to another thread, and serves those that were left to this one.
    pub(super) fn transfer(&self, request: &mut Request<'_>) -> Result<Answer, Refusal> {
        let (inode, asked, writes) =
            (request.inode(), request.take::<TransferIn>()?, request.header.opcode == opcode::WRITE);
        let data = writes.then(|| request.take_bytes(asked.bytes)).transpose()?.map(Cow::Borrowed);
        let transfer = Transfer { request: request.id(), process: Process::of(&request.header), asked, data };
        let (width, held_bytes) = match asked.bytes as usize {
            // The writes to a file take its lock in turn anyway.
            bytes if writes => (1, bytes),
            ..LONG_BYTES => (self.options.threads.div_ceil(3), 0),
            _ => (LONG_READS_PER_FILE, 0),
        };
        let (lane, mut refused) = (Lane { inode, writes, width }, Vec::new());
        let mut next = if self.transfers.enter(lane) {
            refused.extend(self.carry_out(inode, transfer));
            self.transfers.leave(lane)
        } else if held_bytes > WAITING_BYTES_MAX.saturating_sub(self.transfers.waiting_bytes()) {
            refused.extend(self.carry_out(inode, transfer));
            None
        } else {
            let data = transfer.data.map(|data| Cow::Owned(data.into_owned()));
            self.transfers.queue(lane, Transfer { data, ..transfer }, held_bytes)
        };
        while let Some((lane, transfer)) = next {
            refused.extend(self.carry_out(lane.inode, transfer));
            next = self.transfers.leave(lane);
        }
        // This may wait for other writes, so it comes when this thread has left their lanes.
        for (inode, invalidation) in refused {
            self.invalidate(inode, invalidation);
        }
        Ok(Answer::Nothing)
    }

    /// Serves and answers `transfer`. If it is a write that is refused, returns what that calls for.
    fn carry_out(&self, inode: Inode, transfer: Transfer<'_>) -> Option<(Inode, Invalidation)> {
        let Transfer { request, asked: TransferIn { bytes, .. }, .. } = transfer;
        let Some(data) = &transfer.data else {
            self.read_buffers.lend(bytes as usize, |buffer| {
                let count = guarded(&self.naming, || Ok(self.read(inode, &transfer, buffer)?));
                self.channel.reply(request, count.map(|count| &buffer[..count]));
            });
            return None;
        };
        let outcome = guarded(&self.naming, || self.write(inode, &transfer, data));
        let refused = outcome.err().map(|refusal| self.note_refusal(inode, transfer.range(), refusal));
        let count = CountOut { bytes, padding: 0 };
        self.channel.reply(request, outcome.map(|()| count.as_bytes()));
        refused.map(|invalidation| (inode, invalidation))
    }

    fn read(&self, inode: Inode, transfer: &Transfer<'_>, buffer: &mut [u8]) -> Result<usize> {
        let (count, record) = self.naming.read_unrecorded(inode, transfer.asked.offset, buffer)?;
        self.note_read(inode, &record, transfer.marks(), transfer.open_flags())?;
        Ok(count)
    }

    fn write(&self, inode: Inode, transfer: &Transfer<'_>, data: &[u8]) -> Result<(), Refusal> {
        let TransferIn { offset, flags, .. } = transfer.asked;
        let options = match flags & abi::WRITE_KILL_SUIDGID {
            0 => WriteOptions::default(),
            _ => set_id::for_unprivileged_write(&self.naming, inode, transfer.process)?,
        };
        self.naming.holds.mark(inode, transfer.marks());
        let store = || Ok(self.patiently(|| self.naming.write_with(inode, offset, data, options))?);
        if flags & abi::WRITE_CACHE != 0 {
            return self.store_mapped_pages(inode, transfer.range(), store);
        }
        let outcome = store();
        if options.clear_privileges {
            self.forget_attributes(inode);
        }
        outcome
    }
}

/// Buffers for reads. There are as many as have been in use at once, which is far fewer than threads.
#[derive(Default)]
pub(super) struct ReadBuffers(Mutex<Vec<Vec<u8>>>);

impl ReadBuffers {
    /// Lends one, aligned so that a device can fill it directly.
    fn lend(&self, bytes: usize, borrower: impl FnOnce(&mut [u8])) {
        let (mut buffer, alignment) = (self.0.lock().pop().unwrap_or_default(), BLOCK_BYTES as usize);
        if buffer.len() < bytes + alignment {
            buffer = vec![0; bytes.next_power_of_two() + alignment];
        }
        let start = buffer.as_ptr().addr().wrapping_neg() % alignment;
        borrower(&mut buffer[start..start + bytes]);
        self.0.lock().push(buffer);
    }
}
