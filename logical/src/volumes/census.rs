//! How much metadata the volumes have, worked out from their records.

use std::collections::BTreeMap;

use loris_interface::VolumeId;

use super::VolumeRecord;

/// In pages. How much relatives share is not known, so the size of a replica lies between two bounds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Census {
    /// The largest index of each family. A replica holds at least these.
    pub(crate) pages_min: u64,
    /// The metadata of every volume, as if none were shared.
    pub(crate) pages_max: u64,
    /// The metadata of the volumes that take changes.
    pub(crate) writable_pages: u64,
    /// That of those among them that have relatives. Changing or deleting all their files copies
    /// at most this many pages.
    pub(crate) shared_pages: u64,
}

impl Census {
    pub(super) fn of(records: impl Iterator<Item = VolumeRecord>) -> Self {
        let mut families = BTreeMap::<VolumeId, (usize, Self)>::new();
        for record in records {
            let (volumes, family) = families.entry(record.family).or_default();
            // No count from a device can make the sums overflow.
            let pages = record.metadata_pages().min(1 << 34);
            *volumes += 1;
            family.pages_min = family.pages_min.max(record.facts.index_pages_used.into());
            family.pages_max += pages;
            family.writable_pages += if record.snapshot { 0 } else { pages };
        }
        families.into_values().fold(Self::default(), |sum, (volumes, family)| Self {
            pages_min: sum.pages_min + family.pages_min,
            pages_max: sum.pages_max + family.pages_max,
            writable_pages: sum.writable_pages + family.writable_pages,
            shared_pages: sum.shared_pages + if volumes > 1 { family.writable_pages } else { 0 },
        })
    }
}
