//! A compact, ordered name for a place in a file.

use std::ops::Range;

use loris_logical::plugin::{FileId, FileNumber, Unit, VolumeId};

/// A file and an offset or chunk index in it. Keys sort by volume, file number and place, which is
/// as near to disk order as a policy can get.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Key {
    pub(crate) packed_file: u64,
    pub(crate) at: u64,
}

impl Key {
    pub(crate) fn new(file: FileId, at: u64) -> Self {
        Self { packed_file: u64::from(file.volume.0) << 40 | file.number.0, at }
    }

    /// The keys of `range` in `file`.
    pub(crate) fn span(file: FileId, range: Range<u64>) -> Range<Self> {
        Self::new(file, range.start)..Self::new(file, range.end.max(range.start))
    }

    pub(crate) fn file(self) -> FileId {
        let number = FileNumber(self.packed_file & FileNumber::MAX.0);
        FileId::new(VolumeId((self.packed_file >> 40) as u32), number)
    }
}

impl From<Unit> for Key {
    fn from(unit: Unit) -> Self {
        Self::new(unit.file, unit.index)
    }
}

impl From<Key> for Unit {
    fn from(key: Key) -> Self {
        Self { file: key.file(), index: key.at }
    }
}
