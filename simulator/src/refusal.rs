//! Whether a call that was refused had to be.

use loris_logical::{DeviceState, Redundancy};
use loris_naming::{Inode, NamingError};
use rustix::io::Errno;

use crate::cover::redundancy_of;
use crate::model::split;
use crate::{Operation, Outcome, Simulation};

/// `ENOSPC` is believed if `statfs` shows no more than this beyond what the operation may take.
const SPACE_DOUBT_BYTES: u64 = 2 << 20;

impl Simulation {
    pub(crate) fn judge_refusal(
        &mut self,
        operation: &Operation,
        error: &NamingError,
        objections: &[Errno],
    ) -> Result<Outcome, String> {
        if objections.contains(&Errno::from_raw_os_error(error.errno())) {
            return Ok(Outcome::Refused(error.to_string()));
        }
        let tree = self.history.current();
        let needed_bytes = match operation {
            Operation::Unlink(_)
            | Operation::RemoveDirectory(_)
            | Operation::DeleteVolume(_)
            | Operation::Read { .. }
            | Operation::Fsync(_)
            | Operation::Sync => {
                return Err(format!("it failed with \"{error}\" where {objections:?} was expected"));
            }
            // Either volume may come to need its own copy of all the metadata, wherever that is kept.
            Operation::Snapshot { from, .. } | Operation::CloneVolume { from, .. } => {
                let volume = tree.at(from).volume;
                let copies_bytes = 2 * tree.metadata_bytes(|node| node.volume == volume);
                let status = self.stack.pool().status();
                let holders = status.devices.iter().filter(|device| device.holds_metadata).count() as u64;
                let room_bytes = self.available_bytes(Inode::ROOT, self.cover.tolerance_max)?;
                if self.metadata_would_outgrow(&status, copies_bytes)
                    || room_bytes <= holders * copies_bytes + SPACE_DOUBT_BYTES
                {
                    u64::MAX
                } else {
                    copies_bytes * holders
                }
            }
            // Metadata is as redundant as the most redundant file.
            Operation::SetXattr { .. }
                if self.available_bytes(Inode::ROOT, self.cover.tolerance_max)? <= SPACE_DOUBT_BYTES =>
            {
                u64::MAX
            }
            _ => 4 * operation.bytes(),
        };
        let (existing, named) = operation.paths();
        let place = named.map(|path| split(path).0).or(existing.last().copied()).unwrap_or_default();
        self.judge_lack_of_room(place, needed_bytes, error)
    }

    /// Fails unless `error` is for want of room, and `place` does not have `needed_bytes` to spare.
    pub(crate) fn judge_lack_of_room(
        &mut self,
        place: &str,
        needed_bytes: u64,
        error: &NamingError,
    ) -> Result<Outcome, String> {
        if ![Errno::NOSPC, Errno::DQUOT].contains(&Errno::from_raw_os_error(error.errno())) {
            return Err(format!("it failed with \"{error}\""));
        }
        let file = self.history.current().at(place).real();
        let (own, default) = (redundancy_of(&self.stack, file)?, redundancy_of(&self.stack, Inode::ROOT)?);
        // A copy takes more room than parity does.
        let is_dearer = own != default && own.tolerance() > 0 && matches!(default, Redundancy::Parity { .. });
        let available =
            self.available_bytes(file, own.tolerance().max(u8::from(is_dearer) * (default.tolerance() + 1)))?;
        if available > needed_bytes.saturating_add(SPACE_DOUBT_BYTES) && !self.may_pins_crowd_out_metadata() {
            return Err(format!("it failed with \"{error}\" though {available} bytes are available"));
        }
        self.tally.out_of_space += 1;
        Ok(Outcome::Refused(error.to_string()))
    }

    /// Metadata needs room on a device of the slowest tier, and on one more in all than the most
    /// redundant file can lose. Whether too few have any, while pins may hold them full.
    fn may_pins_crowd_out_metadata(&self) -> bool {
        let status = self.stack.pool().status();
        let slowest = status.tiers.last().map(|tier| &tier.name);
        let roomy = status.devices.iter().filter(|device| {
            device.state == DeviceState::Online
                && device.capacity_bytes.saturating_sub(device.used_bytes) > 1 << 20
        });
        let are_too_few = roomy.clone().count() <= self.cover.tolerance_max.into()
            || roomy.clone().all(|device| Some(&device.tier) != slowest);
        self.cover.has_pins && are_too_few
    }

    /// What `statfs` shows. That is for the pool's own redundancy: what is to outlive more
    /// devices needs room on one more than that many.
    fn available_bytes(&self, file: Inode, tolerance: u8) -> Result<u64, String> {
        let shown = self.stack.naming().statfs(file).map_err(|error| error.to_string())?.available_bytes;
        if tolerance <= redundancy_of(&self.stack, Inode::ROOT)?.tolerance() {
            return Ok(shown);
        }
        let devices = self.stack.pool().status().devices;
        let online = devices.iter().filter(|device| device.state == DeviceState::Online);
        let mut free: Vec<_> = online.map(|device| device.capacity_bytes - device.used_bytes).collect();
        free.sort_unstable();
        // What `statfs` does not show is kept back, and may be so on any of them.
        let kept_bytes = free.iter().sum::<u64>().saturating_sub(shown);
        let least = free.iter().nth_back(tolerance.into()).copied().unwrap_or(0);
        Ok(least.saturating_sub(kept_bytes))
    }
}
