//! A file without a name, which does nothing but hold room in a file system.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use loris_interface::BLOCK_BYTES;
use rustix::fs::{self, FallocateFlags, Mode, OFlags};
use rustix::io::retry_on_intr;

/// Whether a call failed for lack of room, in the file system or under a quota.
pub(super) fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// The kernel frees it when the process ends, however that comes about.
pub(super) struct Ballast(File);

impl Ballast {
    /// An empty one in `folder`, which must lie in the file system `host`.
    pub(super) fn new(folder: &Path, host: u64) -> io::Result<Self> {
        let flags = OFlags::TMPFILE | OFlags::EXCL | OFlags::RDWR | OFlags::CLOEXEC;
        let ballast = Self(fs::open(folder, flags, Mode::RUSR | Mode::WUSR)?.into());
        if ballast.0.metadata()?.dev() != host {
            return Err(io::ErrorKind::CrossesDevices.into());
        }
        match ballast.grow(0, BLOCK_BYTES) {
            Err(error) if !is_full(&error) => return Err(error),
            // Some file systems accept the call and allocate nothing.
            Ok(()) if ballast.0.metadata()?.blocks() * 512 < BLOCK_BYTES => {
                return Err(io::ErrorKind::Unsupported.into());
            }
            _ => ballast.shrink(0)?,
        }
        Ok(ballast)
    }

    /// All of it or none.
    pub(super) fn grow(&self, from_bytes: u64, to_bytes: u64) -> io::Result<()> {
        retry_on_intr(|| fs::fallocate(&self.0, FallocateFlags::empty(), from_bytes, to_bytes - from_bytes))
            .map_err(io::Error::from)
            .inspect_err(|_| _ = self.shrink(from_bytes))
    }

    pub(super) fn shrink(&self, to_bytes: u64) -> io::Result<()> {
        self.0.set_len(to_bytes)
    }
}
