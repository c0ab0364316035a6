//! Setting room aside before a change is accepted, so that write-back never runs out.

use std::ops::Range;

use loris_interface::{Error, Intent, Result, Urgency};

use crate::Cache;
use crate::blocks::Ranges;
use crate::memory::Locked;

/// How often a refused change is tried again while the store says that it can free more.
const RETRIES_MAX: usize = 64;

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

    /// Has the store set room aside for the metadata of a transaction.
    pub(crate) fn admit(&self, intent: &Intent) -> Result<u64> {
        self.store.admit(intent, self.table.usage().dirty_metadata)
    }

    pub(crate) fn discharge(&self, admitted: u64) {
        self.store.discharge(admitted, self.table.usage().dirty_metadata);
    }

    /// Runs `attempt` until it finds room, or no more can be made. Called outside any transaction.
    pub(crate) fn with_room<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let is_refusal = |outcome: &Result<T>| matches!(outcome, Err(Error::NoSpace | Error::Quota(_)));
        let first = attempt();
        if !is_refusal(&first) {
            return first;
        }
        // One at a time, so that none gives up while another is about to make room for both.
        let (_turn, mut settled) = (self.seeking_room.lock(), false);
        for retry in 0..RETRIES_MAX {
            let refusal = match attempt() {
                Err(refusal @ (Error::NoSpace | Error::Quota(_))) => refusal,
                outcome => return outcome,
            };
            // Accepted writes are charged the most that they can take until they are written back.
            let was_dirty = self.table.usage().dirty() > 0;
            self.write_back_all()?;
            if retry == 0 && was_dirty {
                continue;
            }
            if matches!(refusal, Error::NoSpace) && self.store.reclaim()? {
                self.checkpoint()?;
            } else if std::mem::replace(&mut settled, true) {
                // Background work may have made room since the refusal.
                break;
            } else if self.store.urgency() == Urgency::Clean {
                // Another thread's checkpoint may be about to free some.
                drop(self.durability.lock());
            } else {
                self.checkpoint()?;
            }
        }
        attempt()
    }
}
