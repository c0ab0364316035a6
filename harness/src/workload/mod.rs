//! Work to compare policies on.
//!
//! A workload is one stream of requests, fixed by a seed. Its clients each take the next request
//! when they are free, so every policy is given exactly the same work in the same order.

mod description;
mod generator;
mod synthetic;

use std::time::Duration;

pub use self::synthetic::Synthetic;
use crate::Result;

/// A source of requests.
pub trait Workload: Send + Sync {
    /// What to call it in reports.
    fn name(&self) -> &str;

    /// What its runs with `seed` need. Asked once for all of them, so it may read a whole trace.
    fn plan(&self, seed: u64) -> Result<Plan>;

    /// Makes the files that the run finds. Not timed.
    fn set_up(&self, seed: u64) -> Result<Requests<'_>>;

    /// The warm-up, and then the requests that are measured.
    fn requests(&self, seed: u64) -> Result<Requests<'_>>;
}

/// A stream of requests.
pub type Requests<'a> = Box<dyn Iterator<Item = Result<Request>> + Send + 'a>;

/// What a workload needs, and how much of it there is.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Plan {
    /// Its files, by [`FileKey::set`].
    pub sets: Vec<FileSet>,
    /// How many requests may be under way at once: at least one.
    pub clients: usize,
    /// The length of [`Workload::requests`].
    pub requests: u64,
    /// How many of those come before the measurement starts.
    pub warm_up_requests: u64,
    /// The most data that it has in use at once, in whole blocks. SSD sizes are shares of this.
    pub working_set_bytes: u64,
    /// Data that it stores beside that and never uses.
    pub idle_bytes: u64,
    /// The most files that it has at once.
    pub files: u64,
    /// Whether file data skips the page cache, as for a trace that was recorded below one.
    pub bypass_cache: bool,
    /// For [`crate::Comparison::notes`].
    pub notes: Vec<String>,
}

/// Files that share a top directory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileSet {
    /// How many subdirectories they are dealt to. With none they lie in the top directory.
    pub directories: u64,
    /// Sets with the same number here share a volume. Volume 0 is the pool's first.
    pub volume: u8,
    /// The policy that the `type-aware` set-up gives them, in place of `hot-dst`.
    pub type_aware_policy: Option<String>,
}

/// One file of a workload.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileKey {
    /// Its place in [`Plan::sets`].
    pub set: usize,
    /// Any number that no other file of the set has at the same time.
    pub index: u64,
}

/// Something to do to a file. Reads and writes need not be aligned, and may be of any length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant documents its fields")]
pub enum Operation {
    /// Make the file and write its first `bytes`.
    Create { bytes: u64 },
    /// Read `bytes` at `offset`.
    Read { offset: u64, bytes: u64 },
    /// Write `bytes` at `offset`, and then fsync the file if `sync`.
    Write { offset: u64, bytes: u64, sync: bool },
    /// Set its length to `size`.
    Truncate { size: u64 },
    /// Fsync it.
    Sync,
    /// Look it up and read its attributes.
    Stat,
    /// Remove it.
    Delete,
}

/// One operation on one file: the unit of throughput and of latency.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// The file. It exists, unless the operation creates it.
    pub file: FileKey,
    /// What to do.
    pub operation: Operation,
    /// When to start, from the start of the warm-up. `None` is as soon as a client is free.
    pub due: Option<Duration>,
}

impl Request {
    /// A request that starts as soon as a client is free.
    pub fn new(file: FileKey, operation: Operation) -> Self {
        Self { file, operation, due: None }
    }

    /// The same request, held back until `due`.
    #[must_use]
    pub fn at(self, due: Duration) -> Self {
        Self { due: Some(due), ..self }
    }
}
