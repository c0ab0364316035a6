//! What the pool owes when a device is lost, as far as the commands so far decide it.

use std::collections::BTreeSet;

use loris_logical::{DeviceState, DeviceStatus, Redundancy, Setting, Status};
use loris_naming::Inode;
use loris_stack::Stack;

use crate::claims::says_all_is_well;
use crate::model::{NodeId, Tree};
use crate::reading::Losses;
use crate::{Command, Operation, Outcome, Simulation};

/// What a device needs for itself, beside the metadata.
const OVERHEAD_BYTES: u64 = 2 << 20;

pub(crate) struct Cover {
    /// Whether every redundancy that was ever set tolerates the loss of a device.
    always_redundant: bool,
    /// The most losses that any of them tolerates.
    pub(crate) tolerance_max: u8,
    /// Whether files may differ in redundancy, so that a new name can change it.
    mixed: bool,
    /// The files and batches whose redundancy was set since a sweep last ended with no warning.
    unsettled: BTreeSet<NodeId>,
    /// Those that an older state of the pool may show unsettled.
    once_unsettled: BTreeSet<NodeId>,
    /// Whether the pool has warned since the last change of devices, which sweeps all files anew.
    /// A remount forgets warnings without mending anything.
    warned: bool,
    /// Whether a device has been lost since a sweep last ended with all present, and no warning.
    pub(crate) impaired: bool,
    /// Whether the metadata has had a reason to be on one device alone since a sweep last ended.
    pub(crate) exposed: bool,
    /// Whether a device has been told to leave, whose copy of the metadata may find no other place.
    shrunk: bool,
    /// Whether anything has been pinned, which does not make way for metadata.
    pub(crate) has_pins: bool,
}

impl Cover {
    pub(crate) fn of_new_pool(redundancy: Redundancy) -> Self {
        Self {
            always_redundant: redundancy.tolerance() > 0,
            tolerance_max: redundancy.tolerance(),
            mixed: false,
            unsettled: BTreeSet::new(),
            once_unsettled: BTreeSet::new(),
            warned: false,
            impaired: false,
            exposed: false,
            shrunk: false,
            has_pins: false,
        }
    }

    /// Another version wrote the pool, so its metadata is owed a second copy only after a sweep.
    pub(crate) fn of_old_pool(redundancy: Redundancy) -> Self {
        let tolerance_max = redundancy.tolerance().max(1);
        Self { mixed: true, exposed: true, tolerance_max, ..Self::of_new_pool(redundancy) }
    }

    /// Whether the loss of any one device must go unnoticed by clients.
    pub(crate) fn is_complete(&self) -> bool {
        self.always_redundant && self.unsettled.is_empty() && !self.impaired && !self.exposed
    }

    /// A device has failed, gone or come back.
    pub(crate) fn note_loss(&mut self) {
        (self.impaired, self.exposed) = (true, true);
    }

    /// `command` is about to be carried out.
    pub(crate) fn note_command(&mut self, command: &Command, tree: &Tree) {
        self.has_pins |= matches!(command, Command::Pin { .. });
        self.shrunk |= matches!(command, Command::RemoveDevice(_) | Command::ReplaceDevice { .. });
        if let Command::Set { path, setting: Setting::Redundancy(redundancy) } = command {
            self.always_redundant &= redundancy.map_or(!path.is_empty(), |level| level.tolerance() > 0);
            self.tolerance_max = self.tolerance_max.max(redundancy.map_or(0, Redundancy::tolerance));
            self.mixed = true;
            self.unsettle(tree, tree.find(path));
        }
    }

    /// `operation` has turned `before` into `after`. Files inherit redundancy through their names.
    pub(crate) fn note_operation(&mut self, operation: &Operation, before: &Tree, after: &Tree) {
        match operation {
            _ if !self.mixed => {}
            Operation::Rename { from, to, .. } | Operation::Link { from, to } => {
                self.unsettle(before, before.find(from).into_iter().chain(before.find(to)));
            }
            Operation::Unlink(path) => self.unsettle(before, before.find(path)),
            Operation::Snapshot { to, .. }
            | Operation::CloneVolume { to, .. }
            | Operation::CopyRange { to, .. } => {
                self.unsettle(after, after.find(to));
            }
            _ => {}
        }
    }

    fn unsettle(&mut self, tree: &Tree, tops: impl IntoIterator<Item = NodeId>) {
        let below = tree.reachable(tops);
        self.once_unsettled.extend(&below);
        self.unsettled.extend(below);
    }

