//! One bounded step of changing where a file's data lies.
//!
//! The data is read without the file's lock. Under the lock the step then checks that the range
//! has not changed meanwhile, writes the new copies and switches the placement. The old blocks are
//! freed in the same checkpoint, so they stay intact until the new ones are committed.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use loris_interface::{BLOCK_BYTES, Error, Result};

use super::sharers::Joined;
use super::task::Task;
use super::{BUSY_FOR, Goal, Move, Mover};
use crate::catalog::Inherited;
use crate::data::{Edit, Reader};
use crate::index::ranges::{Span, byte_count};
use crate::ledger::{Depth, Margin, Reservation};
use crate::members::MemberId;
use crate::placement::Planner;
use crate::plugin::Action;
use crate::volumes::OpenFile;

const GENTLE_READ_BYTES: usize = 64 << 10;

/// What one step did.
#[derive(Clone, Copy, Default)]
pub(crate) struct Step {
    /// The block to go on from, unless it is done.
    pub(crate) next: Option<u64>,
    pub(crate) copied_bytes: u64,
    /// What it took off some device without copying anything.
    pub(crate) dropped_bytes: u64,
    /// It passed over a block that has no readable copy.
    pub(crate) unreadable: bool,
}

impl Mover {
    /// Takes the start of `blocks` towards the goal. `NoSpace` with a checkpoint awaited means "not yet".
    pub(crate) fn relocate(&self, file: &OpenFile, blocks: Range<u64>, request: Move<'_>) -> Result<Step> {
        let mut step = Step::default();
        let found = self.locked(file, |edit| {
            let inherited = self.inheritance.of(file)?;
            self.note_settings(edit, &inherited, request.depth)?;
            let spans = edit.spans(blocks.clone())?;
            for span in spans.iter().filter(|span| span.holding.is_file_data()) {
                if let Some(next) = self.pass_unreadable(edit, span, request, &mut step)? {
                    step.next = Some(next);
                    return Ok(None);
                }
                let task = edit.task(span, request.goal, &inherited, &[]);
                let is_due = !matches!(task, Ok(None));
                match self.join_sharers(edit, span, &inherited, request, is_due)? {
                    Joined::No => {}
                    Joined::Already => continue,
                    Joined::UpTo(next) => {
                        (step.next, step.dropped_bytes) = (Some(next), step.dropped_bytes + BLOCK_BYTES);
                        return Ok(None);
                    }
                }
                let Some(task) = task? else { continue };
                let _room = self.admit(edit, &task, request)?;
                let before = edit.record.clone();
                if edit.missing(&task).is_empty() {
                    edit.carry_out(&task, request.reason, |_, _| Err(Error::NoSpace))?;
                    self.take_sharers_along(edit, &task, &before, request)?;
                    step.dropped_bytes += byte_count(&span.blocks);
                } else if self.rebuild(edit, &task, request, &mut step)? {
                    return Ok(None);
                } else {
                    return Ok(Some((task.span, before, edit.changes().count)));
                }
            }
            step.next = spans.last().map(|span| span.blocks.end);
            Ok(None)
        })?;
        if let Some((span, record, changes)) = found {
            let mut bytes = vec![0; byte_count(&span.blocks) as usize];
            let stashed = self.policies.stash().fill(file.id, span.blocks.start, &mut bytes);
            let rest = Span { blocks: span.blocks.start + stashed..span.blocks.end, holding: span.holding };
            let reader = Reader { data: &self.data, io: &self.data.io(), file: file.id, record: &record };
            let read =
                self.read_gently(&reader, &rest, &mut bytes[(stashed * BLOCK_BYTES) as usize..]).is_ok();
            self.locked(file, |edit| {
                let fresh = read && edit.changes().spared(&span.blocks, changes);
                self.finish_step(edit, &span.blocks, &mut bytes, fresh, request, &mut step)
            })?;
        }
        step.next = step.next.filter(|&next| next < blocks.end);
        Ok(step)
    }

