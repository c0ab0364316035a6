//! What can go wrong below the naming layer.

use std::io;
use std::sync::Arc;

use crate::{FileId, VolumeId};

/// The result of a call on any layer.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failed call. The naming layer turns these into errno values.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant and its fields")]
pub enum Error {
    #[error("file {0} does not exist")]
    NoFile(FileId),
    #[error("file {0} exists already")]
    FileExists(FileId),
    #[error("volume {0} does not exist")]
    NoVolume(VolumeId),
    #[error("volume {0} exists already")]
    VolumeExists(VolumeId),
    #[error("no space is left")]
    NoSpace,
    #[error("volume {0} is at its quota")]
    Quota(VolumeId),
    #[error("volume {0} is a read-only snapshot")]
    Snapshot(VolumeId),
    #[error("the pool is read-only: {reason}")]
    ReadOnly { reason: Arc<str> },
    #[error("{what} is over the limit of {limit}")]
    TooLarge { what: &'static str, limit: u64 },
    #[error("invalid request: {0}")]
    Invalid(&'static str),
    #[error("{device}: {operation} at byte {offset} failed: {source}")]
    Io { device: Arc<str>, operation: &'static str, offset: u64, source: Arc<io::Error> },
    #[error("{device}: {what} at byte {offset} is damaged")]
    Damaged { device: Arc<str>, what: &'static str, offset: u64 },
    #[error("{what} is malformed")]
    Malformed { what: &'static str },
    #[error("file {file} has no readable copy at byte {offset}")]
    Lost { file: FileId, offset: u64 },
}
