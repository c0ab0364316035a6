//! What a repair has mended, and what it has given up.

use std::collections::BTreeMap;
use std::ops::Range;

use loris_interface::FileId;

/// What a [`Repair`](super::Repair) has found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Findings {
    /// A sentence for each thing that was put right.
    pub mended: Vec<String>,
    /// A sentence for each loss that is not that of one file.
    pub lost: Vec<String>,
    /// The files that no longer hold all that they did. None may keep its name.
    pub incomplete: BTreeMap<FileId, Incomplete>,
}

/// What a file has lost.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Incomplete {
    /// The cause, as a clause about the file.
    pub cause: &'static str,
    /// The bytes that cannot be relied on, as far as they are known.
    pub ranges: Vec<Range<u64>>,
}

impl Findings {
    pub(super) fn note_shortfall(
        &mut self,
        file: FileId,
        cause: &'static str,
        bytes: impl IntoIterator<Item = Range<u64>>,
    ) {
        let Incomplete { ranges, .. } =
            self.incomplete.entry(file).or_insert(Incomplete { cause, ranges: Vec::new() });
        for range in bytes.into_iter().filter(|range| !range.is_empty()) {
            match ranges.last_mut() {
                Some(last) if last.end == range.start => last.end = range.end,
                _ => ranges.push(range),
            }
        }
    }
}
