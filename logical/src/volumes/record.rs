//! What the meta index says of one volume.

use loris_interface::{FileNumber, PoolId, Result, VolumeId};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::index::record::Totals;
use crate::index::{MALFORMED, decode};
use crate::members::TierIds;
use crate::settings::Redundancy;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct VolumeRecord {
    /// The length of its index.
    pub(crate) index_pages: u32,
    /// The highest file number that has been used.
    pub(crate) last_file: u64,
    /// The number of the checkpoint that first had it.
    pub(crate) created_in: u64,
    pub(crate) origin: Option<VolumeId>,
    /// The volume that it descends from by cloning, or itself. Only relatives share blocks by file number.
    pub(crate) family: VolumeId,
    pub(crate) snapshot: bool,
    pub(crate) quota_bytes: Option<u64>,
    pub(crate) totals: Totals,
    /// Stored after the rest, where format 1 has nothing.
    #[serde(skip)]
    pub(crate) facts: Facts,
}

/// The part of a record that format 1 does not have.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Facts {
    /// Tells it from the volumes of all pools.
    pub(crate) global_id: u128,
    /// When it was made, in seconds since 1970.
    pub(crate) created_s: Option<i64>,
    /// The pages of its index that are not free.
    pub(crate) index_pages_used: u32,
    /// The pages of its directories and links.
    pub(crate) directory_pages: u64,
    /// The number of the last checkpoint that changed one of its records.
    pub(crate) changed_in: u64,
    /// The volumes that it descends from, nearest first, each with the checkpoint that made it: as
    /// many as a device that is away may need, to find one that it has.
    pub(crate) ancestors: SmallVec<[(VolumeId, u64); 2]>,
    /// Some of its files were cloned from others.
    pub(crate) has_clones: bool,
    /// The redundancies that may be set on its files and directories.
    pub(crate) redundancies: SmallVec<[Redundancy; 2]>,
    pub(crate) sweep: SweepState,
}

/// What the sweep owes a volume, beyond what its counts show.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SweepState {
    /// A pass over its files, after any that is under way.
    pub(crate) is_wanted: bool,
    /// The file that the pass under way goes on from.
    pub(crate) next: Option<FileNumber>,
    /// Some file could not be given the pin or the redundancy that is set for it.
    pub(crate) is_unfinished: bool,
    /// Some records do not yet say how much redundancy is set for their files.
    pub(crate) has_old_dues: bool,
    /// Its data has been moved, and its snapshots have yet to follow.
    pub(crate) is_ahead: bool,
    /// They are on their way to where it was when they set out.
    pub(crate) is_followed: bool,
}

impl SweepState {
    pub(crate) fn is_pending(self) -> bool {
        self.is_wanted || self.next.is_some()
    }
}

impl Facts {
    /// For a volume of format 1 whose index uses `index_pages_used`. Every mount gives it the same id.
    /// Counting its directories would take a scan, so they are taken to be as large as the index,
    /// which holds the same names.
    pub(super) fn of_format_1(pool: PoolId, volume: VolumeId, index_pages_used: u32) -> Self {
        let global_id = pool.0.wrapping_add(u128::from(volume.0));
        let directory_pages = index_pages_used.into();
        Self { global_id, index_pages_used, directory_pages, changed_in: u64::MAX, ..Self::default() }
    }
}

impl VolumeRecord {
    /// Returns the facts apart, since format 1 has none.
    pub(crate) fn decode(bytes: &[u8]) -> Result<(Self, Option<Facts>)> {
        let (record, rest) = postcard::take_from_bytes(bytes).map_err(|_| MALFORMED)?;
        let facts: Option<Facts> = (!rest.is_empty()).then(|| decode(rest)).transpose()?;
        let mut redundancies = facts.iter().flat_map(|facts| &facts.redundancies);
        if redundancies.all(|redundancy| redundancy.fault().is_none()) {
            Ok((record, facts))
        } else {
            Err(MALFORMED)
        }
    }

    /// The same, with its tiers numbered anew.
    pub(super) fn renumbered(mut self, tiers: TierIds) -> Self {
        self.totals.pinned_blocks = tiers.map_counts(&self.totals.pinned_blocks);
        self
    }

    /// All the pages of its metadata, shared or not.
    pub(crate) fn metadata_pages(&self) -> u64 {
        self.facts.directory_pages.saturating_add(self.facts.index_pages_used.into())
    }
}
