//! Data that the mover cannot read: it goes on past it, and such data holds no device in the pool.

use loris_interface::Result;

use super::relocate::Step;
use super::{Move, Mover};
use crate::data::Edit;
use crate::index::ranges::{Holding, Slots, Span};
use crate::ledger::Depth;
use crate::members::{Leaving, Member};

/// How often a block is tried before it is given up with its device.
const LAST_TRIES: usize = 3;
/// How many unreadable blocks one step tries.
const STEP_BLOCKS: u64 = 16;

impl Mover {
    /// If the start of `span` cannot be read, deals with that and returns the block to go on from.
    pub(super) fn pass_unreadable(
        &self,
        edit: &mut Edit<'_>,
        span: &Span,
        request: Move<'_>,
        step: &mut Step,
    ) -> Result<Option<u64>> {
        let (first, volume) = (span.blocks.start, edit.file.id.volume);
        let (is_there, end) = edit.reader().reach(span, |member| member.readable(volume).is_some());
        if is_there && !span.holding.is_unreadable() {
            return Ok(None);
        }
        let mut blocks = first..end;
        let members = edit.io.members.clone();
        let named = || edit.record.layouts(span.holding.named()).flat_map(|layout| &layout.members);
        let is_draining =
            |member: &&Member| member.leaving() == Some(Leaving::Draining) && member.online().is_some();
        let draining: Vec<_> =
            named().filter_map(|&id| members.by_id(id)).map(|member| &**member).filter(is_draining).collect();
        let is_last_chance = request.goal.conforms()
            && !draining.is_empty()
            && (!is_there || draining.iter().all(|member| member.is_written_off()))
            && !named().any(|&id| members.is_awaited(id));
        // Policies do not get to wear out a bad sector.
        if is_there && request.depth != Depth::Growth {
            let _room = self.reserve(Depth::of_upkeep(&edit.file.volume), 0)?;
            blocks.end = end.min(first + STEP_BLOCKS);
            for _ in 0..if is_last_chance { LAST_TRIES } else { 1 } {
                edit.repair(blocks.clone())?;
                let Some(start) =
                    edit.spans(blocks.clone())?.first().filter(|it| it.holding.is_unreadable()).cloned()
                else {
                    return Ok(Some(first));
                };
                blocks = start.blocks;
            }
        }
        // A device that fails other reads too may only have a loose cable.
        let is_steady = |member: &&Member| member.online().is_some_and(|module| module.is_steady());
        if is_last_chance && (!is_there || draining.iter().all(is_steady)) {
            let _room = self.reserve(Depth::of_upkeep(&edit.file.volume), 0)?;
            let stays = |slots| {
                edit.record
                    .copies(slots)
                    .filter(|copy| copy.layout.stays(&members))
                    .map(|copy| copy.slot)
                    .collect()
            };
            let rest =
                edit.spans(blocks.clone())?.first().map_or(Holding::LOST, |span| span.holding.map(stays));
            tracing::warn!(file = %edit.file.id, ?blocks, "giving up blocks that cannot be read from a device that is leaving");
            edit.assign(blocks.clone(), if rest.current() == Slots::NONE { Holding::LOST } else { rest })?;
        }
        step.unreadable = true;
        Ok(Some(blocks.end))
    }

    /// A block could not be read, although its devices seemed to be there. The next step finds it
    /// marked, or reads it after all.
    pub(super) fn mark_unreadable(&self, edit: &mut Edit<'_>, block: u64, step: &mut Step) -> Result<()> {
        let is_marked = edit.repair(block..block + 1)?.is_some();
        if !is_marked && edit.read(block, &mut [0; loris_btree::PAGE_BYTES]).is_err() {
            (step.next, step.unreadable) = (Some(block + 1), true);
        }
        Ok(())
    }
}
