//! One scrub: its place on each device, and what it has found.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use loris_interface::{DeviceId, FileId};
use serde::{Deserialize, Serialize};

use super::Outcome;
use super::findings::Left;
use super::pace::Pace;
use crate::members::{Member, Members};
use crate::report::{LastScrub, ScrubReport, ScrubState, ScrubStatus, ScrubStop};

const LISTED_MAX: usize = 1000;

/// How far a run has come on one device.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Place {
    pub(super) cursor: Vec<u8>,
    pub(super) verified_bytes: u64,
    /// The blocks and other things that could not be repaired.
    pub(super) unrepaired: u64,
    pub(super) has_ended: bool,
    /// The device's count of bad reads when the run got here.
    pub(super) bad_reads: u64,
    /// Those of them that came while the run rested. They may lie in what it had passed.
    pub(super) unfollowed_reads: u64,
    /// Since the run was last taken up.
    #[serde(skip)]
    pub(super) pace: Option<Pace>,
}

/// The first of the things that a run could not repair. No judgement rests on these being all.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Lists {
    /// The run that they belong to.
    pub(super) run: u128,
    damaged_files: Vec<FileId>,
    problems: Vec<String>,
    /// The files that were listed as damaged at its start, and in which it has found no damage.
    pub(super) doubted: BTreeSet<FileId>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Run {
    pub(super) id: u128,
    started_s: i64,
    pub(super) bytes_per_s: Option<u64>,
    /// A user has stopped it, so it does not go on after a mount either.
    pub(super) is_paused: bool,
    pub(super) places: BTreeMap<DeviceId, Place>,
    pub(super) repaired_blocks: u64,
    /// All that it could not repair, also on devices that have left since.
    unrepaired: u64,
    /// They can be long, and so are stored apart.
    #[serde(skip)]
    pub(super) lists: Lists,
    #[serde(skip)]
    pub(super) goes_by_itself: bool,
    #[serde(skip)]
    pub(super) outcome: Outcome,
}

impl Run {
    pub(super) fn new(id: u128, started_s: i64, doubted: BTreeSet<FileId>, outcome: Option<Outcome>) -> Self {
        Self {
            id,
            started_s,
            bytes_per_s: None,
            is_paused: false,
            places: BTreeMap::new(),
            repaired_blocks: 0,
            unrepaired: 0,
            lists: Lists { run: id, doubted, ..Lists::default() },
            goes_by_itself: false,
            outcome: outcome.unwrap_or_default(),
        }
    }

    /// Someone is about to follow it, at this rate.
    pub(super) fn take_up(&mut self, bytes_per_s: Option<u64>) {
        if self.state() == ScrubState::Paused || self.bytes_per_s != bytes_per_s {
            self.places.values_mut().for_each(|place| place.pace = None);
        }
        (self.bytes_per_s, self.is_paused, self.goes_by_itself) = (bytes_per_s, false, false);
    }

    pub(super) fn rest(&mut self, stop: ScrubStop) {
        self.is_paused = stop == ScrubStop::UntilAsked;
    }

    pub(super) fn is_followed(&self) -> bool {
        Arc::strong_count(&self.outcome) > 1
    }

    pub(super) fn state(&self) -> ScrubState {
        match (self.is_followed(), self.goes_by_itself) {
            (true, _) => ScrubState::Running,
            (false, true) => ScrubState::Background,
            (false, false) => ScrubState::Paused,
        }
    }

    /// Enters something that could not be repaired on `device`.
    pub(super) fn note(&mut self, device: DeviceId, left: Left) {
        let place = self.places.entry(device).or_default();
        place.unrepaired = place.unrepaired.saturating_add(1);
        self.unrepaired = self.unrepaired.saturating_add(1);
        let Lists { damaged_files, problems, doubted, .. } = &mut self.lists;
        match left {
            Left::File(file) => {
                doubted.remove(&file);
                if damaged_files.len() < LISTED_MAX && !damaged_files.contains(&file) {
                    damaged_files.push(file);
                }
            }
            Left::Problem(problem) => {
                // It may hide the bad blocks of any file.
                doubted.clear();
                problems.extend((problems.len() < LISTED_MAX).then_some(problem));
            }
        }
    }

