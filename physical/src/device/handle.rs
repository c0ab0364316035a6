//! The system calls on an open block device or image file.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::Instant;

use rustix::fs::{self, AtFlags, FallocateFlags, OFlags, SeekFrom, StatxFlags};
use rustix::io::{Errno, ReadWriteFlags, retry_on_intr};
use rustix::ioctl::{self, Opcode, Setter};

use super::aligned::Aligned;
use super::{BLOCK, Counters};

/// Bounds the buffer that each thread keeps for callers whose memory is not aligned.
const BOUNCE_BYTES_MAX: usize = 1 << 20;

thread_local! {
    static BOUNCE: RefCell<Aligned> = RefCell::default();
}

pub(super) struct Handle {
    pub(super) file: File,
    pub(super) is_block_device: bool,
    pub(super) counters: Counters,
    /// What the address of a buffer must be a multiple of.
    alignment: usize,
}

impl Handle {
    /// Takes over `file`, and turns on direct I/O if it works there.
    pub(super) fn new(file: File, is_block_device: bool) -> io::Result<Self> {
        let flags = fs::fcntl_getfl(&file)? - OFlags::NONBLOCK;
        // Some file systems accept the flag and then refuse the requests, so one is tried.
        let direct = fs::fcntl_setfl(&file, flags | OFlags::DIRECT).is_ok()
            && rustix::io::pread(&file, Aligned::default().slice(BLOCK), BLOCK as u64) != Err(Errno::INVAL);
        let alignment = if direct {
            let facts = fs::statx(&file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN);
            // Under a sector, some kernels refuse buffers that their own answer allows.
            facts
                .ok()
                .filter(|facts| facts.stx_dio_mem_align != 0)
                .map_or(BLOCK, |facts| facts.stx_dio_mem_align.max(facts.stx_dio_offset_align) as usize)
        } else {
            fs::fcntl_setfl(&file, flags)?;
            1
        };
        Ok(Self { file, is_block_device, counters: Counters::default(), alignment })
    }

    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let start = Instant::now();
        if buffer.as_ptr().addr().is_multiple_of(self.alignment) {
            self.file.read_exact_at(buffer, offset)?;
        } else {
            BOUNCE.with_borrow_mut(|bounce| {
                for (at, part) in
                    (offset..).step_by(BOUNCE_BYTES_MAX).zip(buffer.chunks_mut(BOUNCE_BYTES_MAX))
                {
                    let bounce = bounce.slice(part.len());
                    self.file.read_exact_at(bounce, at)?;
                    part.copy_from_slice(bounce);
                }
                io::Result::Ok(())
            })?;
        }
        self.counters.read.count(buffer.len(), start.elapsed());
        Ok(())
    }

    /// Writes `data`, which is aligned.
    pub(super) fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let start = Instant::now();
        self.file.write_all_at(data, offset)?;
        self.counters.written.count(data.len(), start.elapsed());
        Ok(())
    }

    /// Makes `data`, which is aligned, durable, and nothing else: one command on a disk that can
    /// write through its cache.
    pub(super) fn write_through(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let start = Instant::now();
        let parts = [IoSlice::new(data)];
        match retry_on_intr(|| rustix::io::pwritev2(&self.file, &parts, offset, ReadWriteFlags::DSYNC)) {
            Ok(written) if written == data.len() => {
                self.counters.written.count(written, start.elapsed());
                self.counters.count_flush();
                Ok(())
            }
            Ok(_) | Err(Errno::NOSYS | Errno::OPNOTSUPP) => {
                self.write(offset, data).and_then(|()| self.flush())
            }
            Err(error) => Err(error.into()),
        }
    }

    pub(super) fn flush(&self) -> io::Result<()> {
        self.file.sync_data()?;
        self.counters.count_flush();
        Ok(())
    }

    /// Gives real blocks to the hole that `range` of an image starts with, if there is one.
    pub(super) fn fill_hole(&self, range: Range<u64>) -> io::Result<()> {
        let end = match fs::seek(&self.file, SeekFrom::Data(range.start)) {
            Ok(data) => data.min(range.end),
            Err(Errno::NXIO) => range.end,
            Err(_) => range.start,
        };
        let length = end.saturating_sub(range.start) as usize / BLOCK * BLOCK;
        let mut buffer = Aligned::default();
        let contents = buffer.slice(length);
        // File systems have been known to call data a hole, so only what was read is written.
        self.file.read_exact_at(contents, range.start)?;
        self.file.write_all_at(contents, range.start)
    }

    pub(super) fn discard(&self, range: Range<u64>) -> io::Result<()> {
        let length = range.end - range.start;
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let outcome = retry_on_intr(|| match self.is_block_device {
            true => self.discard_sectors([range.start, length]),
            false => fs::fallocate(&self.file, punch, range.start, length),
        });
        match outcome {
            Ok(()) | Err(Errno::OPNOTSUPP | Errno::NOTTY | Errno::NOSYS) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    #[allow(unsafe_code, reason = "no safe wrapper of this ioctl exists")]
    fn discard_sectors(&self, start_and_length: [u64; 2]) -> rustix::io::Result<()> {
        const BLKDISCARD: Opcode = ioctl::opcode::none(0x12, 119);
        // SAFETY: on a block device, BLKDISCARD reads two u64 through its pointer and writes nothing.
        unsafe { ioctl::ioctl(&self.file, Setter::<BLKDISCARD, [u64; 2]>::new(start_and_length)) }
    }
}
