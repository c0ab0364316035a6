//! The one background pass that makes every file what its settings and the devices call for.
//!
//! It takes back devices that were away, converts redundancy, honours pins, and drains and rebuilds
//! devices. Each part skips what is done already, so after a crash it simply starts again.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use loris_interface::{Error, FileId, FileType, Progress, Result};
use parking_lot::Mutex;

use super::{Devices, FILES_PER_STEP, Replicas, Walk};
use crate::base::Base;
use crate::catalog::CatalogStore;
use crate::checkpoint::{Checkpointer, Patience};
use crate::data::Data;
use crate::index::ranges::ALL_BLOCKS;
use crate::index::record::Copy;
use crate::inherit::{Inheritance, Own};
use crate::ledger::{Depth, Ledger};
use crate::members::{Leaving, Member, Roster};
use crate::mover::{Goal, Move, Mover};
use crate::policies::Policies;
use crate::report::DeviceState;
use crate::settings::Redundancy;
use crate::sweep_queue::SweepQueue;
use crate::volumes::{OpenFile, Volumes, after};
use crate::warnings::Warnings;

/// How often a pass is repeated for the files that it had no room for.
const REPEATS_MAX: u8 = 3;

/// A place in the walk over all files.
#[derive(Clone, Copy, Default)]
struct Cursor {
    file: FileId,
    block: u64,
    patience: Patience,
}

impl Cursor {
    fn at(file: FileId, block: u64) -> Self {
        Self { file, block, patience: Patience::default() }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    /// Strikes out the copies that returning devices cannot be trusted with.
    #[default]
    Readmit,
    Conform,
    /// Lets go of the devices that it has emptied.
    Finish,
}

#[derive(Default)]
struct Pass {
    phase: Phase,
    cursor: Cursor,
    /// The devices that it will have emptied.
    leaving: Vec<Arc<Member>>,
    /// Why some file could not be dealt with.
    obstacle: Option<String>,
    undrained: bool,
    /// Some file is left with less redundancy than is set.
    falls_short: bool,
    has_copied: bool,
    /// The passes that went before it, and left room that this one may use.
    repeats: u8,
    /// Those that it has seen set on a file or directory.
    redundancies: Vec<Redundancy>,
}

#[derive(Default)]
struct Driver {
    pass: Option<Pass>,
    /// The queued file being worked on.
    single: Option<Cursor>,
}

pub(crate) struct Sweep {
    roster: Arc<Roster>,
    checkpointer: Arc<Checkpointer>,
    catalog: Arc<CatalogStore>,
    volumes: Arc<Volumes>,
    inheritance: Arc<Inheritance>,
    ledger: Arc<Ledger>,
    queue: Arc<SweepQueue>,
    warnings: Arc<Warnings>,
    policies: Arc<Policies>,
    data: Arc<Data>,
    mover: Arc<Mover>,
    replicas: Arc<Replicas>,
    devices: Arc<Devices>,
    driver: Mutex<Driver>,
    files_done: AtomicU64,
}

impl Sweep {
    pub(crate) fn new(
        base: &Base,
        policies: Arc<Policies>,
        data: Arc<Data>,
        mover: Arc<Mover>,
        replicas: Arc<Replicas>,
        devices: Arc<Devices>,
    ) -> Self {
        let Base {
            roster,
            checkpointer,
            catalog,
            volumes,
            inheritance,
            ledger,
            sweep_queue: queue,
            warnings,
            ..
        } = base.clone();
        let (driver, files_done) = Default::default();
        Self {
            roster,
            checkpointer,
            catalog,
            volumes,
            inheritance,
            ledger,
            queue,
            warnings,
            policies,
            data,
            mover,
            replicas,
            devices,
            driver,
            files_done,
        }
    }

    /// The files that the last pass has dealt with.
    pub(crate) fn files_done(&self) -> u64 {
        self.files_done.load(SeqCst)
    }

    fn has_stale_devices(&self) -> bool {
        self.roster.members().iter().any(|member| member.state() == DeviceState::Stale)
    }

    /// Starts to readmit returning devices. In a small pool that is done at once, so that their
    /// files can be read.
    pub(crate) fn readmit_briefly(&self) -> Result<()> {
        if self.has_stale_devices() {
            self.queue.request_pass();
        }
        (0..256).take_while(|_| self.has_stale_devices()).for_each(|_| _ = self.step());
        self.checkpointer.check_running()
    }

