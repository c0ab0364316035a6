//! Metadata placement: which devices have a replica, and finding those room to grow.
//!
//! Every fast device has one if it fits. So do two devices of the slowest tier, or more if some file
//! is to survive more losses. On a device with a replica, file data makes way for metadata.

mod choice;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use choice::{Choice, Setbacks};
use loris_interface::{Clock, Error, Progress, Result};
use parking_lot::Mutex;

use super::Walk;
use crate::base::Base;
use crate::catalog::{CatalogStore, Inherited};
use crate::checkpoint::{Checkpointer, Exclusive, Patience};
use crate::index::ranges::Holding;
use crate::index::record::Record;
use crate::ledger::{GROWTH_BYTES_MIN, Ledger, Want};
use crate::members::{Member, Replica, Roster};
use crate::metadata::Metadata;
use crate::mover::{Goal, Mover, SHED_BYTES, Shed};
use crate::volumes::Volumes;

/// How many steps of filling a refused change waits for before each checkpoint.
const HURRIED_STEPS_MAX: usize = 64;
/// After so many searches for room that gain none, moving data is taken to be of no help.
const VAIN_SEARCHES_MAX: u32 = 8;
/// How long a tight replica is left alone after no data could be moved for it.
const RELIEF_PAUSE: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Driver {
    patience: Patience,
    /// The nearest that the search under way has come, and the tries since then.
    least_shortfall_bytes: u64,
    vain_searches: u32,
}

pub(crate) struct Replicas {
    clock: Arc<dyn Clock>,
    roster: Arc<Roster>,
    checkpointer: Arc<Checkpointer>,
    metadata: Arc<Metadata>,
    catalog: Arc<CatalogStore>,
    volumes: Arc<Volumes>,
    ledger: Arc<Ledger>,
    mover: Arc<Mover>,
    /// Held by whoever begins, fills or drops a replica.
    driver: Mutex<Driver>,
    setbacks: Mutex<Setbacks>,
    no_relief_before: Mutex<Duration>,
    /// A replica of the slowest tier has had no room for a change, and none could be made.
    seeks_successor: AtomicBool,
}

impl Replicas {
    pub(crate) fn new(base: &Base, mover: Arc<Mover>) -> Self {
        let Base { clock, roster, checkpointer, metadata, catalog, volumes, ledger, .. } = base.clone();
        let (driver, setbacks, no_relief_before, seeks_successor) = Default::default();
        Self {
            clock,
            roster,
            checkpointer,
            metadata,
            catalog,
            volumes,
            ledger,
            mover,
            driver,
            setbacks,
            no_relief_before,
            seeks_successor,
        }
    }

    /// Gives a new pool its replicas.
    pub(crate) fn found(&self, guard: &Exclusive<'_>) -> Result<()> {
        while let Some(Choice::Begin(member)) = self.choose() {
            self.metadata.found_replica(guard, &member)?;
        }
        Ok(())
    }

    /// At a mount: drops those that were being made, and those in which format 1 left gaps.
    pub(crate) fn drop_incomplete(&self) -> Result<()> {
        let guard = self.checkpointer.enter()?;
        for (member, _) in self.roster.members().online() {
            if member.replica() != Replica::None && !member.replica().is_whole() {
                self.metadata.drop_replica(&guard, member);
            }
        }
        Ok(())
    }

    /// Whether a replica has yet to be made or dropped.
    pub(crate) fn is_pending(&self) -> bool {
        self.choose().is_some()
    }