    /// Has the record say what is set for the file, for the sake of its volume's counts.
    fn note_settings(&self, edit: &mut Edit<'_>, inherited: &Inherited, depth: Depth) -> Result<()> {
        // The pins of a snapshot are not counted.
        let pin =
            if edit.file.volume.with(|record| record.snapshot) { edit.record.pinned } else { inherited.pin };
        if (edit.record.pinned, edit.record.protection.due) != (pin, inherited.due) {
            let _room = self.reserve(depth, 0)?;
            (edit.record.pinned, edit.record.protection.due) = (pin, inherited.due);
            edit.publish()?;
        }
        Ok(())
    }

    /// Carries out a task that only puts other devices into a stripe. Returns false, having changed
    /// nothing, if the data has to be written anew.
    fn rebuild(&self, edit: &mut Edit<'_>, task: &Task, request: Move<'_>, step: &mut Step) -> Result<bool> {
        let (blocks, before) = (&task.span.blocks, edit.record.clone());
        let Some((old, new)) =
            task.rebuilds.as_ref().and_then(|(slot, new)| Some((before.copy(*slot)?, new)))
        else {
            return Ok(false);
        };
        if edit.missing(task)[..] != [new.clone()] || !edit.has_rows_to_itself(new, blocks)? {
            return Ok(false);
        }
        match edit.rebuild_stripe(old, new, blocks) {
            Ok(None) => return Ok(false),
            Ok(Some((slot, bytes))) => {
                edit.carry_out(task, request.reason, |_, _| Ok(slot))?;
                self.demoted_bytes.fetch_add(bytes, Relaxed);
                (step.next, step.copied_bytes) = (Some(blocks.end), step.copied_bytes + byte_count(blocks));
                self.take_sharers_along(edit, task, &before, request)?;
            }
            Err(error) => self.after_failure(edit, error, blocks.start, step)?,
        }
        Ok(true)
    }

    /// If a device has just failed, has the next step plan without it.
    fn after_failure(&self, edit: &Edit<'_>, error: Error, first: u64, step: &mut Step) -> Result<()> {
        let has_left =
            |&id: &MemberId| edit.io.members.by_id(id).is_some_and(|member| member.online().is_none());
        if !edit.excluded.iter().any(has_left) {
            return Err(error);
        }
        step.next = Some(first);
        self.checkpointer.check_running()
    }

    /// Reads `span`. An SSD that is serving requests is read in short pieces, which they can get between.
    fn read_gently(&self, reader: &Reader<'_>, span: &Span, bytes: &mut [u8]) -> Result<()> {
        let source = reader.record.tiers(span.holding.current()).fastest();
        let gently = source.is_some_and(|tier| {
            let view = self.policies.view();
            !view.tier(tier).rotational && view.tier(tier).idle < BUSY_FOR
        });
        let piece_bytes = if gently { GENTLE_READ_BYTES } else { bytes.len().max(1) };
        let mut start = span.blocks.start;
        bytes.chunks_mut(piece_bytes).try_for_each(|piece| {
            let blocks = start..start + piece.len() as u64 / BLOCK_BYTES;
            start = blocks.end;
            reader.read_plain(&[Span { blocks, holding: span.holding }], piece)
        })
    }

    fn locked<T>(&self, file: &OpenFile, work: impl FnOnce(&mut Edit<'_>) -> Result<T>) -> Result<T> {
        self.data.edit(&self.checkpointer.enter()?, file, &mut file.state.write(), work)
    }

    pub(super) fn reserve(&self, depth: Depth, relatives: usize) -> Result<Reservation<'_>> {
        self.ledger.reserve_for_move(depth, relatives).inspect_err(|_| _ = self.await_settling())
    }

    /// Asks for a checkpoint if one would lower what the replicas are charged, and returns whether it would.
    pub(crate) fn await_settling(&self) -> bool {
        let helps = self.ledger.has_debts();
        if helps {
            self.metadata.end_lag();
            self.checkpointer.request();
        }
        helps
    }

