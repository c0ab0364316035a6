//! Getting room back: in the background, and at once for a change that has been refused.

use std::cmp::Reverse;
use std::sync::Arc;

use loris_interface::{Progress, Result};

use super::Replicas;
use crate::base::Base;
use crate::catalog::{CatalogStore, Inherited};
use crate::checkpoint::Checkpointer;
use crate::index::ranges::{Holding, Slots};
use crate::index::record::Record;
use crate::layout::tolerance;
use crate::ledger::{Ledger, Margin};
use crate::members::Roster;
use crate::metadata::Metadata;
use crate::mover::{Goal, Mover, SHED_BYTES, Shed};
use crate::plugin::Action;
use crate::warnings::Warnings;

/// How many steps of each module one refusal waits for.
const HURRIED_STEPS_MAX: usize = 64;
/// Less room than this is not worth moving data for.
const STRANDED_BYTES_MIN: u64 = 128 << 10;

pub(crate) struct Reclaimer {
    roster: Arc<Roster>,
    checkpointer: Arc<Checkpointer>,
    metadata: Arc<Metadata>,
    catalog: Arc<CatalogStore>,
    ledger: Arc<Ledger>,
    warnings: Arc<Warnings>,
    mover: Arc<Mover>,
    replicas: Arc<Replicas>,
}

impl Reclaimer {
    pub(crate) fn new(base: &Base, mover: Arc<Mover>, replicas: Arc<Replicas>) -> Self {
        let Base { roster, checkpointer, metadata, catalog, ledger, warnings, .. } = base.clone();
        Self { roster, checkpointer, metadata, catalog, ledger, warnings, mover, replicas }
    }

    /// Lets each module free some of what has been deleted.
    pub(crate) fn step(&self) -> Progress {
        let Ok(_guard) = self.checkpointer.enter() else { return Progress::Idle };
        let (members, mut progress) = (self.roster.members(), Progress::Idle);
        for (member, module) in members.online() {
            match module.step() {
                Ok(Progress::Worked) => progress = Progress::Worked,
                Ok(Progress::Idle) => {}
                Err(error) => self.warnings.add(format!("{} cannot free deleted data: {error}", member.name)),
            }
        }
        self.ledger.secure_outstanding(&members);
        if progress == Progress::Idle {
            self.replicas.note_all_freed();
        }
        progress
    }

    /// After a refusal: frees or moves what may lift it. Returns whether a checkpoint and another
    /// try are worthwhile.
    pub(crate) fn reclaim(&self) -> Result<bool> {
        let members = self.roster.members();
        let mut hopeful = (0..HURRIED_STEPS_MAX).take_while(|_| self.step() == Progress::Worked).count() > 0;
        for (_, module) in members.online().filter(|(_, module)| module.host_space().is_some()) {
            let returns =
                |_: &usize| module.return_space().is_ok_and(|progress| progress == Progress::Worked);
            // All that is secured goes back too, and that alone is no reason to try again.
            hopeful |= (0..HURRIED_STEPS_MAX).take_while(returns).count() > 1;
        }
        self.ledger.secure_outstanding(&members);
        let pending_bytes = || members.iter().map(|member| member.space().pending_bytes).sum::<u64>();
        if let Some(want) = self.ledger.take_want()
            && (self.replicas.make_room(want)? || self.ledger.has_debts())
        {
            hopeful = true;
        } else if pending_bytes() < SHED_BYTES {
            hopeful |= self.drop_surplus_copies()? || self.pair_stranded_room()?;
        }
        hopeful |= pending_bytes() > 0 || self.ledger.has_debts();
        if hopeful {
            self.metadata.end_lag();
            self.checkpointer.touch();
        }
        self.checkpointer.check_running().map(|()| hopeful)
    }

    /// Gives up copies that are only there for speed, or are out of date.
    fn drop_surplus_copies(&self) -> Result<bool> {
        let members = self.roster.members();
        for (member, _) in members.fast() {
            let surplus = |record: &Record, inherited: &Inherited, holding: Holding| {
                let others = record
                    .copies(holding.current())
                    .map(|copy| &copy.layout)
                    .filter(|layout| layout.tier > member.tier);
                if inherited.pin.is_some() {
                    None
                } else if holding.behind() != Slots::NONE {
                    record.tiers(holding.current()).slowest().map(|tier| Goal::Place(Action::Move(tier)))
                } else {
                    (tolerance(others, &members) >= Some(inherited.redundancy.tolerance()))
                        .then_some(Goal::Vacate(member.id))
                }
            };
            if self.mover.shed(member, SHED_BYTES, "the pool was full", &surplus)? != Shed::Exhausted {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A mirror, which parity falls back on, cannot use room that lies on too few devices. So copies move there from a full one.
    fn pair_stranded_room(&self) -> Result<bool> {
        let spare @ 1.. = usize::from(self.catalog.tolerance()) else { return Ok(false) };
        let rooms = self.ledger.rooms(&self.roster.members());
        let mut devices: Vec<_> =
            rooms.for_data().map(|(member, room)| (member, room.data_bytes(Margin::Eventual))).collect();
        devices.sort_by_key(|&(_, bytes)| Reverse(bytes));
        for &(member, bytes) in devices.iter().skip(spare).filter(|_| devices.len() > spare + 1) {
            let stranded_bytes = devices[0].1 - bytes;
            let single = |record: &Record, _: &Inherited, holding: Holding| {
                record
                    .copies(holding.current())
                    .all(|copy| copy.layout.members.len() == 1)
                    .then_some(Goal::Vacate(member.id))
            };
            if bytes < SHED_BYTES
                && stranded_bytes >= STRANDED_BYTES_MIN
                && self.mover.shed(
                    member,
                    SHED_BYTES.min(stranded_bytes / 2),
                    "made room for a mirror",
                    &single,
                )? != Shed::Exhausted
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
