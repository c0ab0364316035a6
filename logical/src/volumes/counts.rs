//! The counts of blocks by placement: of each volume, and of the pool.

use std::collections::BTreeMap;
use std::sync::Arc;

use loris_interface::{FileNumber, Result};

use super::{Volume, Volumes, is_scratch, meta_number};
use crate::checkpoint::Exclusive;
use crate::index::encode;
use crate::index::placements::{Changes, Placement, PlacementCounts};

/// The attribute of a volume, in the meta index, that holds its counts.
const KEY: &[u8] = b"placements";

/// The counts of one volume. A snapshot shares them with its source until they change.
#[derive(Clone, Default)]
pub(super) struct VolumeCounts {
    /// `None` for a volume of format 1 that has yet to be counted.
    known: Option<Arc<PlacementCounts>>,
    is_saved: bool,
    /// A count from its records that is under way: the file that it goes on from, and the sum of those before.
    recount: Option<(FileNumber, PlacementCounts)>,
}

impl VolumeCounts {
    pub(super) fn of_empty_volume() -> Self {
        Self { known: Some(Arc::default()), ..Self::default() }
    }

    pub(super) fn for_clone(&self) -> Self {
        Self { known: self.known.clone(), ..Self::default() }
    }
}

/// The sum over all volumes that have been counted.
#[derive(Clone, Default)]
pub(crate) struct PoolCounts {
    pub(crate) now: PlacementCounts,
    /// Placements that no data has any more, each with the checkpoint from which that is so.
    former: BTreeMap<Placement, u64>,
}

impl PoolCounts {
    /// The placements that data has now, or would have again after a crash.
    pub(crate) fn since(&self, committed: u64) -> impl Iterator<Item = &Placement> {
        let former = self.former.iter().filter(move |&(_, &number)| number > committed);
        self.now.iter().map(|(placement, _)| placement).chain(former.map(|(placement, _)| placement))
    }
}

impl Volume {
    /// `None` until it has been counted.
    pub(crate) fn placements(&self) -> Option<Arc<PlacementCounts>> {
        self.counts.lock().known.clone()
    }

    /// The file that the count under way goes on from.
    pub(crate) fn recount_position(&self) -> Option<FileNumber> {
        self.counts.lock().recount.as_ref().map(|(next, _)| *next)
    }
}

impl Volumes {
    pub(crate) fn with_counts<T>(&self, look: impl FnOnce(&PoolCounts) -> T) -> T {
        look(&self.counts.lock())
    }

    fn add_to_pool<'a>(&self, volume: &Volume, changes: impl Iterator<Item = (&'a Placement, i64)>) {
        let mut pool = self.counts.lock();
        for (placement, blocks) in changes.filter(|_| !is_scratch(volume.id)) {
            if pool.now.add(placement, blocks) {
                pool.former.insert(placement.clone(), self.checkpointer.numbers().open);
            }
        }
    }

    /// Adds all of a volume to the pool's counts, or with a `sign` of -1 takes it out.
    pub(super) fn count_volume(&self, volume: &Volume, sign: i64) {
        let known = volume.placements().unwrap_or_default();
        self.add_to_pool(volume, known.iter().map(|(placement, blocks)| (placement, sign * blocks as i64)));
    }

    /// The record of file `number` has been replaced.
    pub(super) fn count_changes(&self, volume: &Volume, number: FileNumber, changes: &Changes) {
        if changes.is_empty() {
            return;
        }
        let apply = |counts: &mut PlacementCounts| {
            changes.iter().for_each(|(placement, blocks)| _ = counts.add(placement, *blocks))
        };
        let VolumeCounts { known, is_saved, recount } = &mut *volume.counts.lock();
        recount.iter_mut().filter(|(next, _)| number < *next).for_each(|(_, sum)| apply(sum));
        if let Some(known) = known {
            apply(Arc::make_mut(known));
            *is_saved = false;
            self.add_to_pool(volume, changes.iter().map(|(placement, blocks)| (placement, *blocks)));
        }
    }

    /// Starts to count a volume from its records.
    pub(crate) fn begin_recount(&self, volume: &Volume) {
        volume.counts.lock().recount = Some((FileNumber::FIRST, PlacementCounts::default()));
    }

    /// Counts up to `limit` more files, while no file changes. Once it has them all, the sum becomes
    /// the volume's counts, and this returns whether those had been something else.
    pub(crate) fn recount(&self, volume: &Volume, limit: usize) -> Result<Option<bool>> {
        let Some((mut next, mut sum)) = volume.counts.lock().recount.take() else { return Ok(Some(false)) };
        let numbers = volume.index.numbers(next, limit)?;
        for &number in &numbers {
            volume.index.record(number)?.iter().for_each(|record| sum.add_file(record));
            next = FileNumber(number.0 + 1);
        }
        if numbers.len() == limit {
            volume.counts.lock().recount = Some((next, sum));
            return Ok(None);
        }
        Ok(Some(self.correct_counts(volume, sum)))
    }

    /// Sets the counts of a volume in which no file is changing. Returns whether they had been something else.
    pub(crate) fn correct_counts(&self, volume: &Volume, counts: PlacementCounts) -> bool {
        let old = volume.placements();
        if old.as_deref() != Some(&counts) && volume.check_alive().is_ok() {
            self.count_volume(volume, -1);
            *volume.counts.lock() = VolumeCounts { known: Some(Arc::new(counts)), ..VolumeCounts::default() };
            self.count_volume(volume, 1);
            self.checkpointer.touch();
            return old.is_some();
        }
        false
    }

    /// Counts that cannot be read are made anew.
    pub(super) fn load_counts(&self, number: FileNumber) -> VolumeCounts {
        let stored = self.meta_index.attribute(number, KEY).ok().flatten();
        let known = stored.and_then(|bytes| PlacementCounts::decode(&bytes).ok()).map(Arc::new);
        VolumeCounts { is_saved: known.is_some(), known, recount: None }
    }

    pub(super) fn save_counts(&self, guard: &Exclusive<'_>, volume: &Volume) -> Result<()> {
        if std::mem::replace(&mut volume.counts.lock().is_saved, true) {
            return Ok(());
        }
        let value = volume.placements().map(|known| encode(&*known)).transpose()?;
        self.meta_index.set_attribute(guard, meta_number(volume.id), KEY, value.as_deref())
    }

    pub(super) fn forget_former_placements(&self) {
        let committed = self.checkpointer.numbers().committed;
        self.counts.lock().former.retain(|_, number| *number > committed);
    }
}