    pub(super) fn verified_bytes(&self) -> u64 {
        self.places.values().map(|place| place.verified_bytes).fold(0, u64::saturating_add)
    }

    pub(super) fn has_ended_on(&self, member: &Member) -> bool {
        self.places.get(&member.device).is_some_and(|place| place.has_ended)
    }

    /// About how much of a device is still to be verified.
    fn bytes_left(&self, member: &Member) -> u64 {
        let verified_bytes = self.places.get(&member.device).map_or(0, |place| place.verified_bytes);
        if self.has_ended_on(member) { 0 } else { member.used_bytes().saturating_sub(verified_bytes) }
    }

    fn total_bytes(&self, members: &Members) -> u64 {
        members.iter().map(|member| self.bytes_left(member)).fold(self.verified_bytes(), u64::saturating_add)
    }

    /// That of the device that will end last.
    fn time_left(&self, members: &Members, now: Duration) -> Option<Duration> {
        members.online().try_fold(Duration::ZERO, |longest, (member, _)| {
            let pace = self.places.get(&member.device).and_then(|place| place.pace);
            let pace = pace.unwrap_or(Pace::new(self.bytes_per_s, now));
            Some(longest.max(match self.bytes_left(member) {
                0 => pace.wait(now),
                bytes => pace.time_left(bytes, now)?,
            }))
        })
    }

    pub(super) fn report(&self, members: &Members) -> ScrubReport {
        ScrubReport {
            verified_bytes: self.verified_bytes(),
            total_bytes: self.total_bytes(members),
            repaired_blocks: self.repaired_blocks,
            damaged_files: self.lists.damaged_files.clone(),
            problems: self.lists.problems.clone(),
            unrepaired: self.unrepaired,
            ..ScrubReport::default()
        }
    }

    pub(super) fn status(&self, members: &Members, now: Duration) -> ScrubStatus {
        let time_left = self.time_left(members, now).filter(|_| self.state() != ScrubState::Paused);
        ScrubStatus {
            state: self.state(),
            started_s: self.started_s,
            bytes_per_s: self.bytes_per_s,
            verified_bytes: self.verified_bytes(),
            total_bytes: self.total_bytes(members),
            left_s: time_left.map(|time| time.as_secs()),
            repaired_blocks: self.repaired_blocks,
            unrepaired: self.unrepaired,
        }
    }

    /// Hands the result to the followers, and returns what is kept of it.
    pub(super) fn end(&self, members: &Members, ended_s: i64) -> Ended {
        let skipped = members.iter().filter(|member| !self.has_ended_on(member));
        let Self { started_s, repaired_blocks, unrepaired, .. } = *self;
        let (verified_bytes, skipped) =
            (self.verified_bytes(), skipped.map(|member| member.device).collect());
        let ended = Ended { started_s, ended_s, verified_bytes, repaired_blocks, unrepaired, skipped };
        self.outcome.get_or_init(|| self.report(members));
        ended
    }
}

/// What is stored of the last run that came to its end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Ended {
    started_s: i64,
    ended_s: i64,
    verified_bytes: u64,
    repaired_blocks: u64,
    unrepaired: u64,
    skipped: Vec<DeviceId>,
}

impl Ended {
    pub(super) fn status(&self) -> LastScrub {
        let Self { started_s, ended_s, verified_bytes, repaired_blocks, unrepaired, .. } = *self;
        let skipped_devices = self.skipped.iter().map(ToString::to_string).collect();
        LastScrub { started_s, ended_s, verified_bytes, repaired_blocks, unrepaired, skipped_devices }
    }
}
