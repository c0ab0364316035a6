//! A block device or an image file.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Seek};
use std::ops::Range;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};

use loris_interface::{BLOCK_BYTES, Device, DeviceStats, HostSpace};
use parking_lot::Mutex;
use rustix::fs::{FlockOperation, OFlags};
use rustix::io::Errno;

use super::check_request;
use super::handle::Handle;
use super::queue::Queue;
use super::tail::is_sparse;
use crate::OpenError;

const WRITER_THREADS: usize = 4;
const REQUEST_BYTES_MAX: usize = 1 << 20;
/// How much of a sparse image is given real blocks ahead of a run of flushed writes.
const BACKED_AHEAD_BYTES: u64 = 1 << 20;

/// What a device is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// Reading and writing, by this process alone.
    ReadWrite,
    /// Reading, by this process alone.
    ReadOnly,
    /// Reading, beside whoever else holds it: for finding the members of a pool.
    Peek,
}

/// A block device or an image file, with direct I/O where that is offered.
///
/// Writes are queued for a few threads, which start with the first of them. Dropping the device
/// finishes the queue, without a flush, and releases the lock.
///
/// A sparse image that is open for writing holds a margin of room in the file system that it lies
/// in, and whatever [`Device::secure`] adds. Its writes draw on that when the file system is full.
pub struct FileDevice {
    name: String,
    size_bytes: u64,
    access: Access,
    /// Where an image that is open for writing lies.
    folder: Option<PathBuf>,
    shared: Arc<(Handle, Queue)>,
    writers: OnceLock<Vec<JoinHandle<()>>>,
    /// The part of an image where flushed writes are known to find no hole.
    backed: Mutex<Range<u64>>,
}

impl FileDevice {
    /// Opens a device that exists. Fails with [`OpenError::InUse`] if another holds it.
    pub fn open(path: impl AsRef<Path>, access: Access) -> Result<Self, OpenError> {
        let name = path.as_ref().display().to_string();
        let file_type = fs::metadata(&path).map_err(|error| OpenError::io(&name, error))?.file_type();
        if !file_type.is_block_device() && !file_type.is_file() {
            return Err(OpenError::NotADevice { device: name });
        }
        let mut flags = OFlags::empty();
        flags.set(OFlags::EXCL, file_type.is_block_device() && access != Access::Peek);
        // A search comes across other users' files, and a lease on one would hold up the open.
        flags.set(OFlags::NONBLOCK, access == Access::Peek);
        let mut options = OpenOptions::new();
        options.read(true).write(access == Access::ReadWrite).custom_flags(flags.bits() as i32);
        match options.open(&path) {
            Ok(file) => Self::adopt(path.as_ref(), file, access),
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                Err(OpenError::InUse { device: name })
            }
            Err(error) => Err(OpenError::io(&name, error)),
        }
    }

    /// Makes a sparse image that only its owner can read. Fails if `path` exists.
    pub fn create(path: impl AsRef<Path>, size_bytes: u64) -> Result<Self, OpenError> {
        let path = path.as_ref();
        let name = path.display().to_string();
        let file = OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(path);
        let file = file.map_err(|error| OpenError::io(&name, error))?;
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        // A flush of the image is worth nothing unless its name is durable too.
        let sized = file
            .set_len(size_bytes)
            .and_then(|()| File::open(parent).map_or(Ok(()), |directory| directory.sync_all()));
        if let Err(error) = sized {
            _ = fs::remove_file(path);
            return Err(OpenError::io(&name, error));
        }
        Self::adopt(path, file, Access::ReadWrite)
    }

    fn adopt(path: &Path, mut file: File, access: Access) -> Result<Self, OpenError> {
        let name = path.display().to_string();
        let failed = |error: io::Error| OpenError::io(&name, error);
        let facts = file.metadata().map_err(failed)?;
        let is_block_device = facts.file_type().is_block_device();
        if is_block_device {
            let sector_bytes = rustix::fs::ioctl_blksszget(&file).map_err(|error| failed(error.into()))?;
            if u64::from(sector_bytes) > BLOCK_BYTES {
                return Err(OpenError::LargeSectors { device: name, sector_bytes });
            }
        } else if access != Access::Peek {
            match rustix::fs::flock(&file, FlockOperation::NonBlockingLockExclusive) {
                Err(Errno::WOULDBLOCK) => return Err(OpenError::InUse { device: name }),
                outcome => outcome.map_err(|error| failed(error.into()))?,
            }
        }
        let size_bytes = file.seek(io::SeekFrom::End(0)).map_err(failed)? / BLOCK_BYTES * BLOCK_BYTES;
        let handle = Handle::new(file, is_block_device).map_err(failed)?;
        let folder = (access == Access::ReadWrite && !is_block_device).then(|| {
            let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
            path.parent().unwrap_or(&path).to_owned()
        });
        if let Some(folder) = &folder
            && is_sparse(&handle.file).map_err(failed)?
        {
            handle.start_reserve(folder).map_err(failed)?;
        }
        let shared = Arc::new((handle, Queue::new(size_bytes)));
        Ok(Self {
            name,
            size_bytes,
            access,
            folder,
            shared,
            writers: OnceLock::new(),
            backed: Mutex::new(0..0),
        })
    }

    /// Whether the kernel takes it for a rotating disk. `None` for an image, or if it does not say.
    pub fn is_rotational(&self) -> Option<bool> {
        let (handle, _) = &*self.shared;
        let number = handle.file.metadata().ok().filter(|_| handle.is_block_device)?.rdev();
        let folder = format!("/sys/dev/block/{}:{}", rustix::fs::major(number), rustix::fs::minor(number));
        // A partition has no queue of its own.
        let read = |disk| fs::read_to_string(format!("{folder}/{disk}/queue/rotational")).ok();
        [".", ".."].into_iter().find_map(read).map(|flag| flag.trim() == "1")
    }

    fn check_change(&self, offset: u64, bytes: u64) -> io::Result<()> {
        if self.access != Access::ReadWrite {
            return Err(io::Error::new(io::ErrorKind::ReadOnlyFilesystem, "it is open for reading only"));
        }
        check_request(offset, bytes, self.size_bytes)
    }

    fn start_writers(&self) -> io::Result<()> {
        let spawn = |_| {
            let shared = Arc::clone(&self.shared);
            thread::Builder::new().name("loris-writer".into()).spawn(move || shared.1.serve(&shared.0)).ok()
        };
        match self.writers.get_or_init(|| (0..WRITER_THREADS).filter_map(spawn).collect()).len() {
            0 => Err(io::Error::other("no writer thread could be started")),
            _ => Ok(()),
        }
    }

    /// A flushed write into a hole makes the host commit its own journal, which doubles the cost.
    /// Filling the hole ahead pays that once for many records of a log.
    fn back(&self, range: &Range<u64>) {
        let (handle, queue) = &*self.shared;
        let mut backed = self.backed.lock();
        if handle.is_block_device || (backed.start <= range.start && range.end <= backed.end) {
            return;
        }
        let continues = (backed.start..=backed.end).contains(&range.start);
        let (start, from) = if continues { (backed.start, backed.end) } else { (range.start, range.start) };
        let ahead = from..(range.end + BACKED_AHEAD_BYTES).min(self.size_bytes);
        // A hole that stays a hole costs time and nothing else.
        _ = queue.in_turn(ahead.clone(), || handle.fill_hole(ahead.clone()));
        *backed = start..ahead.end;
    }
}