    pub(crate) fn step(&self) -> Progress {
        let Some(mut driver) = self.driver.try_lock() else { return Progress::Idle };
        if self.queue.take_pass() {
            self.files_done.store(0, SeqCst);
            driver.pass = Some(Pass::default());
        }
        let Some(pass) = &mut driver.pass else { return self.step_single(&mut driver.single) };
        let outcome = match pass.phase {
            Phase::Readmit => self.readmit_step(&mut pass.cursor),
            Phase::Conform => self.conform_step(pass),
            Phase::Finish => self.finish(pass),
        };
        match (outcome, pass.phase) {
            (Ok(Walk::Waiting), _) => return Progress::Idle,
            (Ok(Walk::Going), _) => {}
            (Ok(Walk::Ended), Phase::Readmit) => {
                let leaving = self
                    .roster
                    .members()
                    .iter()
                    .filter(|member| member.leaving().is_some())
                    .cloned()
                    .collect();
                *pass = Pass { phase: Phase::Conform, leaving, ..Pass::default() };
            }
            (Ok(Walk::Ended), Phase::Conform)
                if (pass.falls_short || pass.obstacle.is_some())
                    && pass.has_copied
                    && pass.repeats < REPEATS_MAX =>
            {
                self.files_done.store(0, SeqCst);
                let (leaving, repeats) = (std::mem::take(&mut pass.leaving), pass.repeats + 1);
                *pass = Pass { phase: Phase::Conform, leaving, repeats, ..Pass::default() };
            }
            (Ok(Walk::Ended), Phase::Conform) => pass.phase = Phase::Finish,
            (outcome, _) => {
                if let Err(error) = outcome {
                    self.warnings.add(format!("the background pass over all files has stopped: {error}"));
                }
                driver.pass = None;
                if driver.single.is_none() {
                    self.queue.finish();
                }
                self.checkpointer.request();
            }
        }
        Progress::Worked
    }

    /// Moves the cursor to the first file at or after it. False at the end.
    fn seek(&self, cursor: &mut Cursor) -> Result<bool> {
        let Some(file) = self.volumes.next_file(cursor.file)? else { return Ok(false) };
        if file != cursor.file {
            *cursor = Cursor::at(file, 0);
        }
        Ok(true)
    }

