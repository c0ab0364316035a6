//! What a pool says of its redundancy, and of the work that restores it.

use super::Pool;
use crate::report::JobStatus;

impl Pool {
    /// How far the background work on redundancy and devices has come, while there is any.
    pub(super) fn sweep_status(&self) -> Option<JobStatus> {
        let busy =
            self.base.sweep_queue.is_pending() || self.replicas.is_pending() || self.tidier.is_pending();
        let files = self.sum(|record| record.totals.files);
        busy.then(|| JobStatus { done: self.sweep.files_done().min(files), total: files })
    }
}
