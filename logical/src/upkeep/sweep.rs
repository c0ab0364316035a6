//! The one background pass that makes every file what its settings and the devices call for.
//!
//! It converts redundancy, honours pins, drains and rebuilds devices, and fills new copies of the
//! metadata. Each part skips what is done already, so after a crash it simply starts again.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use loris_interface::{Error, FileId, FileNumber, FileType, Progress, Result, VolumeId};
use parking_lot::Mutex;

use crate::index::ranges::{ALL_BLOCKS, Holding};
use crate::index::record::{METADATA_SLOT, physical};
use crate::members::{Member, MemberId};
use crate::metadata::SYSTEM_VOLUME;
use crate::open_files::OpenFile;
use crate::tiering::{Goal, Move, Own, Patience};
use crate::volumes::Volume;
use crate::{DeviceState, JobStatus, Pool, Redundancy};

const FILES_PER_STEP: usize = 128;
const FILL_BLOCKS: u64 = 256;
/// Past this many single files, one pass over all is the cheaper way to remember them.
const QUEUED_MAX: usize = 4096;

/// A place in the walk over all files. File number 0 stands for the volume's index.
#[derive(Clone, Copy, Default)]
pub(super) struct Cursor {
    pub(super) file: FileId,
    pub(super) block: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// Strikes out the copies that returning devices cannot be trusted with.
    Readmit,
    Conform,
    /// Removes what was deleted while a device was away.
    Tidy,
}

pub(super) struct Pass {
    phase: Phase,
    pub(super) cursor: Cursor,
    patience: Patience,
    /// The devices that this pass has filled, and will have emptied.
    pub(super) filling: Vec<MemberId>,
    pub(super) draining: Vec<MemberId>,
    /// What each device had spilled when the pass began.
    pub(super) spilled_blocks: Vec<(MemberId, u64)>,
    /// Why some file could not be dealt with.
    pub(super) obstacle: Option<String>,
    pub(super) unfilled: bool,
    pub(super) undrained: bool,
    pub(super) redundancies: Vec<Redundancy>,
}

#[derive(Default)]
struct Driver {
    pass: Option<Pass>,
    /// The queued file being worked on.
    single: Option<(Cursor, Patience)>,
}

#[derive(Default)]
pub(crate) struct Sweep {
    driver: Mutex<Driver>,
    queued: Mutex<BTreeSet<FileId>>,
    requested: AtomicBool,
    running: AtomicBool,
    working_on_single: AtomicBool,
    pub(super) rebalance: AtomicBool,
    files_done: AtomicU64,
}

impl Sweep {
    /// Starts a pass, from the beginning if one is under way.
    pub(crate) fn request(&self) {
        self.requested.store(true, SeqCst);
    }

    pub(crate) fn enqueue(&self, file: FileId) {
        let mut queued = self.queued.lock();
        if queued.len() < QUEUED_MAX {
            queued.insert(file);
        } else {
            self.request();
        }
    }

    pub(super) fn is_requested(&self) -> bool {
        self.requested.load(SeqCst)
    }

    pub(crate) fn is_pending(&self) -> bool {
        self.is_requested()
            || self.running.load(SeqCst)
            || !self.queued.lock().is_empty()
            || self.working_on_single.load(SeqCst)
    }
}

impl Pool {
    /// A write had to do with less redundancy than it is due.
    pub(crate) fn note_shortfall(&self, file: FileId) {
        // With a device away, the pass that follows its return or replacement sees to it.
        if self.members().iter().all(|member| member.online().is_some()) {
            self.sweep.enqueue(file);
        }
    }

    pub(crate) fn sweep_status(&self) -> Option<JobStatus> {
        self.sweep.is_pending().then(|| {
            let total = self
                .all_volumes()
                .iter()
                .map(|volume| volume.record.lock().totals.files)
                .fold(0, u64::saturating_add);
            JobStatus { done: self.sweep.files_done.load(SeqCst).min(total), total }
        })
    }

    /// Readmits returning devices at once if the pool is small, so that their files can be read.
    pub(crate) fn readmit_briefly(&self) -> Result<()> {
        let stale = || self.members().iter().any(|member| member.state() == DeviceState::Stale);
        (0..256).take_while(|_| stale()).for_each(|_| _ = self.step_sweep());
        self.check_running()
    }

