//! Setting room aside before a change is accepted, so that write-back never runs out.

use std::ops::Range;

use loris_interface::{Error, Result, Urgency, VolumeId};

use crate::Cache;
use crate::blocks::Ranges;
use crate::memory::Locked;

/// How often a refused change is tried again while the store says that it can free more.
const RETRIES_MAX: usize = 64;
/// Less dirty metadata than this fits any store's reserve.
const DIRTY_METADATA_BYTES_SAFE: u64 = 64 * 1024;

impl Cache {
    /// Sets room aside for those of `blocks` that have none. After a failure the caller releases them.
    pub(crate) fn reserve(&self, state: &mut Locked, blocks: &Range<u64>) -> Result<()> {
        for gap in state.reserved.gaps(blocks) {
            self.store.reserve(state.file(), gap.clone())?;
            state.reserved.insert(gap);
        }
        Ok(())
    }

    /// Gives back the room of those of `blocks` that are neither dirty nor promised.
    pub(crate) fn release(&self, state: &mut Locked, blocks: Range<u64>) {
        if state.reserved.is_empty() {
            return;
        }
        let mut bytes = 0;
        for clean in state.extents.dirty().gaps(&blocks) {
            let mut promised = Ranges::default();
            state.promised.iter().for_each(|promise| promised.insert(promise.clone()));
            bytes += promised.gaps(&clean).into_iter().map(|free| state.reserved.remove(free)).sum::<u64>();
        }
        if bytes > 0 {
            self.store.unreserve(state.file().volume, bytes);
        }
    }

    /// Whether `bytes` of metadata fit on top of the dirty metadata, of which the store knows nothing.
    pub(crate) fn admit_metadata(&self, volume: VolumeId, bytes: u64) -> Result<()> {
        self.store.admit_metadata(volume, bytes.saturating_add(self.table.usage().dirty_metadata))
    }

    /// Removals dirty directories without asking for room. In a full pool those must reach the store
    /// in small batches, so that it can ask for a checkpoint before its reserve runs out.
    pub(crate) fn spare_the_reserve(&self, volume: VolumeId) -> Result<()> {
        let batched = self.table.usage().dirty_metadata > DIRTY_METADATA_BYTES_SAFE;
        if batched && matches!(self.admit_metadata(volume, 0), Err(Error::NoSpace)) {
            self.write_back_all()?;
        }
        Ok(())
    }

    /// Runs `attempt` until it finds room, or no more can be made. Called outside any transaction.
    pub(crate) fn with_room<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        for retry in 0..RETRIES_MAX {
            let refusal = match attempt() {
                Err(refusal @ (Error::NoSpace | Error::Quota(_))) => refusal,
                outcome => return outcome,
            };
            // Overwrites hold room twice until written back, and deletes free it only at a checkpoint.
            let unsettled = self.table.usage().dirty() > 0 || self.store.urgency() != Urgency::Clean;
            self.write_back_all()?;
            let reclaimed = matches!(refusal, Error::NoSpace) && self.store.reclaim()?;
            if reclaimed || (unsettled && retry == 0) {
                self.checkpoint()?;
            } else if retry == 0 {
                // Another thread's checkpoint may be about to free some.
                drop(self.durability.lock());
            } else {
                return Err(refusal);
            }
        }
        attempt()
    }
}
