//! Keeping data shared when it moves: with snapshots, with clones of a volume, and with copies of a file.
//!
//! Whoever moves a range takes along all that share it. A file that was left behind joins the
//! others when its own turn comes, instead of being written once more.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use loris_interface::{Result, VolumeId};

use super::task::Task;
use super::{Goal, Move, Mover, Snapshots};
use crate::catalog::Inherited;
use crate::data::{Donor, Edit, Reader};
use crate::index::ranges::{Holding, Span, byte_count, overlap, shifted};
use crate::index::record::Record;
use crate::layout::{Layout, tolerance};
use crate::placement::Plan;
use crate::settings::Redundancy;
use crate::volumes::{OpenFile, Sharer, Volume};

/// A second file is out of the lock order, so the mover must not wait for long.
const LOCK_WAIT: Duration = Duration::from_millis(100);
/// How many files are asked whether they have moved a range already.
const DONORS_MAX: usize = 8;
const JOINED_BLOCKS_MAX: u64 = 1024;

/// What moves in bulk have done to the snapshots of one volume.
#[derive(Clone, Copy, Default)]
pub(super) struct Lead {
    /// How often one was changed along with it.
    edits: u64,
    /// When they were last left behind.
    left_at: Option<Duration>,
}

/// Whether a range has come to share the copies of another file.
pub(super) enum Joined {
    No,
    /// It is in a snapshot, and has the copies that it should follow.
    Already,
    /// Some of it has, and this is the block to go on from.
    UpTo(u64),
}

fn is_snapshot(volume: &Volume) -> bool {
    volume.with(|record| record.snapshot)
}

/// Whether a file with the settings `theirs` is content with where one with `ours` has gone.
fn is_suited(theirs: &Inherited, ours: &Inherited, is_snapshot: bool) -> bool {
    let is_plain =
        |settings: &Inherited| matches!(settings.redundancy, Redundancy::Single | Redundancy::Mirror { .. });
    let is_alike = theirs.redundancy == ours.redundancy || (is_plain(theirs) && is_plain(ours));
    (is_alike || is_snapshot) && theirs.pin.is_none_or(|pin| ours.pin == Some(pin))
}

impl Mover {
    /// When the snapshots of `volume` were last left behind, if they have been in this mount.
    pub(crate) fn left_snapshots_at(&self, volume: VolumeId) -> Option<Duration> {
        self.leads.lock().get(&volume)?.left_at
    }

    /// The moves in bulk are over, and all snapshots have followed.
    pub(crate) fn forget_leads(&self) {
        self.leads.lock().clear();
    }

    /// The volume whose snapshots are left behind by a move of `file`, if any is.
    fn leader(&self, file: &OpenFile, request: Move<'_>) -> Option<VolumeId> {
        let volume = &file.volume;
        match request.snapshots {
            Snapshots::TakenAlong => None,
            Snapshots::FollowLater => volume.with(|record| record.origin),
            Snapshots::MayFollowLater => {
                // Each edit can take a page, and putting the snapshots together anew takes one index.
                let edits = self.leads.lock().get(&volume.id).map_or(0, |lead| lead.edits);
                let is_cheaper = edits > volume.index.size().used.into() && !is_snapshot(volume);
                (is_cheaper && self.volumes.can_replace_snapshots(volume)).then_some(volume.id)
            }
        }
    }

    fn sharers(
        &self,
        file: &OpenFile,
        blocks: &Range<u64>,
        leader: Option<VolumeId>,
    ) -> Result<BTreeSet<Sharer>> {
        self.volumes.sharers(file, blocks, |volume| {
            let is_left =
                leader.is_some() && volume.with(|record| record.snapshot && record.origin == leader);
            !is_left || (is_snapshot(&file.volume) && volume.id >= file.id.volume)
        })
    }

    /// How many other volumes a move of `blocks` may change.
    pub(super) fn volumes_taken_along(
        &self,
        file: &OpenFile,
        blocks: &Range<u64>,
        request: Move<'_>,
    ) -> Result<usize> {
        let mut volumes: Vec<_> = self
            .sharers(file, blocks, self.leader(file, request))?
            .iter()
            .map(|sharer| sharer.file.volume)
            .collect();
        volumes.dedup();
        // Newer snapshots have had their turn, and seldom have anything left to move.
        let is_counted = |&volume: &VolumeId| {
            volume != file.id.volume
                && (request.snapshots != Snapshots::FollowLater || volume < file.id.volume)
        };
        Ok(volumes.into_iter().filter(is_counted).count())
    }