    /// Fails unless every device has room for what `task` does to it, in this file and its relatives.
    fn admit(&self, edit: &Edit<'_>, task: &Task, request: Move<'_>) -> Result<Reservation<'_>> {
        let (members, missing) = (&edit.io.members, edit.missing(task));
        let is_shared = !self.volumes.relatives(&edit.file.volume, edit.file.id.number).is_empty();
        let relatives = self.volumes_taken_along(edit.file, &task.span.blocks, request)?;
        let mut planner = Planner { lenders: &task.lenders, ..edit.planner_for(request.goal, Margin::Open) };
        let is_going = |id: &MemberId| !members.takes_data(*id);
        let mut holders =
            edit.record.copies(task.span.holding.current()).flat_map(|copy| &copy.layout.members);
        let is_rebuild = request.goal.conforms() && holders.any(is_going);
        // Rebuilding a file that no other volume has, or getting it out of the way, takes no lasting
        // room where it was. So that need not wait for the room that is kept for unsharing.
        let is_neutral = !is_shared && (is_rebuild || matches!(request.goal, Goal::Vacate(_)));
        if is_neutral {
            planner.rooms.lend_unsharing_room(&task.lenders);
        }
        let reservation = self.reserve(if is_neutral { Depth::Rewrite } else { request.depth }, relatives)?;
        // Leaving a device that cannot free the old blocks helps only if the device itself is to go.
        let left = edit.record.copies(task.span.holding.named().minus(edit.outcome(task).named()));
        let sources = left.map(|copy| &copy.layout).filter(|_| request.goal != Goal::Conform);
        let can_unshare =
            |id: &MemberId| is_going(id) || self.ledger.can_unshare(&planner.rooms.of(*id), relatives + 1);
        let blocks = task.span.blocks.end - task.span.blocks.start;
        let replaces = is_rebuild || matches!(request.goal, Goal::Vacate(_) | Goal::Place(Action::Move(_)));
        if (!is_shared || missing.iter().chain(sources).flat_map(|layout| &layout.members).all(can_unshare))
            && missing.iter().all(|layout| planner.fits(layout, blocks))
            && (missing.is_empty()
                || self.ledger.admit_copy(members, blocks * BLOCK_BYTES * missing.len() as u64, replaces))
        {
            return Ok(reservation);
        }
        let worthwhile_bytes =
            if task.lenders.is_empty() { byte_count(&task.span.blocks).min(256 << 10) } else { 1 };
        let lenders_wait = !task.lenders.is_empty() && self.ledger.has_promises();
        if lenders_wait || planner.rooms.iter().any(|(_, room)| room.pending_bytes() >= worthwhile_bytes) {
            self.checkpointer.request();
        } else if !missing.is_empty() {
            self.await_settling();
        }
        Err(Error::NoSpace)
    }

    /// Plans again, since anything may have changed, and moves the start of `blocks`. Unless
    /// `bytes` is `fresh` it is read now, under the lock, so that a busy range moves too.
    fn finish_step(
        &self,
        edit: &mut Edit<'_>,
        blocks: &Range<u64>,
        bytes: &mut [u8],
        fresh: bool,
        request: Move<'_>,
        step: &mut Step,
    ) -> Result<()> {
        let inherited = self.inheritance.of(edit.file)?;
        let Some(span) = edit.spans(blocks.clone())?.first().cloned() else { return Ok(()) };
        step.next = Some(span.blocks.end);
        let Some(mut task) = edit.task(&span, request.goal, &inherited, &[])? else {
            return Ok(());
        };
        let _room = self.admit(edit, &task, request)?;
        let first = span.blocks.start;
        while !fresh
            && let Err(error) = edit.read(first, &mut bytes[..byte_count(&task.span.blocks) as usize])
        {
            let Error::Lost { offset, .. } = error else { return Err(error) };
            if offset / BLOCK_BYTES <= first {
                step.next = Some(first);
                return self.mark_unreadable(edit, first, step);
            }
            task.span.blocks.end = (offset / BLOCK_BYTES).min(task.span.blocks.end - 1);
        }
        let bytes = &bytes[..byte_count(&task.span.blocks) as usize];
        let before = edit.record.clone();
        let fastest = before.tiers(span.holding.current()).fastest();
        let outcome = edit.carry_out(&task, request.reason, |edit, layout| {
            let slot = edit.write_copy(layout, first, bytes)?;
            step.copied_bytes += bytes.len() as u64;
            if Some(layout.tier) < fastest { &self.promoted_bytes } else { &self.demoted_bytes }
                .fetch_add(bytes.len() as u64, Relaxed);
            Ok(slot)
        });
        if let Err(error) = outcome {
            return self.after_failure(edit, error, first, step);
        }
        step.next = Some(task.span.blocks.end);
        self.take_sharers_along(edit, &task, &before, request)
    }
}
