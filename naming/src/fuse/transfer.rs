//! Reads and writes.

use std::borrow::Cow;
use std::cell::RefCell;
use std::sync::atomic::Ordering::Relaxed;

use fuser::{ReplyData, ReplyWrite, WriteFlags};
use loris_interface::BLOCK_BYTES;

use super::adapter::Adapter;
use super::crew::Work;
use super::lanes::Lane;
use crate::{Inode, Result, WRITE_BYTES_MAX};

/// A request this long is likely to be part of a stream.
const LONG_BYTES: usize = 128 << 10;
/// Enough for one to be read while another is verified and a third is sent.
const LONG_READS_PER_FILE: usize = 3;
/// Past this much data waiting in lanes, a write keeps its thread, and so holds the kernel back.
const WAITING_BYTES_MAX: usize = 96 << 20;

pub(super) enum Transfer<'a> {
    Read { offset: u64, bytes: usize, reply: ReplyData },
    Write { offset: u64, data: Cow<'a, [u8]>, flags: WriteFlags, reply: ReplyWrite },
}

impl Transfer<'_> {
    fn data_bytes(&self) -> usize {
        if let Self::Write { data, .. } = self { data.len() } else { 0 }
    }

    fn into_owned(self) -> Transfer<'static> {
        match self {
            Self::Read { offset, bytes, reply } => Transfer::Read { offset, bytes, reply },
            Self::Write { offset, data, flags, reply } => {
                Transfer::Write { offset, data: data.into_owned().into(), flags, reply }
            }
        }
    }
}

impl Adapter {
    /// Serves `transfer` or leaves it to another thread, and serves those that were left to this one.
    pub(super) fn transfer(&self, inode: Inode, transfer: Transfer<'_>) {
        // The writes to a file take its lock in turn anyway.
        let (work, width) = match &transfer {
            Transfer::Read { bytes: ..LONG_BYTES, .. } => (Work::Long, self.options.threads.div_ceil(3)),
            Transfer::Read { .. } => (Work::Long, LONG_READS_PER_FILE),
            Transfer::Write { data, .. } if data.len() < LONG_BYTES => (Work::Brief, 1),
            Transfer::Write { .. } => (Work::Long, 1),
        };
        let _turn = self.crew.turn(work);
        let lane = Lane { inode, writes: matches!(transfer, Transfer::Write { .. }), width };
        let mut next = if self.lanes.enter(lane) {
            self.carry_out(inode, transfer);
            self.lanes.leave(lane)
        } else if transfer.data_bytes() > WAITING_BYTES_MAX.saturating_sub(self.waiting_bytes.load(Relaxed)) {
            return self.carry_out(inode, transfer);
        } else {
            self.waiting_bytes.fetch_add(transfer.data_bytes(), Relaxed);
            self.lanes.queue(lane, transfer.into_owned())
        };
        while let Some((lane, transfer)) = next {
            self.waiting_bytes.fetch_sub(transfer.data_bytes(), Relaxed);
            self.carry_out(lane.inode, transfer);
            next = self.lanes.leave(lane);
        }
    }

    fn carry_out(&self, inode: Inode, transfer: Transfer<'_>) {
        match transfer {
            Transfer::Read { offset, bytes, reply } => {
                with_buffer(bytes, |buffer| match self.serve(|naming| naming.read(inode, offset, buffer)) {
                    Ok(count) => reply.data(&buffer[..count]),
                    Err(errno) => reply.error(errno),
                })
            }
            Transfer::Write { offset, data, flags, reply } => {
                match self.serve(|_| self.write_data(inode, offset, &data, flags)) {
                    Ok(()) => reply.written(data.len() as u32),
                    Err(errno) => reply.error(errno),
                }
            }
        }
    }

    fn write_data(&self, inode: Inode, offset: u64, data: &[u8], flags: WriteFlags) -> Result<()> {
        let was_privileged = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)
            && self.naming.is_privileged(inode, &self.naming.record(inode)?)?;
        let result = self
            .patiently(|naming| naming.write_with(inode, offset, data, self.write_options(was_privileged)));
        if was_privileged {
            self.deferred.invalidate_attributes(inode);
        }
        if let (Err(error), true) = (&result, flags.contains(WriteFlags::FUSE_WRITE_CACHE)) {
            self.deferred.write_back_failed(&self.naming, inode, offset..offset + data.len() as u64, error);
        }
        result
    }
}

/// Lends this thread's buffer, aligned so that a device can fill it directly.
fn with_buffer(bytes: usize, borrower: impl FnOnce(&mut [u8])) {
    thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
    BUFFER.with_borrow_mut(|buffer| {
        let alignment = BLOCK_BYTES as usize;
        if buffer.len() < bytes + alignment {
            *buffer = vec![0; bytes.max(WRITE_BYTES_MAX) + alignment];
        }
        let start = buffer.as_ptr().addr().wrapping_neg() % alignment;
        borrower(&mut buffer[start..start + bytes]);
    });
}