impl Device for FileDevice {
    fn name(&self) -> &str {
        &self.name
    }

    fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        check_request(offset, buffer.len() as u64, self.size_bytes)?;
        let (handle, queue) = &*self.shared;
        queue.settle(offset..offset + buffer.len() as u64);
        handle.read(offset, buffer)
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.check_change(offset, data.len() as u64)?;
        self.start_writers()?;
        let mut parts = (offset..).step_by(REQUEST_BYTES_MAX).zip(data.chunks(REQUEST_BYTES_MAX));
        parts.try_for_each(|(at, part)| self.shared.1.submit(at, part))
    }

    fn flush(&self) -> io::Result<()> {
        let (handle, queue) = &*self.shared;
        if self.access == Access::ReadWrite { queue.flush(handle) } else { Ok(()) }
    }

    fn write_and_flush(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.check_change(offset, data.len() as u64)?;
        let (handle, queue) = &*self.shared;
        let range = offset..offset + data.len() as u64;
        let alone = queue.is_flushed()?;
        self.back(&range);
        let mut buffer = queue.copy(data);
        let outcome = queue.in_turn(range, || match alone {
            true => queue.durably(|| handle.write_through(offset, buffer.slice(data.len()))),
            false => handle.write(offset, buffer.slice(data.len())),
        });
        queue.recycle(buffer);
        queue.record(outcome)?;
        if alone { Ok(()) } else { queue.flush(handle) }
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        self.check_change(range.start, range.end.wrapping_sub(range.start))?;
        let (handle, queue) = &*self.shared;
        if range.is_empty() {
            return Ok(());
        }
        // An image that was fully allocated is sparse from its first hole on.
        self.folder.iter().try_for_each(|folder| handle.start_reserve(folder))?;
        queue.in_turn(range.clone(), || handle.discard(range))
    }

    fn host_space(&self) -> Option<HostSpace> {
        let (handle, _) = &*self.shared;
        handle.reserve().map(|reserve| reserve.space(&handle.file))
    }

    fn secure(&self, bytes: u64) -> io::Result<()> {
        let (handle, _) = &*self.shared;
        handle.reserve().map_or(Ok(()), |reserve| reserve.secure(&handle.file, bytes))
    }

    fn release_secured(&self) {
        let (handle, _) = &*self.shared;
        handle.reserve().inspect(|reserve| reserve.trim(&handle.file, 0));
    }

    fn tend_secured(&self) {
        let (handle, _) = &*self.shared;
        handle.reserve().inspect(|reserve| reserve.tend(&handle.file));
    }

    fn next_backed(&self, offset: u64) -> Option<u64> {
        self.shared.0.next_data(offset)
    }

    fn stats(&self) -> DeviceStats {
        self.shared.0.counters.stats()
    }
}

impl Drop for FileDevice {
    fn drop(&mut self) {
        self.shared.1.close();
        for writer in self.writers.take().unwrap_or_default() {
            _ = writer.join();
        }
        let (handle, _) = &*self.shared;
        handle.reserve().inspect(|reserve| reserve.close(&handle.file));
    }
}
