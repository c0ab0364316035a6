//! Making all changes durable whenever they pause, for a mount that never hears of `sync`.

use std::time::Duration;

use loris_interface::{BLOCK_BYTES, Result};

use super::sync::LOGGED_DATA_BYTES_MAX;
use crate::Cache;

/// This long without a change is a pause. It leaves most of the promised 100 ms for the writing.
const PAUSE: Duration = Duration::from_millis(30);
/// More than this is not worth writing twice.
const LOGGED_BYTES_MAX: u64 = 4 << 20;

impl Cache {
    /// If changes have paused, makes them all durable: in the intent log, which wakes no disk, or by
    /// a checkpoint if they do not fit there. Returns when to call again. `None` means that no change
    /// waits, and that the next one will ring the clock.
    ///
    /// A long burst takes checkpoints as it goes, so that its end does not leave all of it to write.
    pub fn log_after_pause(&self) -> Option<Duration> {
        // After a failure of this or of the log, the pool is read-only, and has said why.
        if self.has_outgrown_log() {
            let _ = self.checkpoint();
        }
        let mut journal = self.journal.lock();
        let Some(changed_at) = journal.last_change else {
            journal.rings_on_change = true;
            return None;
        };
        let remaining = (changed_at + PAUSE).saturating_sub(self.clock.now());
        if remaining.is_zero() {
            journal.last_change = None;
            drop(journal);
            let _ = self.log_everything();
        }
        Some(remaining)
    }

    /// Each changed file counts as a block at least, since it takes time to write even if it is empty.
    fn has_outgrown_log(&self) -> bool {
        let written = self.journal.lock().written_bytes();
        written.is_none_or(|files| {
            files.iter().map(|file| file.1.max(BLOCK_BYTES)).sum::<u64>() > LOGGED_BYTES_MAX
        })
    }

    fn log_everything(&self) -> Result<()> {
        self.check_outside_transaction()?;
        let written = self.journal.lock().written_bytes();
        let Some(written) = written.filter(|files| {
            files.iter().all(|file| file.1 <= LOGGED_DATA_BYTES_MAX)
                && files.iter().map(|file| file.1).sum::<u64>() <= LOGGED_BYTES_MAX
        }) else {
            return self.checkpoint();
        };
        // Each record takes as many files as hold no more data than one file may.
        let mut rest = &written[..];
        while !rest.is_empty() {
            let mut record_bytes = 0;
            let count = rest.iter().take_while(|file| {
                record_bytes += file.1;
                record_bytes <= LOGGED_DATA_BYTES_MAX
            });
            let (batch, later) = rest.split_at(count.count());
            // Nobody is promised anything here, so a log that is less redundant than a file will do.
            let mut journal = self.journal.lock();
            batch.iter().for_each(|file| _ = journal.want(file.0, true));
            drop(journal);
            if !self.log(|journal| batch.iter().any(|file| journal.is_wanted(file.0)))? {
                return self.checkpoint();
            }
            rest = later;
        }
        Ok(())
    }
}