    fn readmit_step(&self, cursor: &mut Cursor) -> Result<Walk> {
        if !self.has_stale_devices() {
            return Ok(Walk::Ended);
        }
        for _ in 0..FILES_PER_STEP {
            if !self.seek(cursor)? {
                let guard = self.checkpointer.exclude()?;
                if self.seek(cursor)? {
                    // A volume has been cloned meanwhile.
                    break;
                }
                self.devices.readmit(&guard)?;
                self.inheritance.invalidate();
                self.policies.request_introductions();
                return Ok(Walk::Ended);
            }
            let guard = self.checkpointer.enter()?;
            let judged = self.volumes.file(cursor.file).and_then(|file| {
                self.data.edit(&guard, &file, &mut file.state.write(), |edit| {
                    edit.strike_out_untrusted(&self.ledger)
                })
            });
            match judged {
                Ok(()) | Err(Error::NoFile(_) | Error::NoVolume(_)) => {
                    *cursor = Cursor::at(after(cursor.file), 0)
                }
                Err(Error::NoSpace)
                    if self.mover.await_settling() && cursor.patience.lasts(&self.checkpointer) =>
                {
                    return Ok(Walk::Waiting);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(Walk::Going)
    }

    fn conform_step(&self, pass: &mut Pass) -> Result<Walk> {
        // The metadata has the first claim on a new device.
        if !pass.leaving.is_empty() && self.replicas.is_pending() {
            return Ok(Walk::Waiting);
        }
        for _ in 0..FILES_PER_STEP {
            if !self.seek(&mut pass.cursor)? {
                return Ok(Walk::Ended);
            }
            let (next, busy) = match self.conform_part(pass) {
                Ok(outcome) => outcome,
                Err(Error::NoSpace) if pass.cursor.patience.lasts(&self.checkpointer) => {
                    return Ok(Walk::Waiting);
                }
                // A new replica may take over from one that is too full for the move.
                Err(Error::NoSpace) if self.replicas.is_pending() => return Ok(Walk::Waiting),
                Err(Error::NoFile(_) | Error::NoVolume(_)) => (None, false),
                Err(error) => {
                    self.checkpointer.check_running()?;
                    pass.obstacle.get_or_insert_with(|| error.to_string());
                    (None, false)
                }
            };
            let file = pass.cursor.file;
            pass.cursor = next.map_or(Cursor::at(after(file), 0), |block| Cursor::at(file, block));
            pass.has_copied |= busy;
            if next.is_none() {
                pass.falls_short |= self.falls_short(file);
                pass.undrained |= self.still_needs(file, &pass.leaving);
                self.files_done.fetch_add(1, SeqCst);
            }
            if busy {
                break;
            }
        }
        Ok(Walk::Going)
    }

    fn falls_short(&self, file: FileId) -> bool {
        self.volumes.file(file).and_then(|file| self.mover.falls_short(&file)).unwrap_or(false)
    }

    /// Whether a file has a copy on a device that is being drained, and has not been given up.
    fn still_needs(&self, file: FileId, leaving: &[Arc<Member>]) -> bool {
        let is_draining = |id: &_| {
            leaving.iter().any(|member| member.id == *id && member.leaving() == Some(Leaving::Draining))
        };
        let names = |copy: &Copy| copy.layout.members.iter().any(is_draining);
        !leaving.is_empty()
            && match self.volumes.file(file) {
                Ok(file) => file.state.read().record.iter().flat_map(|record| &record.copies).any(names),
                Err(error) => !matches!(error, Error::NoVolume(_)),
            }
    }

    /// Deals with part of the file that the cursor is on.
    fn conform_part(&self, pass: &mut Pass) -> Result<(Option<u64>, bool)> {
        let file = self.volumes.file(pass.cursor.file)?;
        let own = Own::of(file.index(), file.id.number)?.redundancy;
        pass.redundancies.extend(own.filter(|own| !pass.redundancies.contains(own)));
        if file.state.read().record()?.file_type != FileType::Data {
            return Ok((None, false));
        }
        self.conform(
            &file,
            pass.cursor.block,
            if self.queue.wants_rebalance() { Goal::Rebalance } else { Goal::Conform },
        )
    }

    /// Returns the block to go on from, and whether that was a step's worth of work.
    fn conform(&self, file: &OpenFile, block: u64, goal: Goal) -> Result<(Option<u64>, bool)> {
        let reason =
            if self.inheritance.of(file)?.pin.is_some() { "pinned" } else { "redundancy or devices changed" };
        let request = Move { goal, reason, depth: Depth::Remap };
        let step = self.mover.relocate_or_make_room(file, block..ALL_BLOCKS.end, request)?;
        Ok((step.next, step.copied_bytes > 0))
    }

    /// Draws the consequences of a complete pass.
    fn finish(&self, pass: &mut Pass) -> Result<Walk> {
        // Those that take over the metadata must have all of it before any other is let go.
        if !pass.leaving.is_empty() && self.replicas.is_pending() {
            return Ok(Walk::Waiting);
        }
        let guard = self.checkpointer.exclude()?;
        if self.queue.wants_pass() {
            return Ok(Walk::Ended);
        }
        for member in &pass.leaving {
            // A failed device that can still be read stays while there is no room for what it has.
            let given_up = member.leaving() == Some(Leaving::Abandoned)
                && (member.module.is_none() || pass.obstacle.is_none());
            if given_up || (self.devices.metadata_stays() && !pass.undrained) {
                self.devices.let_go(&guard, member);
            } else {
                let why = "it has blocks that cannot be read, or the last copy of the metadata";
                self.devices.keep(&guard, member, pass.obstacle.as_deref().unwrap_or(why));
            }
        }
        match &pass.obstacle {
            Some(why) => self.warn_of_obstacle(why),
            None => {
                self.catalog.amend(|catalog| catalog.redundancies = std::mem::take(&mut pass.redundancies))
            }
        }
        if pass.falls_short {
            self.warn_of_obstacle(&Error::NoSpace.to_string());
        }
        self.queue.finish_rebalance();
        Ok(Walk::Ended)
    }

    fn warn_of_obstacle(&self, why: &str) {
        self.warnings
            .add(format!("some files do not have the pin or the redundancy that is set for them: {why}"));
    }

    /// One step for the files that were queued one by one.
    fn step_single(&self, single: &mut Option<Cursor>) -> Progress {
        let first = || self.queue.take_file().map(|file| Cursor::at(file, 0));
        let Some(mut cursor) = single.take().or_else(first) else { return Progress::Idle };
        match self.volumes.file(cursor.file).and_then(|file| self.conform(&file, cursor.block, Goal::Conform))
        {
            Ok((Some(block), _)) => *single = Some(Cursor::at(cursor.file, block)),
            Err(Error::NoSpace) if cursor.patience.lasts(&self.checkpointer) => {
                *single = Some(cursor);
                return Progress::Idle;
            }
            outcome => {
                self.queue.finish();
                if let Err(error @ (Error::NoSpace | Error::Io { .. })) = outcome {
                    self.warn_of_obstacle(&error.to_string());
                } else if self.falls_short(cursor.file) {
                    self.warn_of_obstacle(&Error::NoSpace.to_string());
                }
            }
        }
        Progress::Worked
    }
}
