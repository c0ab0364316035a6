//! Blocks that an image holds past its own end, where no write goes.
//!
//! Unlike a ballast they outlast the process. So a pool whose host has filled up while it was
//! unmounted still has room to mount and to delete. They can only be given back all at once.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use loris_interface::BLOCK_BYTES;
use rustix::fs::{self, FallocateFlags, SeekFrom};
use rustix::io::retry_on_intr;

use super::ballast::is_full;

const TAIL_BYTES_MAX: u64 = 8 << 20;

/// Setting the length that a file has frees what lies past it.
fn cut_off(image: &File) -> io::Result<()> {
    image.set_len(image.metadata()?.len())
}

/// Whether `image` has yet to get some of its blocks from its host.
pub(super) fn is_sparse(image: &File) -> io::Result<bool> {
    let lacks_blocks = || image.metadata().map(|facts| facts.blocks() * 512 < facts.len());
    // A tail counts among its blocks, and may hide its last holes.
    let length = image.metadata()?.len();
    if !lacks_blocks()? && fs::seek(image, SeekFrom::Hole(0)).is_ok_and(|hole| hole < length) {
        cut_off(image)?;
    }
    lacks_blocks()
}

/// Its owner makes one change at a time. At first it is not known whether the image has one.
pub(super) struct Tail {
    bytes: u64,
    is_held: AtomicBool,
    is_spent: AtomicBool,
    /// The host cannot keep one.
    is_impossible: AtomicBool,
}

impl Tail {
    pub(super) fn new(image_bytes: u64) -> Self {
        let bytes = TAIL_BYTES_MAX.min(image_bytes / 8 / BLOCK_BYTES * BLOCK_BYTES);
        Self { bytes, is_held: false.into(), is_spent: false.into(), is_impossible: false.into() }
    }

    /// What it may still need.
    pub(super) fn wanted_bytes(&self) -> u64 {
        if self.is_impossible.load(SeqCst) || self.is_held.load(SeqCst) { 0 } else { self.bytes }
    }

    pub(super) fn is_spent(&self) -> bool {
        self.is_spent.load(SeqCst)
    }

    /// Takes as much of it as `free_bytes` allow.
    pub(super) fn take(&self, image: &File, free_bytes: u64) {
        let Ok(length) = image.metadata().map(|facts| facts.len()) else { return };
        let bytes = self.bytes.min(free_bytes / BLOCK_BYTES * BLOCK_BYTES);
        if bytes == 0 {
            return;
        }
        self.is_spent.store(false, SeqCst);
        match retry_on_intr(|| fs::fallocate(image, FallocateFlags::KEEP_SIZE, length, bytes)) {
            Ok(()) => self.is_held.store(bytes == self.bytes, SeqCst),
            Err(error) => self.is_impossible.store(!is_full(&error.into()), SeqCst),
        }
    }

    /// Gives it to the host. False if that has been done already.
    pub(super) fn spend(&self, image: &File) -> bool {
        self.is_held.store(false, SeqCst);
        !self.is_spent.swap(true, SeqCst) && cut_off(image).is_ok()
    }
}
