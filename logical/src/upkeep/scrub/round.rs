//! One round of a scrub: all devices are read side by side for a while, and then what they have
//! found is handled, device by device, so that the order does not depend on threads.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use loris_interface::{Error, Progress, Result, ScrubFindings, Task};
use parking_lot::MutexGuard;

use super::findings::{Left, is_clean};
use super::pace::Pace;
use super::{Scrubber, State};
use crate::members::{Member, Members};

/// How long each device is read in one round. Whichever limit comes first ends it.
#[derive(Clone, Copy)]
pub(super) struct Slice {
    time: Duration,
    steps: u32,
}

impl Slice {
    pub(super) const STEP: Self = Self { time: Duration::ZERO, steps: 1 };
    pub(super) const FOLLOWED: Self = Self { time: Duration::from_millis(200), steps: 64 };
    /// The rest of upkeep waits for it.
    pub(super) const BACKGROUND: Self = Self { time: Duration::from_millis(20), steps: 4 };
}

/// One device's part in a round.
struct Stretch {
    member: Arc<Member>,
    /// `None` once it has come to the end.
    cursor: Option<Vec<u8>>,
    /// The cursor may be that of an earlier mount, and so of another version.
    is_resumed: bool,
    pace: Pace,
    verified_bytes: u64,
    /// What ended it early.
    found: Option<Result<ScrubFindings>>,
}

impl Scrubber {
    /// Returns how long it is until the next round is due, or `None` once the run is over.
    pub(super) fn round(&self, _driving: &MutexGuard<'_, ()>, slice: Slice) -> Result<Option<Duration>> {
        self.checkpointer.check_running()?;
        self.checkpointer.notice_failures();
        let members = self.roster.members();
        if self.handler.has_unmapped() {
            let _ = self.follow_up(&members);
            return Ok(Some(Duration::ZERO));
        }
        let (mut stretches, wait) = self.due(&members);
        if stretches.is_empty() {
            if wait.is_none() {
                if self.follow_up(&members) == Progress::Worked {
                    return Ok(Some(Duration::ZERO));
                }
                self.finish(&members);
            }
            return Ok(wait);
        }
        let (repaired_before, in_slice) = (self.handler.repaired_blocks(&members), &AtomicUsize::new(0));
        let tasks =
            stretches.iter_mut().map(|stretch| Box::new(move || self.read(stretch, slice, in_slice)) as Task);
        self.clock.parallel(tasks.collect());
        let entered = stretches.into_iter().try_for_each(|stretch| self.enter(stretch));
        let repaired = self.handler.repaired_blocks(&members).saturating_sub(repaired_before);
        if let Some(run) = &mut self.state.lock().run {
            run.repaired_blocks = run.repaired_blocks.saturating_add(repaired);
        }
        self.store.note_progress();
        entered.map(|()| Some(Duration::ZERO))
    }

    /// The devices that may be read now, and the shortest wait among those that their rate holds back.
    fn due(&self, members: &Members) -> (Vec<Stretch>, Option<Duration>) {
        let (now, mut stretches, mut waits) = (self.clock.now(), Vec::new(), Vec::new());
        if let State { run: Some(run), errors, .. } = &mut *self.state.lock() {
            for (member, _) in members.online() {
                let place = run.places.entry(member.device).or_default();
                let is_resumed = place.pace.is_none() && !place.cursor.is_empty();
                if is_resumed {
                    let bad_reads = errors.of(member).bad_reads();
                    let meanwhile = bad_reads.saturating_sub(place.bad_reads);
                    place.unfollowed_reads = place.unfollowed_reads.saturating_add(meanwhile);
                    place.bad_reads = bad_reads;
                }
                let pace = *place.pace.get_or_insert(Pace::new(run.bytes_per_s, now));
                if !pace.wait(now).is_zero() {
                    waits.push(pace.wait(now));
                } else if !place.has_ended {
                    let (member, cursor) = (member.clone(), Some(place.cursor.clone()));
                    stretches.push(Stretch {
                        member,
                        cursor,
                        is_resumed,
                        pace,
                        verified_bytes: 0,
                        found: None,
                    });
                }
            }
        }
        (stretches, waits.into_iter().min())
    }

