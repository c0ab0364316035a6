//! Has the snapshots of a volume follow its data to where that has been moved.
//!
//! Changing each snapshot file by file would cost the number of files times the number of snapshots,
//! in time and in metadata. So each is put together anew, newest first. A *draft* starts as a clone
//! of the volume after it, gets the files that differ, and then takes its place. Only those files
//! have to be moved after that. Clones in scratch volumes keep the old forms still, to tell what differs.

use std::sync::Arc;

use loris_interface::{Error, FileId, FileNumber, FileType, Result, VolumeId};

use super::attempts::{Attempts, Outset, leader_of};
use super::candidates::Candidates;
use super::conform::{Conformer, Cursor, Outcome};
use super::pass::STEP_BYTES;
use crate::base::Base;
use crate::checkpoint::{Checkpointer, Exclusive, Patience};
use crate::data::{Data, Import};
use crate::inherit::Inheritance;
use crate::ledger::Ledger;
use crate::members::Roster;
use crate::metadata::Metadata;
use crate::mover::{Mover, Snapshots};
use crate::upkeep::{FILES_PER_STEP, Walk};
use crate::volumes::{DRAFT_ID, SCRATCH_IDS, SweepState, Volume, Volumes};

enum Phase {
    /// The draft gets the file in hand, from this block on.
    Import(Option<(FileNumber, u64)>),
    /// The draft has taken the snapshot's place, and the file in hand is moved.
    Conform(Option<Cursor>),
}

/// The work on one snapshot.
struct Turn {
    snapshot: Arc<Volume>,
    /// A clone of it as it was.
    old: Arc<Volume>,
    phase: Phase,
    candidates: Candidates,
    /// Every file is a candidate.
    is_whole: bool,
    /// No change to the draft has failed half-way.
    is_intact: bool,
    outset: Outset,
    outcome: Outcome,
}

pub(super) struct Follow {
    leader: VolumeId,
    outset: Outset,
    /// How many devices were in service then.
    devices: usize,
    /// Those that have yet to have their turn, oldest first.
    snapshots: Vec<VolumeId>,
    /// The volume that the next one follows, and a clone of it as it was, if it has had its turn.
    newer: VolumeId,
    newer_old: Option<Arc<Volume>>,
    turn: Option<Turn>,
    patience: Patience,
}

pub(super) struct Follower {
    roster: Arc<Roster>,
    checkpointer: Arc<Checkpointer>,
    metadata: Arc<Metadata>,
    volumes: Arc<Volumes>,
    inheritance: Arc<Inheritance>,
    ledger: Arc<Ledger>,
    data: Arc<Data>,
    mover: Arc<Mover>,
}

impl Follower {
    pub(super) fn new(base: &Base, data: Arc<Data>, mover: Arc<Mover>) -> Self {
        let Base { roster, checkpointer, metadata, volumes, inheritance, ledger, .. } = base.clone();
        Self { roster, checkpointer, metadata, volumes, inheritance, ledger, data, mover }
    }

    /// Deletes the scratch volumes that an earlier job, or an earlier mount, has left. Returns whether there were any.
    pub(super) fn clean_up(&self) -> Result<bool> {
        let left: Vec<_> = SCRATCH_IDS.into_iter().filter_map(|id| self.volumes.get(id).ok()).collect();
        left.iter().try_for_each(|scratch| self.volumes.remove(&self.checkpointer.exclude()?, scratch))?;
        Ok(!left.is_empty())
    }

    /// For the snapshots of `volume`, or if it is one, of its source.
    pub(super) fn begin(&self, volume: &Volume, attempts: &Attempts) -> Follow {
        let leader = leader_of(volume);
        let is_follower = |other: &Arc<Volume>| other.id != leader && leader_of(other) == leader;
        let snapshots =
            self.volumes.all().into_iter().filter(is_follower).map(|snapshot| snapshot.id).collect();
        // Moves from now on make it ahead again.
        self.amend(leader, |sweep| (sweep.is_ahead, sweep.is_followed) = (false, true));
        let (outset, devices) = (attempts.outset(volume), self.roster.members().online().count());
        Follow {
            leader,
            outset,
            devices,
            snapshots,
            newer: leader,
            newer_old: None,
            turn: None,
            patience: Patience::default(),
        }
    }

