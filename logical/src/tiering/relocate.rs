//! One bounded step of changing where a file's data lies.
//!
//! The data is read without the file's lock. Under the lock the step then checks that the range
//! has not changed meanwhile, writes the new copies and switches the placement. The old blocks are
//! freed in the same checkpoint, so they stay intact until the new ones are committed.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use loris_interface::{BLOCK_BYTES, Error, FileId, Result};

use super::mover::BUSY_FOR;
use crate::data::{Edit, Reader};
use crate::index::ranges::{Holding, Slots, Span, byte_count};
use crate::index::record::Record;
use crate::members::{Member, MemberId};
use crate::open_files::OpenFile;
use crate::placement::{Demand, Layout, Margin, Plan, tolerance};
use crate::plugin::{Action, Tier, TierSet};
use crate::{Pool, Redundancy};

const STEP_BLOCKS: u64 = 256;
const GENTLE_READ_BYTES: usize = 64 << 10;
/// How many changed versions of a file, in its snapshots, are compared with what is moved.
const COMPARISONS_MAX: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    Place(Action),
    /// Meet the pin and the redundancy, and leave devices that are going, but stay in the same tiers.
    Conform,
    /// The same, and even out the devices of each tier.
    Rebalance,
}

#[derive(Clone, Copy)]
pub(crate) struct Move<'a> {
    pub(crate) goal: Goal,
    pub(crate) reason: &'a str,
}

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

/// A range, and the copies that it is to have.
struct Task {
    span: Span,
    plan: Plan,
    /// Whether copies that are behind stay.
    keeps_behind: bool,
}