    /// Reads a device for its slice, and then for as long as the round waits for another anyway.
    /// `in_slice` counts the devices that it waits for.
    fn read(&self, stretch: &mut Stretch, slice: Slice, in_slice: &AtomicUsize) {
        in_slice.fetch_add(1, SeqCst);
        let (start, mut steps) = (self.clock.now(), 1);
        let mut may_go_on = self.read_step(stretch);
        while may_go_on && steps < slice.steps && self.clock.now().saturating_sub(start) < slice.time {
            (may_go_on, steps) = (self.read_step(stretch), steps + 1);
        }
        in_slice.fetch_sub(1, SeqCst);
        while may_go_on && in_slice.load(SeqCst) > 0 {
            may_go_on = self.read_step(stretch);
        }
    }

    /// Verifies about a mebibyte, and returns whether the next may follow at once.
    fn read_step(&self, stretch: &mut Stretch) -> bool {
        let (Some(module), Some(cursor)) = (stretch.member.online(), &stretch.cursor) else { return false };
        let is_resumed = std::mem::take(&mut stretch.is_resumed);
        match self.checkpointer.enter().and_then(|_guard| module.scrub_on(cursor)) {
            Ok(mut found) => {
                stretch.cursor = found.step.next.take();
                stretch.verified_bytes += found.step.verified_bytes;
                stretch.pace.note_read(found.step.verified_bytes, self.clock.now());
                stretch.found = (!is_clean(&found)).then_some(Ok(found));
            }
            Err(Error::Invalid(_)) if is_resumed => stretch.cursor = Some(Vec::new()),
            Err(error) => (stretch.cursor, stretch.found) = (None, Some(Err(error))),
        }
        stretch.found.is_none() && stretch.cursor.is_some() && stretch.pace.wait(self.clock.now()).is_zero()
    }

    /// Handles what a stretch has found, and only then moves the device's place past it.
    fn enter(&self, stretch: Stretch) -> Result<()> {
        let Stretch { member, cursor, pace, verified_bytes, found, .. } = stretch;
        let left = match found {
            None => Vec::new(),
            Some(Ok(found)) => self.handler.handle(&member, found)?,
            Some(Err(error)) => {
                self.checkpointer.check_running()?;
                vec![Left::Problem(format!("{} could not be scrubbed: {error}", member.name))]
            }
        };
        let State { run: Some(run), errors, .. } = &mut *self.state.lock() else { return Ok(()) };
        left.into_iter().for_each(|left| run.note(member.device, left));
        let place = run.places.entry(member.device).or_default();
        place.verified_bytes = place.verified_bytes.saturating_add(verified_bytes);
        (place.has_ended, place.bad_reads) = (cursor.is_none(), errors.of(&member).bad_reads());
        (place.cursor, place.pace) = (cursor.unwrap_or_default(), Some(pace));
        Ok(())
    }

    /// One step of what comes after all devices have been read.
    fn follow_up(&self, members: &Members) -> Progress {
        let before = self.handler.repaired_blocks(members);
        let progress = self.handler.follow_up();
        let repaired = self.handler.repaired_blocks(members).saturating_sub(before);
        if let Some(run) = &mut self.state.lock().run {
            run.repaired_blocks = run.repaired_blocks.saturating_add(repaired);
        }
        progress
    }

    fn finish(&self, members: &Members) {
        let doubted = self.state.lock().run.as_mut().map(|run| std::mem::take(&mut run.lists.doubted));
        self.handler.conclude(doubted.unwrap_or_default());
        let (ended_s, mut state) = (self.clock.wall().seconds, self.state.lock());
        let Some(run) = state.run.take() else { return };
        for (&device, place) in run.places.iter().filter(|(_, place)| place.has_ended) {
            let followed = place.bad_reads.saturating_sub(place.unfollowed_reads);
            state.errors.note_scrub(device, followed, place.unrepaired);
        }
        let last = state.last.insert(run.end(members, ended_s)).status();
        drop(state);
        self.store.hurry();
        tracing::info!(last.verified_bytes, last.repaired_blocks, last.unrepaired, "the scrub has ended");
    }
}