    pub(super) fn step(
        &self,
        follow: &mut Follow,
        conformer: &Conformer,
        attempts: &Attempts,
    ) -> Result<Walk> {
        let outcome = match &follow.turn {
            _ if self.has_other_devices(follow, attempts) => return Ok(Walk::Ended),
            None => self.begin_turn(follow, attempts),
            Some(Turn { phase: Phase::Import(_), .. }) => self.import(follow, attempts),
            Some(Turn { phase: Phase::Conform(_), .. }) => self.conform(follow, conformer, attempts),
        };
        match outcome {
            Ok(Walk::Going) => follow.patience = Patience::default(),
            Ok(Walk::Waiting) => return Ok(Walk::Waiting),
            Ok(Walk::Ended) => {
                self.amend(follow.leader, |sweep| sweep.is_followed = false);
                return Ok(Walk::Ended);
            }
            Err(Error::NoSpace)
                if follow.turn.as_ref().is_none_or(|turn| turn.is_intact)
                    && self.mover.await_settling()
                    && follow.patience.lasts(&self.checkpointer) =>
            {
                return Ok(Walk::Waiting);
            }
            Err(error) => {
                self.checkpointer.check_running()?;
                self.give_up(follow, attempts, &error);
                return Ok(Walk::Ended);
            }
        }
        Ok(Walk::Going)
    }

    fn amend(&self, volume: VolumeId, change: impl FnOnce(&mut SweepState)) {
        if let Ok(volume) = self.volumes.get(volume) {
            self.volumes.amend_sweep(&volume, change);
        }
    }

    fn has_other_devices(&self, follow: &Follow, attempts: &Attempts) -> bool {
        attempts.is_outdated(follow.outset) || self.roster.members().online().count() != follow.devices
    }

    /// Leaves the rest of the snapshots to passes of their own.
    fn give_up(&self, follow: &mut Follow, attempts: &Attempts, error: &Error) {
        // A snapshot that was deleted meanwhile is no reason not to begin again.
        if matches!(error, Error::NoVolume(_)) {
            return;
        }
        tracing::info!(%error, "snapshots are moved file by file");
        attempts.note_failed_follow(follow.leader, follow.outset);
        let rest = follow.snapshots.drain(..).chain(follow.turn.take().map(|turn| turn.snapshot.id));
        rest.for_each(|snapshot| self.amend(snapshot, |sweep| sweep.is_wanted = true));
        self.amend(follow.leader, |sweep| sweep.is_followed = false);
    }

