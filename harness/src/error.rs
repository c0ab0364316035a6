//! Why a comparison could not be run.

use std::path::PathBuf;

/// The result of anything in the harness.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A comparison that was refused, or a run that failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant documents its fields")]
pub enum Error {
    /// A setting that cannot be used. The text names it and the remedy.
    #[error("{0}")]
    Invalid(String),
    /// The file at `path` cannot be used, for `reason`.
    #[error("{path:?}: {reason}")]
    File { path: PathBuf, reason: String },
    /// A failure elsewhere, such as in a layer or a trace reader, whose message stands alone.
    #[error(transparent)]
    Other(Box<dyn std::error::Error + Send + Sync>),
    /// `workload` could not be finished under `policy`.
    #[error("{workload:?} under {policy:?} failed: {cause}")]
    Run { workload: String, policy: String, cause: Box<Error> },
}

impl Error {
    /// An [`Error::Other`].
    pub fn other(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::Other(cause.into())
    }
}
