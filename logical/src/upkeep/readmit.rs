//! Judges the copies on a device that was away.
//!
//! Nothing is read from it or written to it until every copy that names it has been judged. A copy
//! falls if the device has changed it since they parted. Otherwise it stands, but for the blocks
//! that the pool may have written since. Its metadata is never trusted, and is filled anew.

use std::ops::Range;

use loris_interface::{Error, Result};

use crate::data::Edit;
use crate::index::ranges::{Holding, Slots, Span};
use crate::index::record::physical;
use crate::ledger::{Depth, Ledger, Reservation};
use crate::members::{MemberId, Trust};
use crate::report::DeviceState;

impl Edit<'_> {
    pub(super) fn strike_out_untrusted(&mut self, ledger: &Ledger) -> Result<()> {
        let created_in = self.file.volume.with(|record| record.created_in);
        let members = self.io.members.clone();
        for copy in self.record.copies.clone() {
            for (position, member) in copy.layout.members.iter().map(|&id| members.by_id(id)).enumerate() {
                let stale = member.filter(|member| member.state() == DeviceState::Stale);
                let Some(((committed, Some(trust)), Some(module))) =
                    stale.map(|member| (member.history(), &member.module))
                else {
                    continue;
                };
                let unchanged = match module.changed_in(physical(self.file.id, copy.slot)) {
                    Ok(generation) => generation <= committed.generation && created_in <= trust.through,
                    Err(Error::NoFile(_) | Error::NoVolume(_) | Error::Damaged { .. }) => false,
                    // A device that cannot be read now has not been shown to be wrong.
                    Err(error) => return Err(error),
                };
                let doubtful = copy.written_after(trust.through);
                if unchanged && (doubtful.is_empty() || copy.layout.parity == 0) {
                    self.strike_out_ranges(ledger, copy.slot, doubtful, trust)?;
                } else if let (_room, Some(copy)) = (self.reserve(ledger)?, self.record.copy_mut(copy.slot)) {
                    copy.layout.members[position] = MemberId::NONE;
                }
            }
        }
        Ok(())
    }

    /// Stops naming a copy where its device may have missed a write.
    fn strike_out_ranges(
        &mut self,
        ledger: &Ledger,
        slot: u8,
        doubtful: Range<u64>,
        trust: Trust,
    ) -> Result<()> {
        let (file, only) = (self.file, Slots::NONE.with(slot));
        for span in file.index().walk(file.id.number, doubtful) {
            let Span { blocks, holding } = span?;
            let rest = Holding::Copies {
                current: holding.current().minus(only),
                behind: holding.behind().minus(only),
            };
            // A missed write that was covered is on a device that outlasted this one. Where there is
            // none, this copy missed nothing, and may be the only one.
            let outlasted = |id: &MemberId| {
                let theirs = self.io.members.by_id(*id).and_then(|member| member.history().1);
                theirs.is_none_or(|theirs| theirs.through > trust.through)
            };
            let superseded =
                self.record.copies(rest.current()).any(|copy| copy.layout.members.iter().any(outlasted));
            if holding.behind().contains(slot)
                || (holding.current().contains(slot) && (superseded || !trust.covered))
            {
                let _room = self.reserve(ledger)?;
                self.assign(blocks, rest)?;
            }
        }
        Ok(())
    }

    fn reserve<'a>(&self, ledger: &'a Ledger) -> Result<Reservation<'a>> {
        // No room is kept for changing a snapshot.
        let frozen = self.file.volume.with(|record| record.snapshot);
        ledger.reserve_for_move(if frozen { Depth::Remap } else { Depth::Rewrite }, 0)
    }
}
