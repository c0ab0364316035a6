//! The trait that ranks data for a policy.

use std::ops::Range;

use loris_interface::FileId;

use super::AccessKind;

/// What a collector ranks: a whole file, or one chunk of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Unit {
    /// The file.
    pub file: FileId,
    /// Which chunk. Always 0 where files are ranked whole.
    pub index: u64,
}

impl Unit {
    /// All of `file`.
    pub const fn whole(file: FileId) -> Self {
        Self { file, index: 0 }
    }
}

/// One request's use of one unit.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Touch {
    /// The unit.
    pub unit: Unit,
    /// The space that the unit takes on a tier.
    pub unit_bytes: u64,
    /// The length of the whole request, which may span several units.
    pub request_bytes: u64,
    /// Read or write.
    pub kind: AccessKind,
}

impl Touch {
    /// A request of `request_bytes` that uses `unit`.
    pub fn new(unit: Unit, unit_bytes: u64, request_bytes: u64, kind: AccessKind) -> Self {
        Self { unit, unit_bytes, request_bytes, kind }
    }
}

/// Ranks units for any policy that needs only a ranking. The policy tells it of requests and of
/// which units are *resident* on the fastest tier, and asks it what should come and go.
///
/// It keeps within [`Context::statistics_bytes_max`](super::Context) by forgetting the units that
/// matter least, resident or not, and no call walks all that it knows.
pub trait Collector: Send {
    /// Counts a request.
    fn record(&mut self, touch: &Touch);

    /// `unit`, perhaps never recorded, is resident and takes `bytes`. Said again, only the size changes.
    fn enter(&mut self, unit: Unit, bytes: u64);

    /// `unit` is not resident, though the collector did not choose it.
    fn leave(&mut self, unit: Unit);

    /// Chooses the resident unit to give up, which then counts as not resident. With its size.
    fn evict(&mut self) -> Option<(Unit, u64)>;

    /// The best unit that is not resident, with its size.
    fn hottest(&self) -> Option<(Unit, u64)>;

    /// Whether `unit` deserves to be made resident.
    fn admits(&self, _unit: Unit) -> bool {
        true
    }

    /// Whether `unit` is known to be resident.
    fn is_resident(&self, unit: Unit) -> bool;

    /// The units of `file` with these indexes no longer exist.
    fn forget(&mut self, file: FileId, indexes: Range<u64>);

    /// How hot a file is, in the collector's own unit.
    fn heat(&self, _file: FileId) -> Option<f64> {
        None
    }
}
