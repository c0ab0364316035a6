//! Judges the copies on a device that was away.
//!
//! A copy stands but for the blocks that the device has changed since they parted, and those that
//! the pool may have written without it.

use std::ops::Range;

use loris_interface::{Error, FileId, Generation, Module, Result, VolumeId};

use crate::data::Edit;
use crate::index::ranges::{ALL_BLOCKS, Span, blocks_of, bytes_of};
use crate::index::record::{Copy, physical};
use crate::ledger::{Depth, Ledger};
use crate::members::{Drift, Member, MemberId, Trust};
use crate::report::DeviceState;
use crate::volumes::Volume;

/// The volume in which a returning device has what `volume` started from, if it has one.
fn stand_in(member: &Member, volume: &Volume) -> Option<VolumeId> {
    volume.as_of(member.history().1?.through)
}

/// Whether the copies that `volume` has on a returning device have to be judged one by one. No copy
/// is written while one of its devices is missing, so after a plain absence none has to be.
pub(super) fn is_in_doubt(member: &Member, volume: &Volume) -> bool {
    let Some(trust) = member.history().1 else { return false };
    let is_named =
        volume.placements().is_none_or(|counts| counts.blocks(|placement| placement.names(member.id)) > 0);
    let is_changed = volume.with(|record| record.facts.changed_in) > trust.through;
    let may_have_missed = trust.covered || member.drift == Drift::Behind || member.leaving().is_some();
    is_named
        && (member.drift == Drift::Ahead
            || stand_in(member, volume).is_none()
            || (is_changed && may_have_missed))
}

/// The first run of `blocks` that `module` does not have as it had them in generation `since`.
fn next_altered(
    module: &dyn Module,
    stored: FileId,
    blocks: Range<u64>,
    since: Generation,
) -> Result<Option<Range<u64>>> {
    let held = module
        .next_data(stored, bytes_of(&blocks))?
        .map_or(blocks.end..blocks.end, |bytes| blocks_of(&bytes));
    if held.start > blocks.start {
        return Ok(Some(blocks.start..held.start));
    }
    // After the data comes a hole.
    let hole = || {
        module
            .next_data(stored, bytes_of(&(held.end..blocks.end)))
            .map(|next| Some(held.end..next.map_or(blocks.end, |bytes| blocks_of(&bytes).start)))
    };
    module.next_changed(stored, held.clone(), since)?.map_or_else(hole, |changed| Ok(Some(changed)))
}

impl Edit<'_> {
    pub(super) fn judge_copies(&mut self, ledger: &Ledger) -> Result<()> {
        let members = self.io.members.clone();
        for copy in self.record.copies.clone() {
            for (position, member) in copy.layout.members.iter().map(|&id| members.by_id(id)).enumerate() {
                let stale = member.filter(|member| member.state() == DeviceState::Stale);
                if let Some(member) = stale.filter(|member| is_in_doubt(member, &self.file.volume))
                    && !self.judge_copy(ledger, &copy, member)?
                {
                    let _room = ledger.reserve_for_move(Depth::of_upkeep(&self.file.volume), 0)?;
                    self.record
                        .copy_mut(copy.slot)
                        .into_iter()
                        .for_each(|copy| copy.layout.members[position] = MemberId::NONE);
                }
            }
        }
        Ok(())
    }

    /// Stops naming `copy` wherever `member` does not have it right. Returns false if no part of
    /// what the device has of it can be trusted.
    fn judge_copy(&mut self, ledger: &Ledger, copy: &Copy, member: &Member) -> Result<bool> {
        let ((committed, Some(trust)), Some(module), Some(volume)) =
            (member.history(), member.module.as_deref(), stand_in(member, &self.file.volume))
        else {
            return Ok(false);
        };
        let stored = physical(FileId::new(volume, self.file.id.number), copy.slot);
        let is_altered = match module.changed_in(stored) {
            Ok(generation) => generation > committed.generation,
            Err(Error::NoFile(_) | Error::NoVolume(_) | Error::Damaged { .. }) => return Ok(false),
            // A device that cannot be read now has not been shown to be wrong.
            Err(error) => return Err(error),
        };
        let doubtful = copy.written_after(trust.through);
        if copy.layout.parity > 0 {
            // Its parity would no longer fit.
            return Ok(!is_altered && doubtful.is_empty());
        }
        self.strike_out(ledger, copy.slot, doubtful, Some(trust))?;
        let file = self.file;
        for span in file.index().walk(file.id.number, if is_altered { ALL_BLOCKS } else { 0..0 }) {
            let Span { blocks, holding } = span?;
            let pieces = copy.layout.pieces(if holding.named().contains(copy.slot) { blocks } else { 0..0 });
            for (_, mut rest) in pieces.filter(|piece| piece.0 == member.id) {
                loop {
                    let altered = match next_altered(module, stored, rest.clone(), committed.generation) {
                        Err(Error::Damaged { .. }) => Some(rest.clone()),
                        altered => altered?,
                    };
                    let Some(altered) = altered.filter(|altered| !altered.is_empty()) else { break };
                    rest.start = altered.end;
                    self.strike_out(ledger, copy.slot, altered, None)?;
                }
            }
        }
        Ok(true)
    }

    /// Stops naming a copy for `blocks`. With a `trust`, its device may only have missed a write there.
    fn strike_out(
        &mut self,
        ledger: &Ledger,
        slot: u8,
        blocks: Range<u64>,
        trust: Option<Trust>,
    ) -> Result<()> {
        let file = self.file;
        for span in file.index().walk(file.id.number, blocks) {
            let Span { blocks, holding } = span?;
            let rest = holding.map(|slots| slots.without(slot));
            // A missed write that was covered is on a device that outlasted this one. Where there is
            // none, this copy missed nothing, and may be the only one.
            let is_spared = trust.filter(|trust| trust.covered).is_some_and(|trust| {
                let outlasted = |id: &MemberId| {
                    let theirs = self.io.members.by_id(*id).and_then(|member| member.history().1);
                    theirs.is_none_or(|theirs| theirs.through > trust.through)
                };
                !self.record.layouts(rest.current()).any(|layout| layout.members.iter().any(outlasted))
            });
            if holding.behind().contains(slot) || (holding.current().contains(slot) && !is_spared) {
                let _room = ledger.reserve_for_move(Depth::of_upkeep(&file.volume), 0)?;
                self.assign(blocks, rest)?;
            }
        }
        Ok(())
    }
}
