//! The room that a sparse image needs in the file system that holds it.

use std::sync::atomic::Ordering::Relaxed;

use loris_interface::{Error, HostSpace, Progress, Result};

use super::Physical;

impl Physical {
    /// The most that changes so far have yet to send to the device. The caller counts them as done,
    /// and no fixed margin could cover them. What has changed in a tree or a table is written twice.
    fn unsent_bytes(&self) -> u64 {
        2 * self.changed_bytes.load(Relaxed) + self.disk.gathered_bytes()
    }

    pub(super) fn room_in_host(&self) -> Option<HostSpace> {
        let mut room = self.disk.device.host_space()?;
        let unsent_bytes = self.unsent_bytes();
        room.margin_bytes = room.margin_bytes.saturating_sub(unsent_bytes.saturating_sub(room.secured_bytes));
        room.secured_bytes = room.secured_bytes.saturating_sub(unsent_bytes);
        Some(room)
    }

    pub(super) fn secure_room(&self, bytes: u64) -> Result<()> {
        self.disk.device.secure(bytes.saturating_add(self.unsent_bytes())).map_err(|_| Error::NoSpace)
    }

    pub(super) fn return_room(&self) -> Result<Progress> {
        let Some(room) = self.disk.device.host_space() else { return Ok(Progress::Idle) };
        let mut progress = Progress::Idle;
        if self.disk.check_running().is_ok() {
            let mut space = self.space.lock();
            let is_short = room.free_bytes < space.report().free_bytes;
            progress = space.discard_now(is_short)?;
            self.note_discards(&space);
        }
        // If this fails, there is nothing to spare.
        if self.secure_room(0).is_ok() {
            self.disk.device.release_secured();
        }
        Ok(progress)
    }
}