    /// Fails unless `file`, which is `node` or in that batch, may be lost with so many devices.
    pub(crate) fn judge_lost_file(
        &self,
        stack: &Stack,
        node: NodeId,
        file: Inode,
        Losses { devices, is_older }: Losses,
    ) -> Result<(), String> {
        let redundancy = redundancy_of(stack, file)?;
        let unsettled = if is_older { &self.once_unsettled } else { &self.unsettled };
        if devices == 0 || usize::from(redundancy.tolerance()) >= devices && !unsettled.contains(&node) {
            return Err(format!("has lost data, though its redundancy is {redundancy}"));
        }
        Ok(())
    }
}

/// The setting that is in force for `file`.
pub(crate) fn redundancy_of(stack: &Stack, file: Inode) -> Result<Redundancy, String> {
    let location = stack.pool().locate(file.file()).map_err(|error| error.to_string())?;
    location.redundancy.parse().map_err(|error| format!("{error}"))
}

/// Whether a device of this size could hold all the metadata of `tree`. It errs towards no.
fn could_hold_metadata(capacity_bytes: u64, tree: &Tree) -> bool {
    capacity_bytes >= OVERHEAD_BYTES + 3 * tree.metadata_bytes(|_| true) / 2
}

impl Simulation {
    /// Whether no two working devices could each hold all the metadata; or, once a device has left,
    /// the pool warns that no two have the room, and is right.
    pub(crate) fn lacks_room_for_second_copy(&self, status: &Status) -> bool {
        !self.could_two_hold_metadata(status, |device| device.capacity_bytes)
            || (self.cover.shrunk
                && status.devices.iter().filter(|device| device.holds_metadata).count() < 2
                && !status.warnings.is_empty()
                && self.is_crowded(status))
    }

    /// Whether `more_bytes` of metadata are too much for the devices that the pool needs it on: one
    /// of the slowest tier, and one more in all than the most redundant file can lose.
    pub(crate) fn metadata_would_outgrow(&self, status: &Status, more_bytes: u64) -> bool {
        let large = status.devices.iter().filter(|device| {
            device.state == DeviceState::Online
                && could_hold_metadata(
                    device.capacity_bytes.saturating_sub(more_bytes),
                    self.history.current(),
                )
        });
        let slowest = status.tiers.last().map(|tier| &tier.name);
        large.clone().count() <= self.cover.tolerance_max.into()
            || large.clone().all(|device| Some(&device.tier) != slowest)
    }

    /// Whether no two could, beside what they hold now.
    fn is_crowded(&self, status: &Status) -> bool {
        !self
            .could_two_hold_metadata(status, |device| device.capacity_bytes.saturating_sub(device.used_bytes))
    }

    fn could_two_hold_metadata(&self, status: &Status, room_bytes: fn(&DeviceStatus) -> u64) -> bool {
        let working = status
            .devices
            .iter()
            .filter(|device| device.state == DeviceState::Online && !self.dead.contains(&device.name));
        let mut rooms: Vec<_> = working.map(room_bytes).collect();
        rooms.sort_unstable();
        rooms.iter().nth_back(1).is_some_and(|bytes| could_hold_metadata(*bytes, self.history.current()))
    }

    /// `command` has ended with `outcome`.
    pub(crate) fn note_outcome(&mut self, command: &Command, outcome: &Outcome) {
        let status = self.stack.pool().status();
        let changes_devices = matches!(
            command,
            Command::AddDevice { .. } | Command::RemoveDevice(_) | Command::ReplaceDevice { .. }
        );
        self.cover.warned &= !(changes_devices && *outcome == Outcome::Done);
        self.cover.warned |= !status.warnings.is_empty();
        self.cover.exposed |= self.lacks_room_for_second_copy(&status);
    }

    /// A sweep has ended, and that is durable.
    pub(crate) fn note_sweep(&mut self) {
        let status = self.stack.pool().status();
        let is_unnoticed = status
            .devices
            .iter()
            .any(|device| device.state == DeviceState::Online && self.dead.contains(&device.name));
        if self.faulty || is_unnoticed || status.sweep.is_some() {
            return;
        }
        // A copy that is missing cannot be made in a pool that is full, which must then say so.
        let had_to_wait = self.cover.exposed && !status.warnings.is_empty() && self.is_crowded(&status);
        self.cover.exposed = had_to_wait || self.lacks_room_for_second_copy(&status);
        if self.dead.is_empty()
            && self.unplugged.is_empty()
            && says_all_is_well(&status)
            && !self.cover.warned
        {
            self.cover.impaired = false;
            self.cover.unsettled.clear();
        }
    }
}