    pub(super) fn step_sweep(&self) -> Progress {
        let sweep = &self.sweep;
        let Some(mut driver) = sweep.driver.try_lock() else { return Progress::Idle };
        if sweep.is_requested() {
            sweep.running.store(true, SeqCst);
            sweep.requested.store(false, SeqCst);
            driver.pass = Some(self.begin(Phase::Readmit));
        }
        let Some(mut pass) = driver.pass.take() else { return self.step_single(&mut driver.single) };
        let outcome = match pass.phase {
            Phase::Readmit => self.readmit_step(&mut pass.cursor),
            Phase::Conform => self.conform_step(&mut pass),
            Phase::Tidy => self.tidy_step(&mut pass.cursor),
        };
        let progress = if matches!(outcome, Ok(Walk::Waiting)) { Progress::Idle } else { Progress::Worked };
        driver.pass = match (outcome, pass.phase) {
            (Ok(Walk::Going | Walk::Waiting), _) => Some(pass),
            (Ok(Walk::Ended), Phase::Readmit) => Some(self.begin(Phase::Conform)),
            (Ok(Walk::Ended), Phase::Conform) => {
                Some(Pass { phase: Phase::Tidy, cursor: Cursor::default(), ..pass })
            }
            (outcome, _) => {
                if let Err(error) = outcome.and_then(|_| self.finish_pass(pass)) {
                    self.warn(format!("the background pass over all files has stopped: {error}"));
                }
                sweep.running.store(false, SeqCst);
                self.await_checkpoint();
                None
            }
        };
        progress
    }

    fn begin(&self, phase: Phase) -> Pass {
        let members = self.members();
        let with = |duty: fn(&Member) -> bool| {
            members.iter().filter(|member| duty(member)).map(|member| member.id).collect()
        };
        self.sweep.files_done.store(0, SeqCst);
        Pass {
            phase,
            cursor: Cursor::default(),
            patience: Patience::default(),
            filling: with(Member::wants_filling),
            spilled_blocks: members
                .iter()
                .map(|member| (member.id, member.spilled_blocks.load(SeqCst)))
                .collect(),
            draining: with(|member| member.duties().draining),
            obstacle: None,
            unfilled: false,
            undrained: false,
            redundancies: Vec::new(),
        }
    }

    /// Moves the cursor to the first file, or index, at or after it. `None` at the end.
    pub(super) fn seek(&self, cursor: &mut Cursor) -> Result<Option<Arc<Volume>>> {
        loop {
            let Some(volume) =
                self.volumes.read().range(cursor.file.volume..).next().map(|(_, volume)| volume.clone())
            else {
                return Ok(None);
            };
            if volume.id != cursor.file.volume {
                *cursor = Cursor { file: volume.index.file, block: 0 };
            }
            if cursor.file == volume.index.file {
                return Ok(Some(volume));
            }
            match volume.index.numbers(cursor.file.number, 1)?.first() {
                Some(&number) if number == cursor.file.number => return Ok(Some(volume)),
                Some(&number) => *cursor = Cursor { file: FileId::new(volume.id, number), block: 0 },
                None => {
                    *cursor = Cursor { file: FileId::new(VolumeId(volume.id.0 + 1), FileNumber(0)), block: 0 }
                }
            }
        }
    }

    fn conform_step(&self, pass: &mut Pass) -> Result<Walk> {
        for _ in 0..FILES_PER_STEP {
            let volume = if pass.cursor.file.volume == SYSTEM_VOLUME && pass.cursor.file.number.0 == 0 {
                None
            } else {
                let Some(volume) = self.seek(&mut pass.cursor)? else { return Ok(Walk::Ended) };
                Some(volume)
            };
            let (next, busy) = match self.conform_part(volume.as_deref(), pass) {
                Ok(outcome) => outcome,
                Err(Error::NoSpace) if pass.patience.lasts(self) => return Ok(Walk::Waiting),
                Err(Error::NoFile(_) | Error::NoVolume(_)) => (None, false),
                Err(error) => {
                    self.check_running()?;
                    pass.obstacle.get_or_insert_with(|| error.to_string());
                    (None, false)
                }
            };
            pass.patience = Patience::default();
            match next {
                Some(block) => pass.cursor.block = block,
                None => {
                    pass.undrained |= self.still_needs(pass.cursor.file, &pass.draining);
                    self.sweep.files_done.fetch_add(1, SeqCst);
                    pass.cursor.advance();
                }
            }
            if busy {
                break;
            }
        }
        Ok(Walk::Going)
    }

    /// Whether a file has a copy on a device that is being drained, and has not been given up.
    fn still_needs(&self, file: FileId, draining: &[MemberId]) -> bool {
        let members = self.members();
        let needed = |id: &MemberId| {
            draining.contains(id) && members.by_id(*id).is_some_and(|member| !member.duties().abandoned)
        };
        let volume = self.volume(file.volume).ok().filter(|_| !draining.is_empty() && file.number.0 != 0);
        volume.is_some_and(|volume| match volume.index.record(file.number) {
            Ok(record) => record.is_some_and(|record| {
                record.copies.iter().any(|copy| copy.layout.members.iter().any(needed))
            }),
            Err(_) => true,
        })
    }

