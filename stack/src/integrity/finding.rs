//! One line of what a repair or a rescue reports.

use std::ops::Range;
use std::path::PathBuf;

use loris_interface::FileId;

/// Something that was mended, given up or left behind.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Finding {
    /// The file that it concerns, if it concerns one.
    pub file: Option<FileId>,
    /// Where that was, relative to the top of the pool, if it is known.
    pub path: Option<PathBuf>,
    /// Where the file, or what is left of it, is now, if that is elsewhere.
    pub kept_as: Option<PathBuf>,
    /// What happened.
    pub what: String,
    /// The bytes of the file that cannot be relied on, as far as they are known. In what is kept
    /// they are zeros, or older than they should be.
    pub ranges: Vec<Range<u64>>,
}

impl Finding {
    pub(super) fn new(what: impl Into<String>) -> Self {
        Self { what: what.into(), ..Self::default() }
    }
}
