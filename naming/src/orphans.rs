//! Files that are open but have no name, and freeing them once they are neither.

use loris_interface::{FileNumber, Intent, Progress, VolumeId};

use crate::{Attributes, Inode, Naming, NamingError, Result};

const ORPHANS_PER_STEP: usize = 16;
const BRIEF_SWEEP_STEPS: usize = 64;

impl Naming {
    /// Opens a file: it outlives its last name until it is released. No other call needs a hold.
    pub fn hold(&self, inode: Inode) -> Result<Attributes> {
        let _lock = self.locks.shared(inode);
        let attributes = self.attributes(inode)?;
        self.holds.add(inode);
        if attributes.links == 0 {
            self.holds.mark_orphaned(inode);
        }
        Ok(attributes)
    }

    /// Gives up `count` holds. If they were the last on a file without a name, it is freed.
    pub fn release(&self, inode: Inode, count: u64) {
        if self.holds.release(inode, count) {
            self.free(inode);
        }
    }

    /// Gives up every hold, as at the end of a mount, and frees orphans that no step has got to.
    pub fn release_all(&self) {
        self.holds.clear().into_iter().for_each(|inode| self.free(inode));
        self.sweep_briefly();
    }

    /// As much of the sweep as is done while a mount or an unmount waits.
    pub(crate) fn sweep_briefly(&self) {
        (0..BRIEF_SWEEP_STEPS).take_while(|_| self.step() == Progress::Worked).for_each(drop);
    }

    /// Frees a few of the orphans that a crash left, or that a clone inherited.
    pub fn step(&self) -> Progress {
        let Some((volume, start)) = self.unswept.lock().pop_first() else { return Progress::Idle };
        if self.check_writable(Inode::top(volume)).is_err() {
            return Progress::Worked;
        }
        let orphans = {
            let (_lock, ledger) = self.lock_ledger(volume);
            ledger.orphans(start, ORPHANS_PER_STEP)
        };
        match orphans {
            Ok(orphans) => {
                if let Some(last) = orphans.get(ORPHANS_PER_STEP - 1) {
                    self.unswept.lock().insert(volume, FileNumber(last.file().number.0 + 1));
                }
                orphans.into_iter().for_each(|inode| self.free(inode));
            }
            Err(error) => {
                tracing::warn!(%volume, %error, "cannot list the files that were deleted while open")
            }
        }
        Progress::Worked
    }

    pub(crate) fn sweep_later(&self, volume: VolumeId) {
        self.unswept.lock().insert(volume, FileNumber::FIRST);
    }

    /// After a failure the file stays on the ledger, and the next mount tries again.
    fn free(&self, inode: Inode) {
        if let Err(error) = self.try_free(inode)
            && self.check_writable(inode).is_ok()
        {
            tracing::warn!(%inode, %error, "cannot free a deleted file");
        }
    }

    fn try_free(&self, inode: Inode) -> Result<()> {
        let _lock = self.locks.exclusive(inode);
        let record = match self.record(inode) {
            // The sweep and the last release can both come for one file.
            Err(NamingError::Stale) => return Ok(()),
            other => other?,
        };
        if record.links > 0 || self.holds.mark_orphaned(inode) {
            return Ok(());
        }
        let (_ledger_lock, mut ledger) = self.lock_ledger(inode.volume());
        // A lost page of the ledger never got to list it.
        ledger.remove_orphan(inode).or_else(|error| if error.is_loss() { Ok(()) } else { Err(error) })?;
        let mut transaction = self.begin(Intent::Remove(inode.volume()))?;
        transaction.apply(|files| files.delete(inode.file()))?;
        transaction.store_tree(&ledger.tree)
    }
}
