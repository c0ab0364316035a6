//! The system calls on an open block device or image file.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::OnceLock;
use std::time::Instant;

use rustix::fs::{self, AtFlags, FallocateFlags, OFlags, SeekFrom, StatxFlags};
use rustix::io::{Errno, ReadWriteFlags, retry_on_intr};
use rustix::ioctl::{self, Opcode, Setter};

use super::aligned::Aligned;
use super::ballast::is_full;
use super::reserve::Reserve;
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
    /// Only for a sparse image that is open for writing.
    reserve: OnceLock<Reserve>,
    is_direct: bool,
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
        Ok(Self {
            file,
            is_block_device,
            counters: Counters::default(),
            reserve: OnceLock::new(),
            is_direct: direct,
            alignment,
        })
    }

    pub(super) fn reserve(&self) -> Option<&Reserve> {
        self.reserve.get()
    }

    /// Treats it as a sparse image, which lies in `folder`, from now on.
    pub(super) fn start_reserve(&self, folder: &Path) -> io::Result<()> {
        if self.reserve().is_none() {
            _ = self.reserve.set(Reserve::new(&self.file, folder)?);
        }
        Ok(())
    }

    /// Runs `call`, and again with more of the reserve for as long as the host is full.
    fn with_room(&self, bytes: usize, mut call: impl FnMut() -> io::Result<()>) -> io::Result<()> {
        match self.reserve() {
            Some(reserve) => reserve.with_room(&self.file, bytes as u64, call),
            None => call(),
        }
    }

    fn count_written(&self, bytes: usize, start: Instant) {
        self.counters.written.count(bytes, start.elapsed());
        self.reserve().inspect(|reserve| reserve.count_written(bytes as u64));
    }

    /// A write to the host's cache may find no room only at the flush, when it cannot be repeated.
    fn allocates_first(&self) -> bool {
        !self.is_direct && self.reserve().is_some()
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
        if self.allocates_first() {
            // If this cannot be done, the write itself may still succeed.
            _ = self.with_room(data.len(), || {
                let allocate =
                    || fs::fallocate(&self.file, FallocateFlags::KEEP_SIZE, offset, data.len() as u64);
                Ok(retry_on_intr(allocate)?)
            });
        }
        self.with_room(data.len(), || self.file.write_all_at(data, offset))?;
        self.count_written(data.len(), start);
        Ok(())
    }

    /// Makes `data`, which is aligned, durable, and nothing else: one command on a disk that can
    /// write through its cache.
    pub(super) fn write_through(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let (start, parts, mut written) = (Instant::now(), [IoSlice::new(data)], 0);
        if !self.allocates_first() {
            self.with_room(data.len(), || {
                let write = || rustix::io::pwritev2(&self.file, &parts, offset, ReadWriteFlags::DSYNC);
                written = match retry_on_intr(write) {
                    Err(Errno::NOSYS | Errno::OPNOTSUPP) => 0,
                    outcome => outcome?,
                };
                Ok(())
            })?;
        }
        if written < data.len() {
            return self.write(offset, data).and_then(|()| self.flush());
        }
        self.count_written(written, start);
        self.counters.count_flush();
        Ok(())
    }

    pub(super) fn flush(&self) -> io::Result<()> {
        self.file.sync_data()?;
        self.counters.count_flush();
        Ok(())
    }

    /// The first byte from `offset` on that is not known to lie in a hole.
    pub(super) fn next_data(&self, offset: u64) -> Option<u64> {
        match fs::seek(&self.file, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => None,
            outcome => Some(outcome.unwrap_or(offset)),
        }
    }

    /// Gives real blocks to the hole that `range` of an image starts with, if there is one and the
    /// host has them to spare.
    pub(super) fn fill_hole(&self, range: Range<u64>) -> io::Result<()> {
        let end = self.next_data(range.start).map_or(range.end, |data| data.min(range.end));
        let length = end.saturating_sub(range.start) as usize / BLOCK * BLOCK;
        let mut buffer = Aligned::default();
        let contents = buffer.slice(length);
        // File systems have been known to call data a hole, so only what was read is written.
        self.file.read_exact_at(contents, range.start)?;
        let write = || self.file.write_all_at(contents, range.start);
        let Some(reserve) = self.reserve().filter(|_| length > 0) else { return write() };
        reserve.if_spare(&self.file, length as u64, || {
            let allocate =
                || fs::fallocate(&self.file, FallocateFlags::KEEP_SIZE, range.start, length as u64);
            match self.allocates_first().then(|| retry_on_intr(allocate).map_err(io::Error::from)) {
                Some(Err(error)) if is_full(&error) => Err(error),
                _ => write(),
            }
        })
    }

    pub(super) fn discard(&self, range: Range<u64>) -> io::Result<()> {
        let length = range.end - range.start;
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let discard = || match self.is_block_device {
            true => self.discard_sectors([range.start, length]),
            false => fs::fallocate(&self.file, punch, range.start, length),
        };
        // To split one of its extents, the host may need room.
        self.with_room(0, || match retry_on_intr(discard) {
            Ok(()) | Err(Errno::OPNOTSUPP | Errno::NOTTY | Errno::NOSYS) => Ok(()),
            Err(error) => Err(error.into()),
        })?;
        self.reserve().inspect(|reserve| reserve.refresh(&self.file));
        Ok(())
    }

    #[allow(unsafe_code, reason = "no safe wrapper of this ioctl exists")]
    fn discard_sectors(&self, start_and_length: [u64; 2]) -> rustix::io::Result<()> {
        const BLKDISCARD: Opcode = ioctl::opcode::none(0x12, 119);
        // SAFETY: on a block device, BLKDISCARD reads two u64 through its pointer and writes nothing.
        unsafe { ioctl::ioctl(&self.file, Setter::<BLKDISCARD, [u64; 2]>::new(start_and_length)) }
    }
}