    /// Holds off all changes, for one of the volumes.
    fn exclude(&self, follow: &Follow, attempts: &Attempts) -> Result<Exclusive<'_>> {
        let guard = self.checkpointer.exclude()?;
        self.checkpointer.notice_failures();
        if self.has_other_devices(follow, attempts) {
            return Err(Error::NoVolume(follow.leader));
        }
        self.ledger.admit_scratch().map(|()| guard)
    }

    fn begin_turn(&self, follow: &mut Follow, attempts: &Attempts) -> Result<Walk> {
        let Some(&id) = follow.snapshots.last() else { return Ok(Walk::Ended) };
        let Ok(snapshot) = self.volumes.get(id) else {
            follow.snapshots.pop();
            return Ok(Walk::Going);
        };
        let guard = self.exclude(follow, attempts)?;
        let is_free = |id: &VolumeId| *id != DRAFT_ID && self.volumes.get(*id).is_err();
        let old_id =
            SCRATCH_IDS.into_iter().find(is_free).ok_or(Error::Invalid("no scratch volume is free"))?;
        // With nothing to follow, it only has all its files moved.
        let newer = self.volumes.get(follow.newer).ok().filter(|newer| newer.placements().is_some());
        snapshot.placements().ok_or(Error::Invalid("a snapshot has yet to be counted"))?;
        let old = self.volumes.add_scratch(&guard, &snapshot, old_id)?;
        let draft = newer.map(|newer| self.volumes.add_scratch(&guard, &newer, DRAFT_ID)).transpose()?;
        self.inheritance.invalidate();
        let is_whole = draft.is_none() || follow.newer_old.is_none();
        follow.snapshots.pop();
        // Whatever asks for a pass from now on is not served by this turn.
        self.volumes.amend_sweep(&snapshot, |sweep| {
            *sweep = SweepState {
                is_wanted: false,
                next: sweep.is_pending().then_some(FileNumber::FIRST),
                ..*sweep
            }
        });
        follow.turn = Some(Turn {
            phase: if draft.is_some() { Phase::Import(None) } else { Phase::Conform(None) },
            candidates: if is_whole { Candidates::all() } else { Candidates::differing() },
            is_whole,
            is_intact: true,
            outset: attempts.outset(&snapshot),
            outcome: Outcome::default(),
            snapshot,
            old,
        });
        Ok(Walk::Going)
    }

    fn import(&self, follow: &mut Follow, attempts: &Attempts) -> Result<Walk> {
        let (draft, Follow { turn: Some(turn), newer_old, .. }) = (self.volumes.get(DRAFT_ID)?, &mut *follow)
        else {
            return Ok(Walk::Ended);
        };
        for _ in 0..FILES_PER_STEP {
            let (number, block) = match turn.phase {
                Phase::Import(Some(place)) => place,
                _ if turn.candidates.is_over() => return self.replace(follow, &draft, attempts),
                _ => {
                    let other = newer_old.as_deref().filter(|_| !turn.is_whole).unwrap_or(&draft);
                    let Some(number) = turn.candidates.take(&self.metadata, [&turn.old, other])? else {
                        continue;
                    };
                    turn.phase = Phase::Import(Some((number, 0)));
                    (number, 0)
                }
            };
            let open = |volume: &Volume| self.volumes.file(FileId::new(volume.id, number));
            let (source, likeness) = (open(&turn.old)?, newer_old.as_deref().map(open).transpose()?);
            let settings = self.inheritance.of(&source)?;
            let is_directory =
                source.state.read().record.as_ref().is_some_and(|it| it.file_type == FileType::Metadata);
            if let Some(likeness) = likeness
                .as_ref()
                .filter(|it| is_directory && !turn.is_whole && it.state.read().record.is_some())
            {
                let theirs = self.inheritance.of(likeness)?;
                // Then the files below it may need other copies, although their entries are the same.
                if (theirs.redundancy, theirs.due) != (settings.redundancy, settings.due) {
                    (turn.is_whole, turn.candidates) = (true, Candidates::all());
                }
            }
            let guard = self.checkpointer.enter()?;
            let _room = self.ledger.admit_import(&self.roster.members())?;
            let import =
                Import { source: &source, settings, draft: &*open(&draft)?, likeness: likeness.as_deref() };
            let next = self.data.import(&guard, &import, block).inspect_err(|_| turn.is_intact = false)?;
            turn.phase = Phase::Import(next.map(|block| (number, block)));
        }
        Ok(Walk::Going)
    }

    fn replace(&self, follow: &mut Follow, draft: &Arc<Volume>, attempts: &Attempts) -> Result<Walk> {
        let Some(snapshot) = follow.turn.as_ref().map(|turn| turn.snapshot.clone()) else {
            return Ok(Walk::Ended);
        };
        let Some(snapshot) = self.volumes.replace(&snapshot, draft, || self.exclude(follow, attempts))?
        else {
            return Ok(Walk::Waiting);
        };
        self.inheritance.invalidate();
        self.volumes.remove(&self.checkpointer.exclude()?, draft)?;
        if let Some(turn) = &mut follow.turn {
            turn.candidates = if turn.is_whole { Candidates::all() } else { Candidates::differing() };
            (turn.snapshot, turn.phase) = (snapshot, Phase::Conform(None));
        }
        Ok(Walk::Going)
    }

    fn conform(&self, follow: &mut Follow, conformer: &Conformer, attempts: &Attempts) -> Result<Walk> {
        let Follow { turn: Some(turn), newer_old, .. } = &mut *follow else { return Ok(Walk::Ended) };
        turn.outcome.copied_bytes = 0;
        for _ in 0..FILES_PER_STEP {
            match &mut turn.phase {
                Phase::Conform(Some(cursor)) => {
                    match conformer.step(cursor, Snapshots::FollowLater, &mut turn.outcome)? {
                        Walk::Going => {}
                        Walk::Waiting => return Ok(Walk::Waiting),
                        Walk::Ended => turn.phase = Phase::Conform(None),
                    }
                }
                _ if turn.candidates.is_over() || !attempts.has_work(&turn.snapshot) => {
                    return self.end_turn(follow, attempts);
                }
                _ => {
                    let other = newer_old.as_deref().filter(|_| !turn.is_whole).unwrap_or(&turn.old);
                    let number = turn.candidates.take(&self.metadata, [&turn.old, other])?;
                    turn.phase = Phase::Conform(
                        number.map(|number| Cursor::at(FileId::new(turn.snapshot.id, number))),
                    );
                }
            }
            if turn.outcome.copied_bytes >= STEP_BYTES {
                break;
            }
        }
        Ok(Walk::Going)
    }

    fn end_turn(&self, follow: &mut Follow, attempts: &Attempts) -> Result<Walk> {
        let Some(Turn { snapshot, old, outset, outcome, .. }) = follow.turn.take() else {
            return Ok(Walk::Ended);
        };
        self.volumes.amend_sweep(&snapshot, |sweep| {
            (sweep.next, sweep.is_unfinished) = (None, outcome.obstacle.is_some());
            sweep.has_old_dues &= outcome.has_old_due || sweep.is_wanted;
        });
        attempts.note_pass(&snapshot, outset, &outcome);
        follow.newer = snapshot.id;
        if let Some(older) = follow.newer_old.replace(old) {
            self.volumes.remove(&self.checkpointer.exclude()?, &older)?;
        }
        Ok(Walk::Going)
    }
}
