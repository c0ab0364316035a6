//! Serves a [`Naming`] to the Linux kernel. The caller mounts and unmounts, with
//! `default_permissions`.
//!
//! Every `write` comes here before it returns, so its result is the pool's. Apart from that, a round
//! trip costs more than most operations, and the kernel is left to do all that it can:
//!
//! | Left to the kernel           | What follows                                                   |
//! |------------------------------|----------------------------------------------------------------|
//! | open, create, flush, release | lookup counts say when a deleted file dies                     |
//! | cached reads, mappings       | `page_cache` keeps holes, `st_blocks` and access times right   |
//! | permissions, ACL checks      | inheritance, the umask and the set-id bits stay here           |
//! | file locks                   | nothing: they are local to the machine                         |
//!
//! | Modules                                | Job                                          |
//! |----------------------------------------|----------------------------------------------|
//! | `abi`, `channel`, `convert`            | the protocol's messages                      |
//! | `session`, `scheduler`, `lanes`        | its start and end, and who serves what       |
//! | `adapter`, `requests`                  | each request as a call on the naming layer   |
//! | `transfer`, `listing`, `set_id`        | the requests that take more than a call      |
//! | `page_cache`, `mappings`, `process`    | what the kernel knows and does not pass on   |
//!
//! No FUSE library is used, because those that know `STATX` and `TMPFILE` hide three things that
//! are needed: the answer to `DESTROY`, which must wait until the pool is closed; `INTERRUPT`; and
//! the open flags of a directory that is being read.

mod abi;
mod adapter;
mod channel;
mod convert;
mod lanes;
mod listing;
mod mappings;
mod page_cache;
mod process;
mod requests;
mod scheduler;
mod session;
mod set_id;
mod transfer;

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Weak};

use loris_interface::VolumeId;

use self::adapter::Adapter;
use self::channel::Channel;
use crate::{Inode, Naming};

/// Which changes are durable when their call returns, without an `fsync`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Synchronous {
    /// None.
    #[default]
    Nothing,
    /// `dirsync`: those of names.
    Directories,
    /// `sync`: all. The mount needs the flag too, for the kernel then follows each write with an `fsync`.
    Everything,
}

/// How a mount is served.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Options {
    /// How many requests are served at once. A quarter is kept from reads and writes.
    pub threads: usize,
    /// Have the kernel report each open and close, at two round trips for the two. Opening a
    /// snapshot's file for writing then fails at once.
    pub check_opens: bool,
    /// Which changes need no `fsync`.
    pub synchronous: Synchronous,
    /// The `st_dev` of the mount's files. Without it, mapped files cannot be told from others, and
    /// `syncfs` empties the kernel's cache of all.
    pub device_number: Option<u64>,
}

impl Default for Options {
    fn default() -> Self {
        Self { threads: 24, check_opens: false, synchronous: Synchronous::default(), device_number: None }
    }
}

/// A connection to the kernel.
pub struct Server {
    adapter: Arc<Adapter>,
    minor_version: u32,
}

impl Server {
    /// Agrees on features with the kernel. `device` is `/dev/fuse`, already mounted.
    pub fn new(naming: Arc<Naming>, device: OwnedFd, options: &Options) -> io::Result<Self> {
        let options = Options { threads: options.threads.max(2), ..*options };
        let channel = Arc::new(Channel::new(device)?);
        let agreed = session::handshake(&channel, naming.options.atime)?;
        let adapter = Arc::new(Adapter::new(naming, channel, agreed.features, options));
        Ok(Self { adapter, minor_version: agreed.minor_version })
    }

    /// Whether this kernel passes `sync` and `syncfs` on, if the mount is of type `fuseblk`.
    pub fn kernel_forwards_sync(&self) -> bool {
        self.minor_version >= abi::MINOR_VERSION_WITH_SYNCFS
    }

    /// For telling the kernel of changes that did not go through it.
    pub fn notifier(&self) -> Notifier {
        Notifier(Arc::clone(&self.adapter.channel))
    }

    /// For getting what programs have stored through shared mappings.
    pub fn mapped_files(&self) -> MappedFiles {
        MappedFiles(Arc::downgrade(&self.adapter))
    }

    /// Serves requests until the file system is unmounted, then frees the deleted files that were
    /// still open.
    pub fn run(self) -> io::Result<()> {
        self.serve().map(drop)
    }

    /// [`Self::run`], but the `umount` of a `fuseblk` mount goes on waiting until the result is dropped.
    pub fn serve(self) -> io::Result<Unmounting> {
        let channel = Arc::clone(&self.adapter.channel);
        let unmounting = session::run(&self.adapter).map(|request| Unmounting { channel, request });
        self.adapter.naming.release_all();
        unmounting
    }
}

/// A file system that has had its last request. Dropping this lets `umount` return.
#[derive(Debug)]
pub struct Unmounting {
    channel: Arc<Channel>,
    /// The `DESTROY`, if the kernel sent one.
    request: Option<channel::RequestId>,
}

impl Drop for Unmounting {
    fn drop(&mut self) {
        if let Some(request) = self.request {
            self.channel.reply(request, Ok(&[]));
        }
    }
}

/// Invalidates the kernel's caches.
#[derive(Clone, Debug)]
pub struct Notifier(Arc<Channel>);

impl Notifier {
    /// Call after a volume has appeared or gone as `name` in `parent`. It waits for requests on
    /// that directory, so the caller must hold nothing that they need.
    pub fn entry_changed(&self, parent: Inode, name: &[u8]) -> io::Result<()> {
        self.0.invalidate_entry(parent, name)?;
        self.0.invalidate_pages(parent, 0..u64::MAX)
    }
}

/// The files that programs have mapped. Stores into them reach a server only when the kernel sends them.
#[derive(Clone, Debug)]
pub struct MappedFiles(Weak<Adapter>);

impl MappedFiles {
    /// Has the kernel send all stores so far. It waits for those writes, so the caller must hold
    /// nothing that they need.
    pub fn write_back(&self) {
        // The server may end meanwhile, and the pool's devices are then to be released.
        let Some(adapter) = self.0.upgrade() else { return };
        let (channel, cached) = (Arc::clone(&adapter.channel), adapter.files_with_pages());
        let device_number = adapter.options.device_number;
        drop(adapter);
        mappings::write_back(&channel, device_number, cached);
    }

    /// [`Self::write_back`], and returns whether `volume` took all the stores that it was sent.
    #[must_use]
    pub fn write_back_volume(&self, volume: VolumeId) -> bool {
        let refusals = || self.0.upgrade()?.refused_stores.lock().get(&volume).copied();
        let before = refusals();
        self.write_back();
        refusals() == before
    }
}
