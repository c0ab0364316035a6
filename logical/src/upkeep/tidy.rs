//! Freeing garbage: blocks that were given up while their device was away, or too full to free them.

use std::collections::BTreeMap;
use std::sync::Arc;

use loris_interface::{Error, FileId, FileType, Module, Progress, Result};
use parking_lot::Mutex;

use super::{FILES_PER_STEP, Walk};
use crate::base::Base;
use crate::checkpoint::{Changing, Checkpointer};
use crate::data::{Data, Edit};
use crate::index::ranges::{ALL_BLOCKS, Span, blocks_of, bytes_of};
use crate::index::record::{logical, physical};
use crate::ledger::Ledger;
use crate::members::{Member, MemberId, Replica, Roster};
use crate::metadata::is_replica_volume;
use crate::volumes::{Volumes, after};
use crate::warnings::Warnings;

/// A device that had to keep some garbage is tried again when it has this much more room.
const RETRY_BYTES: u64 = 256 << 10;

struct Hand {
    member: Arc<Member>,
    next: FileId,
    /// It has freed all that it has passed.
    thorough: bool,
}

/// A device's unused bytes, and the pool's number of volumes.
type Chance = (u64, usize);

pub(crate) struct Tidier {
    roster: Arc<Roster>,
    checkpointer: Arc<Checkpointer>,
    volumes: Arc<Volumes>,
    ledger: Arc<Ledger>,
    warnings: Arc<Warnings>,
    data: Arc<Data>,
    hand: Mutex<Option<Hand>>,
    /// How things stood when a device had to keep some.
    postponed: Mutex<BTreeMap<MemberId, Chance>>,
}

impl Tidier {
    pub(crate) fn new(base: &Base, data: Arc<Data>) -> Self {
        let Base { roster, checkpointer, volumes, ledger, warnings, .. } = base.clone();
        Self {
            roster,
            checkpointer,
            volumes,
            ledger,
            warnings,
            data,
            hand: Mutex::default(),
            postponed: Mutex::default(),
        }
    }

    fn chance(&self, member: &Member) -> Chance {
        (member.space().free_bytes + member.space().pending_bytes, self.volumes.all().len())
    }

    fn next_device(&self) -> Option<Arc<Member>> {
        let is_due = |member: &Member| {
            let (now, then) = (self.chance(member), self.postponed.lock().get(&member.id).copied());
            then.is_none_or(|then| now.0 >= then.0 + RETRY_BYTES || now.1 < then.1)
        };
        let members = self.roster.members();
        members
            .online()
            .map(|(member, _)| member)
            .find(|member| member.has_garbage() && is_due(member))
            .cloned()
    }

    pub(crate) fn is_pending(&self) -> bool {
        self.next_device().is_some()
    }

    pub(crate) fn step(&self) -> Progress {
        let Some(mut held) = self.hand.try_lock() else { return Progress::Idle };
        let begin = || {
            let member = self.next_device()?;
            member.begin_collecting();
            Some(Hand { member, next: FileId::default(), thorough: true })
        };
        let Some(mut hand) = held.take().or_else(begin) else { return Progress::Idle };
        let walk = self.advance(&mut hand).unwrap_or_else(|error| {
            self.warnings.add(format!("{} cannot free deleted data: {error}", hand.member.name));
            hand.thorough = false;
            Walk::Ended
        });
        match walk {
            Walk::Going | Walk::Waiting => *held = Some(hand),
            Walk::Ended if hand.thorough => {
                self.postponed.lock().remove(&hand.member.id);
                hand.member.end_collecting();
                self.checkpointer.touch();
            }
            Walk::Ended => drop(self.postponed.lock().insert(hand.member.id, self.chance(&hand.member))),
        }
        if matches!(walk, Walk::Waiting) { Progress::Idle } else { Progress::Worked }
    }

    fn advance(&self, hand: &mut Hand) -> Result<Walk> {
        let (guard, member) = (self.checkpointer.enter()?, hand.member.clone());
        let Some(module) = member.online() else {
            hand.thorough = false;
            return Ok(Walk::Ended);
        };
        let mut files = module.list(hand.next, FILES_PER_STEP)?;
        files.retain(|(stored, _)| !is_replica_volume(stored.volume));
        for &(stored, file_type) in &files {
            if module.changed_bytes() > 0
                && !self.ledger.rooms(&self.roster.members()).of(member.id).has_reserve()
            {
                self.checkpointer.request();
                return Ok(Walk::Waiting);
            }
            hand.thorough &= match file_type {
                FileType::Data => self.tidy_copy(&guard, &member, module, stored)?,
                FileType::Metadata => {
                    matches!(member.replica(), Replica::Format1 { .. })
                        || self.data.io().free_on(&member, stored, None)
                }
            };
            hand.next = after(stored);
        }
        Ok(if files.len() < FILES_PER_STEP { Walk::Ended } else { Walk::Going })
    }

    /// Returns false if some garbage has to stay.
    fn tidy_copy(
        &self,
        guard: &Changing<'_>,
        member: &Member,
        module: &dyn Module,
        stored: FileId,
    ) -> Result<bool> {
        let (id, slot) = logical(stored);
        let file = self.volumes.file(id)?;
        let mut state = file.state.write();
        let copy = state.record.as_ref().and_then(|record| record.copy(slot));
        if !copy.is_some_and(|copy| copy.layout.members.contains(&member.id)) {
            return Ok(self.data.io().free_on(member, stored, None));
        }
        match self.data.edit(guard, &file, &mut state, |edit| edit.free_leftovers(member, module, slot)) {
            Err(Error::NoFile(_)) => Ok(true),
            outcome => outcome,
        }
    }
}

impl Edit<'_> {
    /// Frees the blocks that a copy has on `member` and no range names. Returns false if some have to stay.
    fn free_leftovers(&self, member: &Member, module: &dyn Module, slot: u8) -> Result<bool> {
        let Some(copy) = self.record.copy(slot) else { return Ok(true) };
        let (stored, mut thorough) = (physical(self.file.id, slot), true);
        for span in self.file.index().walk(self.file.id.number, blocks_of(&(0..module.stat(stored)?.size))) {
            let Span { blocks, holding } = span?;
            if let Some(unused) = self.unused_rows(copy, &blocks).filter(|_| !holding.named().contains(slot))
            {
                let unused = unused.start..unused.end.min(ALL_BLOCKS.end);
                if module.next_data(stored, bytes_of(&unused))?.is_some() {
                    thorough &= self.io.free_on(member, stored, Some(&unused));
                }
            }
        }
        Ok(thorough)
    }
}