impl Edit<'_> {
    /// The devices that should shed this span: the fullest of its own that is above its tier's
    /// average, and with it all others above the average.
    fn overfull(&self, holding: Holding) -> Vec<MemberId> {
        let members = &self.io.members;
        let fill = |used: u64, capacity: u64| used as f64 / capacity.max(1) as f64;
        let excess = |member: &Member| {
            let peers =
                members.in_tier(member.tier).filter(|peer| peer.takes_data()).map(|peer| peer.space());
            let (used, capacity) = peers
                .fold((0, 0), |(used, all), space| (used + space.used_bytes(), all + space.capacity_bytes));
            fill(member.space().used_bytes(), member.space().capacity_bytes) - fill(used, capacity)
        };
        let holds = |id| self.record.copies(holding.current()).any(|copy| copy.layout.members[..] == [id]);
        let fullest = members
            .iter()
            .filter(|member| holds(member.id) && excess(member) > 0.01)
            .max_by(|a, b| excess(a).total_cmp(&excess(b)));
        let Some(fullest) = fullest else { return Vec::new() };
        let others = members.iter().filter(|member| !holds(member.id) && excess(member) >= 0.0);
        others.chain([fullest]).map(|member| member.id).collect()
    }

    /// What has to happen to the start of `span`, if anything.
    fn task(
        &self,
        span: &Span,
        goal: Goal,
        redundancy: Redundancy,
        pin: Option<Tier>,
    ) -> Result<Option<Task>> {
        let (members, current) = (&self.io.members, span.holding.current());
        let held = self.record.tiers(current);
        // A device that is only absent may come back, so its copies are left as they are.
        let waits = |id: &MemberId| {
            members.by_id(*id).is_some_and(|member| member.online().is_none() && !member.duties().draining)
        };
        let (tiers, required) = match (goal, pin) {
            _ if !matches!(span.holding, Holding::Copies { .. }) => return Ok(None),
            (Goal::Place(Action::Copy(tier)), _) => (held.with(tier), Some(tier)),
            (Goal::Place(action), _) => (action.tier().into(), Some(action.tier())),
            _ if self.record.copies(current).any(|copy| copy.layout.members.iter().any(waits)) => {
                return Ok(None);
            }
            (_, Some(tier)) if tier == members.slowest => (tier.into(), Some(tier)),
            (_, Some(tier)) => {
                (held.iter().filter(|&held| held > tier).collect::<TierSet>().with(tier), Some(tier))
            }
            (_, None) => (held, None),
        };
        let length = span.blocks.end - span.blocks.start;
        let demand = Demand {
            redundancy,
            tiers,
            blocks: length.min(STEP_BLOCKS),
            have: current,
            favoured: span.holding.named(),
        };
        let needed = Some(redundancy.tolerance()).min(self.tolerance(current));
        let acceptable = |plan: &Plan| {
            let reaches = required.is_none_or(|tier| plan.iter().any(|layout| layout.tier == tier));
            reaches && !plan.is_empty() && tolerance(plan.iter(), members) >= needed
        };
        let mut planner = self.planner(Margin::Eventual);
        planner.widen = goal == Goal::Rebalance;
        let mut plan = planner.plan(&demand);
        if goal == Goal::Rebalance {
            let overfull = self.overfull(span.holding);
            let evener = crate::placement::Planner { excluded: &overfull, ..planner }.plan(&demand);
            let shape = |plan: &Plan| {
                plan.iter().map(|layout| (layout.tier, layout.members.len())).collect::<Vec<_>>()
            };
            plan = if shape(&evener) == shape(&plan) { evener } else { plan };
        }
        if !acceptable(&plan) {
            return Err(Error::NoSpace);
        }
        let keeps_behind = !matches!(goal, Goal::Place(Action::Move(_)));
        let mut task = Task { span: span.clone(), plan, keeps_behind };
        let missing = self.missing(&task);
        if let Some(row) = missing.iter().map(Layout::row_blocks).max() {
            // Whole rows need no old data for their parity, and can be shared with snapshots.
            let end = (span.blocks.start + STEP_BLOCKS.max(row)) / row * row;
            task.span.blocks.end = task.span.blocks.end.min(end);
        }
        Ok((!missing.is_empty() || self.outcome(&task) != span.holding).then_some(task))
    }

    /// The copies of the plan that do not have the data yet.
    fn missing(&self, task: &Task) -> Plan {
        let has = |layout: &Layout| {
            self.slot_of(layout).is_some_and(|slot| task.span.holding.current().contains(slot))
        };
        task.plan.iter().filter(|layout| !has(layout)).cloned().collect()
    }

    /// How the span is held once all copies of the plan have it.
    fn outcome(&self, task: &Task) -> Holding {
        let current: Slots = task.plan.iter().filter_map(|layout| self.slot_of(layout)).collect();
        let slowest = self.record.tiers(current).slowest();
        let leaving =
            |id: &MemberId| self.io.members.by_id(*id).is_none_or(|member| member.duties().draining);
        let behind = self.record.copies(task.span.holding.behind().minus(current)).filter(|copy| {
            task.keeps_behind && Some(copy.layout.tier) > slowest && !copy.layout.members.iter().any(leaving)
        });
        Holding::Copies { current, behind: behind.map(|copy| copy.slot).collect() }
    }

    /// Fails unless the missing copies can be written now without taking room that is promised.
    fn check_room(&self, task: &Task) -> Result<()> {
        let (missing, blocks) = (self.missing(task), task.span.blocks.end - task.span.blocks.start);
        let fits = missing.iter().all(|layout| self.planner(Margin::Open).fits(layout, blocks));
        if missing.is_empty()
            || (fits && self.pool.has_room(&self.io.members, 0, blocks * BLOCK_BYTES * missing.len() as u64))
        {
            return Ok(());
        }
        let helps = |member: &Arc<Member>| {
            member.space().pending_bytes >= byte_count(&task.span.blocks).min(256 << 10)
        };
        if fits && self.pool.metadata_debt_bytes() > 0 {
            self.pool.flags.catch_up.store(true, SeqCst);
            self.pool.await_checkpoint();
        } else if self.io.members.iter().any(helps) {
            self.pool.await_checkpoint();
        }
        Err(Error::NoSpace)
    }

    /// Gives the span the copies of the plan, each made by `make` if it is missing.
    fn carry_out(
        &mut self,
        task: &Task,
        reason: &str,
        mut make: impl FnMut(&mut Self, &Layout) -> Result<u8>,
    ) -> Result<()> {
        let Span { blocks, holding } = task.span.clone();
        let mut made = Slots::NONE;
        for layout in self.missing(task) {
            match make(self, &layout) {
                Ok(slot) => made = made.with(slot),
                Err(error) => {
                    // The copies that it had stay, but for one that was behind and is now neither.
                    let spoiled: Slots = self.slot_of(&layout).into_iter().collect();
                    let behind = holding.behind().minus(made).minus(spoiled);
                    self.assign(blocks, Holding::Copies { current: holding.current().union(made), behind })?;
                    return Err(error);
                }
            }
        }
        reason[..reason.floor_char_boundary(48)].clone_into(&mut self.record.last_move);
        self.assign(blocks, self.outcome(task))
    }

    /// Does the same in the snapshots and clones that have the same bytes there, sharing the new blocks.
    fn take_relatives_along(&self, task: &Task, bytes: &[u8], before: &Record, reason: &str) -> Result<()> {
        let (pool, blocks) = (self.pool, &task.span.blocks);
        let settings = pool.inherited(self.file)?;
        let layouts = |record: &Record, holding: Holding| {
            record.copies(holding.current()).map(|copy| copy.layout.clone()).collect::<Plan>()
        };
        let source = layouts(before, task.span.holding);
        let mut compared = vec![(self.record.stamp, true)];
        for volume in pool.relatives(&self.file.volume) {
            let Ok(file) = pool.file(FileId::new(volume.id, self.file.id.number)) else { continue };
            // Out of the lock order, so it must not wait for long.
            let Some(mut state) =
                file.state.try_write_for(Duration::from_millis(100)).filter(|state| state.record.is_some())
            else {
                continue;
            };
            let theirs = pool.inherited(&file)?;
            if theirs.redundancy != settings.redundancy
                || theirs.pin.is_some_and(|pin| settings.pin != Some(pin))
            {
                continue;
            }
            pool.edit(&file, &mut state, |edit| {
                let [span] = &edit.spans(blocks.clone())?[..] else { return Ok(()) };
                if span.blocks != *blocks
                    || !layouts(&edit.record, span.holding).iter().any(|layout| source.contains(layout))
                {
                    return Ok(());
                }
                let stamp = edit.record.stamp;
                if !bytes.is_empty()
                    && compared.len() <= COMPARISONS_MAX
                    && compared.iter().all(|known| known.0 != stamp)
                {
                    let mut other = vec![0; bytes.len()];
                    compared.push((stamp, edit.read(blocks.start, &mut other).is_ok() && other == bytes));
                }
                let task =
                    Task { span: span.clone(), plan: task.plan.clone(), keeps_behind: task.keeps_behind };
                if !compared.contains(&(stamp, true)) {
                    return Ok(());
                }
                let to_the_end = edit.record.size.max(self.record.size) <= blocks.end * BLOCK_BYTES;
                edit.carry_out(&task, reason, |edit, layout| {
                    let ours =
                        self.slot_of(layout).and_then(|slot| self.record.copy(slot)).ok_or(Error::NoSpace)?;
                    match edit.share_copy(self.reader().stored(ours), blocks, blocks.start, to_the_end)? {
                        Some(slot) => Ok(slot),
                        // It stays where it is, and keeps sharing with the other relatives.
                        None => Err(Error::Invalid("part of a row cannot be shared")),
                    }
                })
            })
            .or_else(|_| pool.check_running())?;
        }
        Ok(())
    }
}

