//! Serves a [`Naming`] to the Linux kernel. The caller mounts and unmounts, with
//! `default_permissions`.
//!
//! A round trip costs more than most operations, so the kernel is left to cache all that it can,
//! and is told not to send what it can do without:
//!
//! | Left to the kernel           | What follows                                                    |
//! |------------------------------|-----------------------------------------------------------------|
//! | open, create, flush, release | lookup counts say when a deleted file dies; see also `deferred` |
//! | dirty pages, size and times  | writes leave times alone: the kernel sends them; see `deferred` |
//! | permissions, ACL checks      | inheritance and the umask stay here                             |
//! | file locks                   | nothing: they are local to the machine                          |

mod adapter;
mod convert;
mod crew;
mod deferred;
mod lanes;
mod listing;
mod requests;
mod transfer;

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::{Config, INodeNo, Session, SessionACL};

use self::adapter::Adapter;
use self::crew::Crew;
use self::deferred::Deferred;
use crate::{Inode, Naming};

/// How a mount is served.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Options {
    /// How many requests are served at once. A quarter is kept from reads and writes.
    pub threads: usize,
    /// Have the kernel report each open and close, at three round trips for the two. Opening a
    /// snapshot's file for writing then fails at once, and a failed write-back fails the `close`
    /// of every writer, not just the first `close` of anyone.
    pub check_opens: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { threads: 24, check_opens: false }
    }
}

/// A connection to the kernel.
pub struct Server {
    session: Session<Adapter>,
    deferred: Arc<Deferred>,
    naming: Arc<Naming>,
}

impl Server {
    /// Agrees on features with the kernel. `device` is `/dev/fuse`, already mounted.
    pub fn new(naming: Arc<Naming>, device: OwnedFd, options: &Options) -> io::Result<Self> {
        let options = Options { threads: options.threads.max(2), ..*options };
        let deferred = Arc::new(Deferred::default());
        let crew = Crew::new(device.try_clone()?);
        let adapter = Adapter::new(Arc::clone(&naming), Arc::clone(&deferred), crew, options);
        let mut config = Config::default();
        config.n_threads = Some(options.threads);
        // The kernel keeps other users out by itself. A second filter here would also refuse the
        // times that it writes back in nobody's name.
        let session = Session::from_fd(adapter, device, SessionACL::All, config)?;
        deferred.connect(session.notifier());
        Ok(Self { session, deferred, naming })
    }

    /// For telling the kernel of changes that did not go through it.
    pub fn notifier(&self) -> Notifier {
        Notifier(self.session.notifier())
    }

    /// Serves requests until the file system is unmounted, then frees the deleted files that were
    /// still open.
    pub fn run(self) -> io::Result<()> {
        let Self { session, deferred, naming } = self;
        let result = std::thread::scope(|scope| {
            let errands = || deferred.run_errands(&naming);
            std::thread::Builder::new().name("fuse-errands".into()).spawn_scoped(scope, errands)?;
            let result = session.run();
            deferred.stop();
            result
        });
        naming.release_all();
        result
    }
}

/// Invalidates the kernel's caches.
#[derive(Clone, Debug)]
pub struct Notifier(fuser::Notifier);

impl Notifier {
    /// Call after a volume has appeared or gone as `name` in `parent`. It waits for requests on
    /// that directory, so the caller must hold nothing that they need.
    pub fn entry_changed(&self, parent: Inode, name: &[u8]) -> io::Result<()> {
        self.0.inval_entry(INodeNo(parent.0), OsStr::from_bytes(name))?;
        self.0.inval_inode(INodeNo(parent.0), 0, 0)
    }
}