    /// Deals with part of what the cursor is on, in the meta index if `volume` is `None`. Returns
    /// the block to go on from, and whether that was a step's worth of work.
    fn conform_part(&self, volume: Option<&Volume>, pass: &mut Pass) -> Result<(Option<u64>, bool)> {
        let Cursor { file, block } = pass.cursor;
        let file = volume.filter(|_| file.number.0 != 0).map(|_| self.file(file)).transpose()?;
        if let Some(file) = &file {
            let own = Own::of(file.index(), file.id.number)?.redundancy;
            pass.redundancies.extend(own.filter(|own| !pass.redundancies.contains(own)));
            if file.state.read().record()?.file_type == FileType::Data {
                let goal = if self.sweep.rebalance.load(SeqCst) { Goal::Rebalance } else { Goal::Conform };
                return self.conform(file, block, goal);
            }
        }
        if pass.filling.is_empty() {
            return Ok((None, false));
        }
        let next = self.fill(&pass.filling, volume, file.as_deref(), block);
        pass.unfilled |= !matches!(next, Ok(_) | Err(Error::NoFile(_) | Error::NoVolume(_)));
        next.map(|next| (next, next.is_some()))
    }

    fn conform(&self, file: &OpenFile, block: u64, goal: Goal) -> Result<(Option<u64>, bool)> {
        let reason =
            if self.inherited(file)?.pin.is_some() { "pinned" } else { "redundancy or devices changed" };
        let step = self.relocate_or_make_room(file, block..ALL_BLOCKS.end, Move { goal, reason })?;
        Ok((step.next, step.copied_bytes > 0))
    }

    /// Copies part of a metadata file, or of an index, to the devices that are being filled.
    fn fill(
        &self,
        targets: &[MemberId],
        volume: Option<&Volume>,
        file: Option<&OpenFile>,
        block: u64,
    ) -> Result<Option<u64>> {
        let _gate = self.enter()?;
        volume.map_or(Ok(()), Volume::check_alive)?;
        let index = volume.map_or(&self.meta_index, |volume| &volume.index);
        let state = file.map(|file| file.state.read());
        let (stored, blocks) = match file.zip(state.as_ref()) {
            Some((file, state)) => {
                state.record()?;
                let mut spans = index.walk(file.id.number, block..ALL_BLOCKS.end);
                let found =
                    spans.find(|span| span.as_ref().map_or(true, |span| span.holding == Holding::Metadata));
                (physical(file.id, METADATA_SLOT), found.transpose()?.map_or(0..0, |span| span.blocks))
            }
            None => (index.file, block..index.stored_pages().into()),
        };
        if blocks.is_empty() {
            return Ok(None);
        }
        let blocks = blocks.start..blocks.end.min(blocks.start + FILL_BLOCKS);
        let elder = volume
            .and_then(|volume| self.relatives(volume).into_iter().rfind(|relative| relative.id < volume.id));
        self.touch();
        self.shelf.metadata.fill(
            &self.members(),
            targets,
            stored,
            blocks.clone(),
            elder.map(|elder| FileId::new(elder.id, stored.number)),
        )?;
        Ok(Some(blocks.end))
    }

    /// One step for the files that were queued one by one.
    fn step_single(&self, single: &mut Option<(Cursor, Patience)>) -> Progress {
        // Taken off the queue at the start, so that it can be queued again while it is worked on.
        let first = || {
            let mut queued = self.sweep.queued.lock();
            self.sweep.working_on_single.store(!queued.is_empty(), SeqCst);
            queued.pop_first().map(|file| (Cursor { file, block: 0 }, Patience::default()))
        };
        let Some((cursor, mut patience)) = single.take().or_else(first) else { return Progress::Idle };
        match self.file(cursor.file).and_then(|file| self.conform(&file, cursor.block, Goal::Conform)) {
            Ok((Some(block), _)) => *single = Some((Cursor { block, ..cursor }, Patience::default())),
            Err(Error::NoSpace) if patience.lasts(self) => {
                *single = Some((cursor, patience));
                return Progress::Idle;
            }
            outcome => {
                self.sweep.working_on_single.store(false, SeqCst);
                if let Err(error @ (Error::NoSpace | Error::Io { .. })) = outcome {
                    self.warn(format!(
                        "some files do not have the pin or the redundancy that is set for them: {error}"
                    ));
                }
            }
        }
        Progress::Worked
    }
}

impl Cursor {
    pub(super) fn advance(&mut self) {
        *self = Self {
            file: FileId::new(self.file.volume, FileNumber(self.file.number.0.saturating_add(1))),
            block: 0,
        };
    }
}

/// Where one step has left a walk.
pub(super) enum Walk {
    Going,
    /// For space that the next checkpoint frees.
    Waiting,
    Ended,
}