    /// Sentences for `status`, if the metadata lacks room and will go on lacking it.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let (members, mut warnings) = (self.roster.members(), Vec::new());
        let (have, want) = (members.replicas().count(), self.wanted().min(members.online().count()));
        if have < want {
            warnings.push(format!(
                "the metadata is on {have} of the {want} devices that it should be on, because no other has room \
                 for it: add a device"
            ));
        }
        if self.ledger.metadata_has_outgrown(&self.ledger.rooms(&members)) {
            let tier = self.roster.tier_name(members.slowest);
            warnings.push(format!(
                "nothing can be added, because the metadata must fit whole on each device that holds it: delete \
                 files or snapshots, or add larger devices to the tier {tier}"
            ));
        }
        if warnings.is_empty() || !self.is_pending() { warnings } else { Vec::new() }
    }

    pub(crate) fn step(&self) -> Progress {
        let Some(mut driver) = self.driver.try_lock() else { return Progress::Idle };
        let outcome = self.advance(&mut driver).and_then(|walk| match walk {
            Walk::Ended => self.relieve_tight(),
            walk => Ok(walk),
        });
        if matches!(outcome, Ok(Walk::Going)) { Progress::Worked } else { Progress::Idle }
    }

    /// One step towards the replicas that the pool should have.
    fn advance(&self, driver: &mut Driver) -> Result<Walk> {
        match self.choose() {
            None => return Ok(Walk::Ended),
            Some(Choice::Fill(member)) => return self.fill(driver, &member),
            Some(Choice::Retire(member)) => self.give_up(&member)?,
            Some(Choice::Begin(member)) => {
                tracing::info!(device = member.name, "copying the metadata");
                // Noted first, so that the room that it goes on to take does not count against it.
                self.note_setback(&member, false);
                self.seeks_successor.fetch_and(member.tier != self.roster.slowest(), SeqCst);
                driver.patience = Patience::default();
                let begun = self.metadata.begin_replica(&self.checkpointer.enter()?, &member);
                member.must_follow(begun)?;
            }
        }
        Ok(Walk::Going)
    }

    fn fill(&self, driver: &mut Driver, member: &Member) -> Result<Walk> {
        let (families, has_room) = (|| self.volumes.families(), || self.ledger.admit_fill(member));
        let filled = self.metadata.fill_step(&self.checkpointer.enter()?, member, &families, &has_room);
        let wait = || {
            self.metadata.end_lag();
            self.checkpointer.request();
            Ok(Walk::Waiting)
        };
        match filled {
            Ok(Progress::Worked) => driver.patience = Patience::default(),
            Ok(Progress::Idle) => {
                self.setbacks.lock().forget(member.id);
                return wait();
            }
            Err(Error::NoSpace) => {
                let room = self.ledger.rooms(&self.roster.members()).of(member.id);
                if room.could_grow(room.headroom_bytes() / 8) {
                    self.checkpointer.request();
                    if driver.patience.lasts(&self.checkpointer) {
                        return wait();
                    }
                }
                match self.shed(member, SHED_BYTES)? {
                    Shed::Going => driver.patience = Patience::default(),
                    Shed::Waiting => return Ok(Walk::Waiting),
                    Shed::Exhausted => self.give_up(member)?,
                }
            }
            Err(error) => {
                tracing::warn!(device = member.name, %error, "could not copy the metadata");
                self.give_up(member)?;
            }
        }
        Ok(Walk::Going)
    }

    fn give_up(&self, member: &Member) -> Result<()> {
        tracing::info!(device = member.name, "giving up a copy of the metadata");
        let was_whole = member.replica().is_whole();
        self.metadata.drop_replica(&self.checkpointer.enter()?, member);
        self.note_setback(member, true);
        // A whole replica without room refuses the very moves that would make some, and a new one
        // does not. That is worth a try where the pool is short of replicas.
        let members = self.roster.members();
        if was_whole && !members.is_fast(member) && members.slow_replica_count() < self.wanted() {
            self.setbacks.lock().forget_once(member.id);
        }
        self.checkpointer.request();
        Ok(())
    }

    /// Moves up to `bytes` of file data from `member` to wherever there is room.
    fn shed(&self, member: &Member, bytes: u64) -> Result<Shed> {
        let vacate = |_: &Record, _: &Inherited, _: Holding| Some(Goal::Vacate(member.id));
        self.mover.shed(member, bytes, "made room for metadata", &vacate)
    }

    /// Makes room beside a replica that is eating into its headroom, or else gives it up, before any
    /// change is refused.
    fn relieve_tight(&self) -> Result<Walk> {
        let rooms = self.ledger.rooms(&self.roster.members());
        let now = self.clock.now();
        let is_due = now >= *self.no_relief_before.lock();
        let tight = rooms
            .replicas()
            .filter(|(_, room)| is_due && (room.is_tight() || !room.could_grow(GROWTH_BYTES_MIN)));
        let mut stuck = Vec::new();
        for (member, room) in tight {
            let is_relievable = rooms.open_bytes_beside(member.id) >= 1 << 20;
            match is_relievable
                .then(|| self.shed(member, SHED_BYTES.min(room.headroom_bytes())))
                .transpose()?
            {
                Some(Shed::Going) => return Ok(Walk::Going),
                Some(Shed::Waiting) => return Ok(Walk::Waiting),
                Some(Shed::Exhausted) | None => stuck.push((member, room)),
            }
        }
        let cramped = || stuck.iter().filter(|(_, room)| !room.could_grow(GROWTH_BYTES_MIN));
        if let Some((member, _)) =
            cramped().find(|(member, _)| self.can_spare(member, &rooms, GROWTH_BYTES_MIN))
        {
            return self.give_up(member).map(|()| Walk::Going);
        }
        if !stuck.is_empty() {
            *self.no_relief_before.lock() = now + RELIEF_PAUSE;
            self.ledger.note_relief(cramped().next().is_none());
        }
        Ok(Walk::Ended)
    }

    /// After a refusal: works towards the room that is wanted, on every replica. Returns whether it did anything.
    pub(crate) fn make_room(&self, Want { bytes, is_removal }: Want) -> Result<bool> {
        let mut driver = self.driver.lock();
        let rooms = self.ledger.rooms(&self.roster.members());
        let lacking: Vec<_> = rooms.replicas().filter(|(_, room)| !room.could_grow(bytes)).collect();
        // Data can go back and forth between full replicas, or take as much room for the metadata of
        // its snapshots as it gives.
        let shortfall_bytes = rooms.shortfall_bytes(bytes);
        if !self.ledger.note_search() || shortfall_bytes < driver.least_shortfall_bytes {
            (driver.least_shortfall_bytes, driver.vain_searches) = (shortfall_bytes, 0);
        }
        driver.vain_searches += 1;
        let is_futile = driver.vain_searches > VAIN_SEARCHES_MAX;
        let mut stuck = Vec::new();
        for (member, room) in &lacking {
            let shed_bytes = SHED_BYTES.min(room.capacity_bytes() / 16).max(bytes);
            if is_futile || self.shed(member, shed_bytes)? == Shed::Exhausted {
                self.seeks_successor.fetch_or(member.tier == self.roster.slowest(), SeqCst);
                stuck.push(*member);
            }
        }
        let mut hopeful = stuck.len() < lacking.len();
        for _ in (0..HURRIED_STEPS_MAX).filter(|_| !stuck.is_empty()) {
            let walk = self.advance(&mut driver)?;
            hopeful |= !matches!(walk, Walk::Ended);
            if !matches!(walk, Walk::Going) {
                break;
            }
        }
        let spare = || stuck.iter().copied().find(|member| self.can_spare(member, &rooms, bytes));
        if !hopeful
            && let Some(member) = spare().or_else(|| self.blocks_removal(&rooms).filter(|_| is_removal))
        {
            self.give_up(member)?;
            hopeful = true;
        }
        if !hopeful {
            driver.least_shortfall_bytes = u64::MAX;
        }
        self.ledger.note_relief(hopeful || lacking.is_empty());
        Ok(hopeful)
    }
}
