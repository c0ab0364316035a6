//! Carries out a schedule.

use std::collections::HashMap;
use std::iter::Peekable;
use std::ops::Range;
use std::sync::Arc;
use std::vec;

use foldhash::fast::FixedState;
use loris_logical::plugin::{
    Access, AccessKind, Action, Destination, Event, FileId, Policy, PoolView, Proposal, Proposals, Tier,
    Write,
};
use parking_lot::Mutex;

use super::ranges::Ranges;
use super::schedule::{Schedule, Stay};

/// A schedule, and how far the run has come through it.
pub(super) struct Foresight {
    position: usize,
    touches: vec::IntoIter<(Range<u64>, bool)>,
    stays: Peekable<vec::IntoIter<Stay>>,
    /// What belongs on the SSD now.
    wanted: HashMap<FileId, Ranges<()>, FixedState>,
    /// What has ceased to, and is yet to be proposed for the HDD.
    released: Vec<(FileId, Range<u64>)>,
}

impl Foresight {
    pub(super) fn new(schedule: Schedule) -> Self {
        Self {
            position: 0,
            touches: schedule.touches.into_iter(),
            stays: schedule.stays.into_iter().peekable(),
            wanted: HashMap::default(),
            released: Vec::new(),
        }
    }

    /// The next request is for `file`.
    pub(super) fn follow(&mut self, file: FileId) {
        let Some((range, data_stays)) = self.touches.next() else { return };
        let wanted = self.wanted.entry(file).or_default();
        let mut released = Ranges::default();
        wanted.carve(range).into_iter().for_each(|(part, ())| released.insert(part, ()));
        while let Some(stay) = self.stays.next_if(|stay| stay.from == self.position) {
            released.carve(stay.range.clone());
            wanted.insert(stay.range, ());
        }
        // What is overwritten or deleted leaves the SSD of itself.
        if data_stays {
            self.released.extend(released.within(0..u64::MAX).map(|(part, ())| (file, part)));
        }
        self.position += 1;
    }

    /// The runs of `range` that belong on the SSD.
    fn wanted(&self, file: FileId, range: Range<u64>) -> Vec<Range<u64>> {
        let mut runs: Vec<Range<u64>> = Vec::new();
        for (part, ()) in self.wanted.get(&file).into_iter().flat_map(|wanted| wanted.within(range.clone())) {
            match runs.last_mut() {
                Some(run) if run.end == part.start => run.end = part.end,
                _ => runs.push(part),
            }
        }
        runs
    }

    fn release(&mut self, pool: &PoolView, proposals: &mut Proposals) {
        let room = (Proposals::QUEUED_MAX / 2).saturating_sub(pool.queued).min(self.released.len());
        for (file, range) in self.released.drain(..room) {
            proposals
                .push(Proposal::new(file, Action::Move(pool.slowest()), "not needed soon").within(range));
        }
    }
}

pub(super) struct Oracle(pub(super) Arc<Mutex<Foresight>>);

impl Policy for Oracle {
    fn place(&mut self, write: &Write, pool: &PoolView) -> Destination {
        match self.0.lock().wanted(write.file.id, write.range.clone()).first() {
            Some(run) if run.start == write.range.start => {
                Destination::on(Tier::FASTEST).first(run.end - run.start)
            }
            Some(run) => Destination::on(pool.slowest()).first(run.start - write.range.start),
            None => Destination::on(pool.slowest()),
        }
    }

    fn observe(&mut self, access: &Access, pool: &PoolView, proposals: &mut Proposals) {
        let mut foresight = self.0.lock();
        foresight.release(pool, proposals);
        let missed = access.parts.iter().filter(|(_, tiers)| !tiers.contains(Tier::FASTEST));
        for (part, _) in missed.filter(|_| access.kind == AccessKind::Read) {
            for run in foresight.wanted(access.file.id, part.clone()) {
                proposals.push(
                    Proposal::new(access.file.id, Action::Copy(Tier::FASTEST), "needed soon").within(run),
                );
            }
        }
    }

    fn notice(&mut self, event: &Event, _pool: &PoolView) {
        if let Event::Gone { file, .. } = event {
            self.0.lock().wanted.remove(file);
        }
    }

    fn tick(&mut self, pool: &PoolView, proposals: &mut Proposals) {
        self.0.lock().release(pool, proposals);
    }
}
