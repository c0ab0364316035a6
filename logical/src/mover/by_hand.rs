//! Moves that a user asks for, and waits for.

use loris_interface::{BLOCK_BYTES, Error, FileId, FileType};

use super::{Goal, Move, Mover, Snapshots};
use crate::error::PoolError;
use crate::index::ranges::ALL_BLOCKS;
use crate::ledger::Depth;
use crate::plugin::{Action, Event, Proposal, Tier};

/// What one call of [`Pool::move_step`](crate::Pool::move_step) did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Moved {
    /// The offset to go on from, unless the file is done.
    pub next: Option<u64>,
    /// The bytes that were copied.
    pub copied_bytes: u64,
}

impl Mover {
    pub(crate) fn move_by_hand(
        &self,
        file: FileId,
        offset: u64,
        tier: Option<Tier>,
        snapshots: Snapshots,
    ) -> Result<Moved, PoolError> {
        let file = self.volumes.file(file)?;
        let pin = self.inheritance.of(&file)?.pin;
        if tier.is_some_and(|tier| tier > self.roster.slowest()) {
            return Err(PoolError::Invalid("the pool has no tier of that rank"));
        } else if file.state.read().record()?.file_type == FileType::Metadata {
            return Ok(Moved::default());
        } else if pin.zip(tier).is_some_and(|(pin, tier)| pin != tier) {
            return Err(PoolError::Pinned);
        }
        let reason = match (pin, tier) {
            (Some(_), _) => "pinned",
            (None, Some(_)) => "moved by hand",
            (None, None) => "converted",
        };
        let goal = tier.map_or(Goal::Conform, |tier| Goal::Place(Action::Move(tier)));
        let request = Move { goal, reason, depth: Depth::Remap, snapshots };
        let step = self.relocate_or_make_room(&file, offset / BLOCK_BYTES..ALL_BLOCKS.end, request)?;
        if step.unreadable {
            return Err(Error::Lost { file: file.id, offset }.into());
        }
        // A move settles for less redundancy where there is no room for more.
        let is_anyone_away = self.roster.members().iter().any(|member| member.online().is_none());
        if goal == Goal::Conform
            && step.next.is_none()
            && !is_anyone_away
            && self.data.shortfall(&file)?.under_protected_bytes > 0
        {
            return Err(Error::NoSpace.into());
        }
        let state = file.state.read();
        let record = state.record()?;
        if let Some((tier, policy)) =
            tier.zip(self.policies.governor(&file, record)).filter(|_| step.next.is_none())
        {
            let proposal = Proposal::new(file.id, Action::Move(tier), reason);
            self.policies.notify(policy, &Event::done(proposal, record.view(file.id), step.copied_bytes));
        }
        Ok(Moved { next: step.next.map(|block| block * BLOCK_BYTES), copied_bytes: step.copied_bytes })
    }
}