impl Pool {
    /// Takes the start of `blocks` towards the goal. `NoSpace` with a checkpoint awaited means "not yet".
    pub(crate) fn relocate(&self, file: &OpenFile, blocks: Range<u64>, request: Move<'_>) -> Result<Step> {
        let mut step = Step::default();
        let found = self.locked(file, |edit| {
            let inherited = self.inherited(file)?;
            edit.record.pinned = inherited.pin;
            let spans = edit.spans(blocks.clone())?;
            for span in &spans {
                let Some(task) = edit.task(span, request.goal, inherited.redundancy, inherited.pin)? else {
                    continue;
                };
                edit.check_room(&task)?;
                if !edit.missing(&task).is_empty() {
                    return Ok(Some((task.span, edit.record.clone(), edit.changes().count)));
                }
                let before = edit.record.clone();
                edit.carry_out(&task, request.reason, |_, _| Err(Error::NoSpace))?;
                edit.take_relatives_along(&task, &[], &before, request.reason)?;
                step.dropped_bytes += byte_count(&span.blocks);
            }
            step.next = spans.last().map(|span| span.blocks.end);
            Ok(None)
        })?;
        if let Some((span, record, changes)) = found {
            let mut bytes = vec![0; byte_count(&span.blocks) as usize];
            let stashed = self.tiering.stash.fill(file.id, span.blocks.start, &mut bytes);
            let rest = Span { blocks: span.blocks.start + stashed..span.blocks.end, holding: span.holding };
            let reader = Reader { pool: self, io: &self.io(), file: file.id, record: &record };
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

    /// Reads `span`. An SSD that is serving requests is read in short pieces, which they can get between.
    fn read_gently(&self, reader: &Reader<'_>, span: &Span, bytes: &mut [u8]) -> Result<()> {
        let source = reader.record.tiers(span.holding.current()).fastest();
        let gently = source.is_some_and(|tier| {
            let view = self.view();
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
        let _gate = self.enter()?;
        self.edit(file, &mut file.state.write(), work)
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
        let inherited = self.inherited(edit.file)?;
        let Some(span) = edit.spans(blocks.clone())?.first().cloned() else { return Ok(()) };
        step.next = Some(span.blocks.end);
        let Some(mut task) = edit.task(&span, request.goal, inherited.redundancy, inherited.pin)? else {
            return Ok(());
        };
        edit.check_room(&task)?;
        let first = span.blocks.start;
        while !fresh
            && let Err(error) = edit.read(first, &mut bytes[..byte_count(&task.span.blocks) as usize])
        {
            let Error::Lost { offset, .. } = error else { return Err(error) };
            if offset / BLOCK_BYTES <= first {
                let gone = edit.tolerance(edit.reader().sources(span.holding)).is_none();
                (step.next, step.unreadable) = (Some(if gone { span.blocks.end } else { first + 1 }), true);
                return Ok(());
            }
            task.span.blocks.end = (offset / BLOCK_BYTES).min(task.span.blocks.end - 1);
        }
        let bytes = &bytes[..byte_count(&task.span.blocks) as usize];
        let before = edit.record.clone();
        let fastest = before.tiers(span.holding.current()).fastest();
        let outcome = edit.carry_out(&task, request.reason, |edit, layout| {
            let slot = edit.write_copy(layout, first, bytes)?;
            step.copied_bytes += bytes.len() as u64;
            self.tiering.queue.count_copy(Some(layout.tier) < fastest, bytes.len() as u64);
            Ok(slot)
        });
        let has_left =
            |&id: &MemberId| edit.io.members.by_id(id).is_some_and(|member| member.online().is_none());
        if outcome.is_err() && edit.excluded.iter().any(has_left) {
            // The next step plans without the device that has just failed.
            step.next = Some(first);
            return self.check_running();
        }
        outcome?;
        step.next = Some(task.span.blocks.end);
        edit.take_relatives_along(&task, bytes, &before, request.reason)
    }
}