    /// Repeats `task`, which `moved` has just carried out, in all files that shared its blocks.
    pub(super) fn take_sharers_along(
        &self,
        moved: &Edit<'_>,
        task: &Task,
        before: &Record,
        request: Move<'_>,
    ) -> Result<()> {
        let (leader, mut edits) = (self.leader(moved.file, request), 0);
        let settings = self.inheritance.of(moved.file)?;
        let old: Plan = before.layouts(task.span.holding.current()).cloned().collect();
        for Sharer { file, shift } in self.sharers(moved.file, &task.span.blocks, leader)? {
            let Ok(file) = self.volumes.file(file) else { continue };
            let state = file.state.try_write_for(LOCK_WAIT);
            let Some(mut state) = state.filter(|state| state.record.is_some()) else { continue };
            let is_copy = file.id.number != moved.file.id.number;
            let Ok(_room) = is_copy.then(|| self.reserve(request.depth, 0)).transpose() else { break };
            let Ok(theirs) = self.inheritance.of(&file) else { continue };
            if !is_suited(&theirs, &settings, is_snapshot(&file.volume)) {
                continue;
            }
            let (donor, blocks) = (
                Donor { file: moved.file, reader: moved.reader(), shift: -shift },
                shifted(&task.span.blocks, shift),
            );
            let follow = |edit: &mut Edit<'_>| {
                let mut followed = false;
                for span in edit.spans(blocks.clone())? {
                    let current = span.holding.current();
                    let needed = Some(theirs.redundancy.tolerance()).min(edit.tolerance(current));
                    let is_safe = tolerance(task.plan.iter(), &edit.io.members) >= needed;
                    // One that has all that it is due does not get more copies for another's sake.
                    let only_adds = edit.record.layouts(current).all(|layout| task.plan.contains(layout))
                        && theirs.redundancy.tolerance() < settings.redundancy.tolerance()
                        && !is_snapshot(&file.volume);
                    if is_safe
                        && !only_adds
                        && edit.record.layouts(current).any(|layout| old.contains(layout))
                    {
                        let task = Task::new(span, task.plan.clone(), task.keeps_behind);
                        followed |= !edit.follow(&donor, &task, request.reason)?.is_empty();
                    }
                }
                if followed && is_copy {
                    self.report_move(&file, &edit.record, blocks.clone(), "moved with a copy of it");
                }
                Ok(followed)
            };
            match self.data.edit(moved.guard, &file, &mut state, follow) {
                Ok(followed) => edits += u64::from(followed && is_snapshot(&file.volume)),
                Err(_) => self.checkpointer.check_running()?,
            }
        }
        if request.snapshots == Snapshots::MayFollowLater && (edits > 0 || leader.is_some()) {
            let mut leads = self.leads.lock();
            let lead = leads.entry(moved.file.id.volume).or_default();
            *lead = Lead {
                edits: lead.edits + edits,
                left_at: leader.map(|_| self.clock.now()).or(lead.left_at),
            };
            self.volumes.amend_sweep(&moved.file.volume, |sweep| sweep.is_ahead |= leader.is_some());
        }
        Ok(())
    }

    /// Has the start of `span` share the copies of another file that has the same data, if that
    /// brings it nearer to its goal. It `is_due` for a move unless it is at its goal.
    ///
    /// A snapshot follows the volumes that are newer than it wherever that is safe enough.
    pub(super) fn join_sharers(
        &self,
        edit: &mut Edit<'_>,
        span: &Span,
        settings: &Inherited,
        request: Move<'_>,
        is_due: bool,
    ) -> Result<Joined> {
        let (file, members) = (edit.file, edit.io.members.clone());
        let follows = is_snapshot(&file.volume) && request.goal.conforms();
        let own: Plan = edit.record.layouts(span.holding.current()).cloned().collect();
        let waits = own.iter().flat_map(|layout| &layout.members).any(|&id| members.is_awaited(id));
        if waits || !(is_due || follows) {
            return Ok(Joined::No);
        }
        let suffices = |plan: &Plan| {
            plan.iter().all(|layout| layout.stays(&members))
                && tolerance(plan.iter(), &members) >= Some(settings.redundancy.tolerance())
        };
        let mut sharers = Vec::from_iter(self.sharers(file, &span.blocks, self.leader(file, request))?);
        sharers.sort_by_key(|sharer| sharer.file.volume.0.abs_diff(file.id.volume.0));
        for Sharer { file: other, shift } in sharers.into_iter().take(DONORS_MAX) {
            let Ok(other) = self.volumes.file(other) else { continue };
            let state = other.state.try_read_for(LOCK_WAIT);
            let Some(record) = state.as_ref().and_then(|state| state.record.as_ref()) else { continue };
            let Some(Ok(theirs)) = other.index().walk(other.id.number, shifted(&span.blocks, shift)).next()
            else {
                continue;
            };
            let mut offered: Plan = record.layouts(theirs.holding.current()).cloned().collect();
            let is_newer = other.id.volume != file.id.volume
                && (!is_snapshot(&other.volume) || other.id.volume > file.id.volume);
            let leads = follows && is_newer && suffices(&offered);
            if leads && own.len() == offered.len() && own.iter().all(|layout| offered.contains(layout)) {
                return Ok(Joined::Already);
            }
            let start = span.blocks.start;
            let blocks = overlap(&shifted(&theirs.blocks, -shift), &(start..start + JOINED_BLOCKS_MAX));
            let part = Span { blocks, holding: span.holding };
            offered.retain(|layout| layout.stays(&members));
            let task = match leads {
                _ if part.blocks.is_empty() => None,
                true => Some(Task::new(part, offered, false)),
                false if is_due => edit.task_with(&part, request.goal, settings, &offered),
                false => None,
            };
            let Some(task) = task else { continue };
            let io = self.data.io();
            let donor = Donor {
                file: &other,
                reader: Reader { data: &self.data, io: &io, file: other.id, record },
                shift,
            };
            let missing = edit.missing(&task);
            if edit.shareable_runs(&donor, &task.span.blocks, &missing)?.is_empty()
                || !donor.has_sound(&task.span.blocks, &missing)
            {
                continue;
            }
            let _room =
                self.reserve(request.depth, self.volumes_taken_along(file, &task.span.blocks, request)?)?;
            let before = edit.record.clone();
            let runs = edit.follow(&donor, &task, request.reason)?;
            drop(state);
            let Some(first) = runs.first() else { continue };
            self.take_sharers_along(edit, &task, &before, request)?;
            return Ok(Joined::UpTo(if first.start == start && leads { first.end } else { start }));
        }
        Ok(Joined::No)
    }
}

