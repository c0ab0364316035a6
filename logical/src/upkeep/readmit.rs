//! Takes back the devices that were away.
//!
//! Nothing is read from one or written to it until every copy that names it has been judged. Its
//! metadata is never trusted, and is filled anew.

use std::sync::Arc;
use std::time::Duration;

use loris_interface::{Clock, Error, FileId, FileNumber, Progress, Result, VolumeId};
use parking_lot::Mutex;

use super::judge::is_in_doubt;
use super::{Devices, FILES_PER_STEP, Walk};
use crate::base::Base;
use crate::checkpoint::{Checkpointer, Patience};
use crate::data::Data;
use crate::inherit::Inheritance;
use crate::ledger::Ledger;
use crate::members::{Member, Roster};
use crate::mover::Mover;
use crate::policies::Policies;
use crate::report::DeviceState;
use crate::sweep_queue::SweepQueue;
use crate::volumes::{Volumes, after};
use crate::warnings::Warnings;

/// How long it waits after an error before it goes on.
const RETRY_PAUSE: Duration = Duration::from_secs(3600);

#[derive(Default)]
struct Cursor {
    file: FileId,
    patience: Patience,
}

pub(crate) struct Readmitter {
    clock: Arc<dyn Clock>,
    roster: Arc<Roster>,
    checkpointer: Arc<Checkpointer>,
    volumes: Arc<Volumes>,
    inheritance: Arc<Inheritance>,
    ledger: Arc<Ledger>,
    sweep_queue: Arc<SweepQueue>,
    warnings: Arc<Warnings>,
    policies: Arc<Policies>,
    data: Arc<Data>,
    mover: Arc<Mover>,
    devices: Arc<Devices>,
    cursor: Mutex<Cursor>,
    /// When it last could not go on, and the count of changes to the devices by then.
    stopped: Mutex<Option<(Duration, u64)>>,
}

impl Readmitter {
    pub(crate) fn new(
        base: &Base,
        policies: Arc<Policies>,
        data: Arc<Data>,
        mover: Arc<Mover>,
        devices: Arc<Devices>,
    ) -> Self {
        let Base { clock, roster, checkpointer, volumes, inheritance, ledger, sweep_queue, warnings, .. } =
            base.clone();
        let (cursor, stopped) = Default::default();
        Self {
            clock,
            roster,
            checkpointer,
            volumes,
            inheritance,
            ledger,
            sweep_queue,
            warnings,
            policies,
            data,
            mover,
            devices,
            cursor,
            stopped,
        }
    }

    fn stale(&self) -> Vec<Arc<Member>> {
        self.roster.members().iter().filter(|member| member.state() == DeviceState::Stale).cloned().collect()
    }

    pub(crate) fn is_pending(&self) -> bool {
        let rests =
            |(at, changes)| self.clock.now() < at + RETRY_PAUSE && changes == self.sweep_queue.changes();
        !self.stale().is_empty() && !self.stopped.lock().is_some_and(rests)
    }

    pub(crate) fn step(&self) -> Progress {
        let Some(mut cursor) = self.cursor.try_lock().filter(|_| self.is_pending()) else {
            return Progress::Idle;
        };
        match self.advance(&mut cursor) {
            Ok(Walk::Waiting) => return Progress::Idle,
            Ok(Walk::Going | Walk::Ended) => {}
            Err(error) => {
                self.warnings.add(format!("a device that was away cannot be taken back: {error}"));
                *self.stopped.lock() = Some((self.clock.now(), self.sweep_queue.changes()));
            }
        }
        Progress::Worked
    }

    /// The first file from `start` on that may have a copy which cannot be trusted.
    fn seek(&self, mut start: FileId) -> Result<Option<FileId>> {
        let stale = self.stale();
        while let Some(volume) = self.volumes.first_from(start.volume) {
            let from = if volume.id == start.volume { start.number } else { FileNumber::FIRST };
            if stale.iter().any(|member| is_in_doubt(member, &volume))
                && let Some(&number) = volume.index.numbers(from, 1)?.first()
            {
                return Ok(Some(FileId::new(volume.id, number)));
            }
            start = FileId::new(VolumeId(volume.id.0 + 1), FileNumber::FIRST);
        }
        Ok(None)
    }

    fn advance(&self, cursor: &mut Cursor) -> Result<Walk> {
        for _ in 0..FILES_PER_STEP {
            let Some(file) = self.seek(cursor.file)? else {
                let guard = self.checkpointer.exclude()?;
                if self.seek(cursor.file)?.is_some() {
                    // A volume has been cloned meanwhile.
                    break;
                }
                self.devices.readmit(&guard)?;
                self.inheritance.invalidate();
                self.policies.request_introductions();
                return Ok(Walk::Ended);
            };
            let guard = self.checkpointer.enter()?;
            let judged = self.volumes.file(file).and_then(|file| {
                self.data.edit(&guard, &file, &mut file.state.write(), |edit| edit.judge_copies(&self.ledger))
            });
            match judged {
                Ok(()) | Err(Error::NoFile(_) | Error::NoVolume(_)) => {
                    *cursor = Cursor { file: after(file), ..Cursor::default() }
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
}
