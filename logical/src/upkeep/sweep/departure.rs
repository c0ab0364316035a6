//! Letting go of the devices that have been emptied.

use loris_interface::{BLOCK_BYTES, Result};

use super::Sweep;
use crate::members::{Leaving, Member};

/// Bad sectors may account for this much, and a share of the device's size.
const BAD_BYTES_MIN: u64 = 1 << 20;
const CAPACITY_PER_BAD_BYTE: u64 = 100_000;
const UNREADABLE: &str = "some of its data cannot be read now, and may be again: check its cable, bring back any device \
                          that is missing, and try again. To give that data up, delete the files, or take the device out \
                          and mount without it";

/// What the volumes say of a device that is leaving.
enum Verdict {
    /// Nothing names it.
    Empty,
    /// Some volume that names it has yet to have its pass.
    Open,
    /// All have had theirs. This stood in the way, unless the data cannot be read.
    Stuck(Option<String>),
}

impl Sweep {
    fn verdict(&self, member: &Member, is_busy: bool) -> Verdict {
        let mut verdict = Verdict::Empty;
        for volume in self.volumes.all() {
            let Some(placements) = volume.placements() else { return Verdict::Open };
            if placements.blocks(|placement| placement.names(member.id)) == 0 {
                continue;
            }
            // What the sweep still has to do may free the room that is lacking.
            let is_final = !is_busy || member.module.is_none();
            match (self.attempts.verdict(volume.id).filter(|_| is_final), &verdict) {
                (None, _) => return Verdict::Open,
                (Some(_), Verdict::Stuck(Some(_))) => {}
                (Some(obstacle), _) => verdict = Verdict::Stuck(obstacle),
            }
        }
        verdict
    }

    /// Whether what cannot be read from `member` is bad for good. Failed reads of more than a few
    /// sectors may be a fault of the cable or the controller, and pass.
    fn has_lasting_damage(&self, member: &Member) -> bool {
        let Some(module) = member.online() else { return false };
        let counts = self.volumes.all().into_iter().filter_map(|volume| volume.placements());
        let blocks = counts.map(|counts| counts.blocks(|placement| placement.names(member.id))).max();
        let bytes_max = BAD_BYTES_MIN + module.space().capacity_bytes / CAPACITY_PER_BAD_BYTE;
        module.health().read_errors == 0 || blocks.unwrap_or(0) <= bytes_max / BLOCK_BYTES
    }

    /// Lets a device leave, or calls that off, if the time has come for one. Returns whether it has.
    pub(super) fn see_to_departures(&self, has_job: bool) -> Result<bool> {
        let members = self.roster.members();
        let mut leaving = members.iter().filter(|member| member.leaving().is_some()).peekable();
        // Those that take over the metadata must have all of it before any other is let go.
        if leaving.peek().is_none() || self.replicas.is_pending() {
            return Ok(false);
        }
        let is_busy = has_job || self.volumes.all().iter().any(|volume| self.leads(volume));
        let Some(member) = leaving.find(|member| !matches!(self.verdict(member, is_busy), Verdict::Open))
        else {
            return Ok(false);
        };
        let guard = self.checkpointer.exclude()?;
        let is_abandoned = member.leaving() == Some(Leaving::Abandoned);
        match self.verdict(member, is_busy) {
            Verdict::Open => return Ok(false),
            Verdict::Empty if is_abandoned || self.devices.metadata_stays() => {
                self.devices.let_go(&guard, member)
            }
            Verdict::Empty => self.devices.keep(&guard, member, "it has the last copy of the metadata"),
            // A failed device that can still be read stays while there is no room for what it has.
            Verdict::Stuck(why) if is_abandoned && (member.module.is_none() || why.is_none()) => {
                self.devices.let_go(&guard, member);
            }
            Verdict::Stuck(None) if !member.is_written_off() && self.has_lasting_damage(member) => {
                member.write_off();
                self.queue.note_change();
            }
            Verdict::Stuck(why) => {
                self.devices.keep(&guard, member, why.as_deref().unwrap_or(UNREADABLE));
            }
        }
        self.checkpointer.request();
        Ok(true)
    }
}