impl Donor<'_> {
    /// Whether its copies with `layouts` can be read at `blocks`. They may have gone bad unseen,
    /// and are about to take the place of good ones.
    fn has_sound(&self, blocks: &Range<u64>, layouts: &[Layout]) -> bool {
        let (blocks, Reader { io, record, .. }) = (shifted(blocks, self.shift), &self.reader);
        let mut bytes = vec![0; byte_count(&blocks) as usize];
        let mut copies = record.copies.iter().filter(|copy| layouts.contains(&copy.layout));
        copies.all(|copy| io.read_plain(self.reader.stored(copy), blocks.start, &mut bytes).is_ok())
    }
}

impl Edit<'_> {
    /// As much of what has to happen to `span` as the copies that are `offered` can do.
    fn task_with(&self, span: &Span, goal: Goal, settings: &Inherited, offered: &[Layout]) -> Option<Task> {
        let own = || self.record.layouts(span.holding.current());
        offered.iter().find(|layout| own().all(|own| own != *layout))?;
        let mut task = self.task(span, goal, settings, offered).ok()??;
        let (shared, written): (Plan, Plan) =
            self.missing(&task).into_iter().partition(|layout| offered.contains(layout));
        if !written.is_empty() {
            (task.plan, task.keeps_behind) = (own().chain(&shared).cloned().collect(), true);
        }
        (!shared.is_empty()).then_some(task)
    }

    /// Carries out `task` by sharing the copies of `donor`, wherever that has the same bytes.
    /// Returns the runs that it has changed.
    fn follow(&mut self, donor: &Donor<'_>, task: &Task, reason: &str) -> Result<Vec<Range<u64>>> {
        let (missing, holding) = (self.missing(task), task.span.holding);
        if !matches!(holding, Holding::Copies { .. }) || (missing.is_empty() && self.outcome(task) == holding)
        {
            return Ok(Vec::new());
        }
        let runs = self.shareable_runs(donor, &task.span.blocks, &missing)?;
        for run in &runs {
            let task = Task::new(Span { blocks: run.clone(), holding }, task.plan.clone(), task.keeps_behind);
            self.carry_out(&task, reason, |edit, layout| edit.share_run(donor, layout, run))?;
        }
        Ok(runs)
    }
}
