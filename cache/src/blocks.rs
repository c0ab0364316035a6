//! Byte ranges and the blocks that they lie in.

use std::ops::Range;

use loris_interface::{BLOCK_BYTES, Error, FILE_BYTES_MAX, Result};

/// Every byte that a file can have.
pub(crate) const EVERYTHING: Range<u64> = 0..FILE_BYTES_MAX;

pub(crate) fn floor(offset: u64) -> u64 {
    offset - offset % BLOCK_BYTES
}

pub(crate) fn ceiling(offset: u64) -> u64 {
    offset.min(FILE_BYTES_MAX).next_multiple_of(BLOCK_BYTES)
}

/// The blocks that `range` touches.
pub(crate) fn around(range: &Range<u64>) -> Range<u64> {
    floor(range.start)..ceiling(range.end)
}

/// The blocks that `range` covers. Empty, and perhaps reversed, if there are none.
pub(crate) fn inside(range: &Range<u64>) -> Range<u64> {
    ceiling(range.start)..floor(range.end.min(FILE_BYTES_MAX))
}

/// What two ranges share. Empty, and perhaps reversed, if nothing.
pub(crate) fn overlap(one: &Range<u64>, other: &Range<u64>) -> Range<u64> {
    one.start.max(other.start)..one.end.min(other.end)
}

pub(crate) fn length(range: &Range<u64>) -> u64 {
    range.end.saturating_sub(range.start)
}

/// Where `range` lies in a buffer that starts at `origin`.
pub(crate) fn relative(range: &Range<u64>, origin: u64) -> Range<usize> {
    (range.start - origin) as usize..(range.end - origin) as usize
}

pub(crate) fn check_size(size: u64) -> Result<()> {
    if size > FILE_BYTES_MAX {
        return Err(Error::TooLarge { what: "the size of a file", limit: FILE_BYTES_MAX });
    }
    Ok(())
}

/// A set of bytes of one file, which takes an empty range for what it is.
#[derive(Debug, Default)]
pub(crate) struct Ranges(rangemap::RangeSet<u64>);

impl Ranges {
    pub(crate) fn insert(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.0.insert(range);
        }
    }

    /// Returns how many bytes of `range` were in the set.
    pub(crate) fn remove(&mut self, range: Range<u64>) -> u64 {
        let bytes = self.within(range.clone()).map(|part| length(&part)).sum();
        if bytes > 0 {
            self.0.remove(range);
        }
        bytes
    }

    /// The parts of `range` that are in the set, in order.
    pub(crate) fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let runs = (!range.is_empty()).then(|| self.0.overlapping(range.clone()));
        runs.into_iter().flatten().map(move |run| overlap(run, &range))
    }

    /// The parts of `range` that are not, in order.
    pub(crate) fn gaps(&self, range: &Range<u64>) -> smallvec::SmallVec<[Range<u64>; 2]> {
        if range.is_empty() { smallvec::SmallVec::new() } else { self.0.gaps(range).collect() }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().cloned()
    }

    pub(crate) fn runs(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
