//! Making a new replica while the pool is in use.
//!
//! It is made a volume at a time. A volume starts as a clone of a relative that is there already, so
//! that snapshots go on sharing, and is then made equal to a whole replica, page by page. Changes
//! meanwhile reach it as they reach the slowest tier: at the cut that ends a lag.

use std::collections::BTreeSet;

use loris_interface::{Error, FileId, FileNumber, Progress, Result, VolumeId};

use super::journal::JOURNAL;
use super::{Metadata, ReplicaFiles, SYSTEM_VOLUME, files};
use crate::checkpoint::Changing;
use crate::members::{Member, Replica};

/// The most pages, or files without any, that one step looks at.
const STEP_PAGES: usize = 256;

/// Lists each volume of the pool with its family, in order of id.
pub(crate) type Families<'a> = &'a dyn Fn() -> Vec<(VolumeId, VolumeId)>;

#[derive(Default)]
pub(super) struct Fill {
    /// The volumes that it has. All but the one that `next` is in are complete.
    volumes: BTreeSet<VolumeId>,
    /// The page to go on from.
    next: Option<(FileId, u64)>,
}

impl Fill {
    pub(super) fn forget_volume(&mut self, volume: VolumeId) {
        self.volumes.remove(&volume);
        self.next.take_if(|(file, _)| file.volume == volume);
    }

    pub(super) fn is_complete(&self, families: Families<'_>) -> bool {
        self.next.is_none() && self.next_volume(families).is_none()
    }

    /// The first volume that it lacks, and the closest relative that it has.
    fn next_volume(&self, families: Families<'_>) -> Option<(VolumeId, Option<VolumeId>)> {
        let all: Vec<_> = [(SYSTEM_VOLUME, SYSTEM_VOLUME)].into_iter().chain(families()).collect();
        let position = all.iter().position(|(volume, _)| !self.volumes.contains(volume))?;
        let (volume, family) = all[position];
        Some((volume, all[..position].iter().rfind(|other| other.1 == family).map(|other| other.0)))
    }
}

impl Metadata {
    /// Starts a replica on `member`, which has none.
    pub(crate) fn begin_replica(&self, _: &Changing<'_>, member: &Member) -> Result<()> {
        debug_assert_eq!(member.replica(), Replica::None);
        member.online().map_or(Ok(()), files::clear)?;
        self.fills.lock().insert(member.id, Fill::default());
        member.set_replica(Replica::Filling);
        self.checkpointer.touch();
        Ok(())
    }

    /// Copies some pages to a new replica, stopping at `NoSpace` once `has_room` says no. Idle when
    /// it has them all: it is then whole from the next cut that ends the lag.
    pub(crate) fn fill_step(
        &self,
        _: &Changing<'_>,
        member: &Member,
        families: Families<'_>,
        has_room: &dyn Fn() -> bool,
    ) -> Result<Progress> {
        let mut fills = self.fills.lock();
        let filling = ReplicaFiles::of(member).filter(|_| member.replica() == Replica::Filling);
        let (Some(fill), Some(target)) = (fills.get_mut(&member.id), filling) else {
            return Ok(Progress::Idle);
        };
        for step in 0..STEP_PAGES {
            if let Some((file, block)) = fill.next {
                if !has_room() {
                    return Err(Error::NoSpace);
                }
                fill.next = self.fill_page(target, file, block)?;
            } else if let Some((volume, relative)) = fill.next_volume(families) {
                target.start_volume(relative, volume)?;
                fill.volumes.insert(volume);
                fill.next = Some((FileId::new(volume, FileNumber(0)), 0));
            } else if step == 0 {
                return Ok(Progress::Idle);
            } else {
                break;
            }
        }
        Ok(Progress::Worked)
    }

    /// Makes right the first page from `block` on that either side has, or else finds the next file.
    /// Returns where to go on.
    fn fill_page(&self, target: ReplicaFiles<'_>, file: FileId, block: u64) -> Result<Option<(FileId, u64)>> {
        let first = |sides: [Option<u64>; 2]| sides.into_iter().flatten().min();
        let pages =
            [self.ask_replicas(|source| source.next_page(file, block))?, target.next_page(file, block)?];
        if let Some(block) = first(pages).filter(|_| file != JOURNAL) {
            let page = self.find(file, block)?;
            if !target.read(file, block).is_ok_and(|held| held == page) {
                target.write(file, block, page.as_deref())?;
            }
            return Ok(Some((file, block + 1)));
        }
        let mut start = FileId::new(file.volume, FileNumber(file.number.0.saturating_add(1)));
        let theirs = loop {
            match self.ask_replicas(|source| source.next_file(start))? {
                // File data, among which format 1 kept the metadata.
                Some((number, false)) => start.number.0 = number.0.saturating_add(1),
                found => break found.map(|(number, _)| number),
            }
        };
        start.number.0 = file.number.0.saturating_add(1);
        // What the relative has and this volume does not. A file that is newer than the source is in
        // the backlog with all its pages.
        while let Some((number, _)) =
            target.next_file(start)?.filter(|ours| theirs.is_none_or(|theirs| ours.0 < theirs))
        {
            target.delete(FileId::new(file.volume, number))?;
            start.number = number;
        }
        Ok(theirs.map(|number| (FileId::new(file.volume, number), 0)))
    }

    /// The answer of the fastest whole replica that can give one.
    pub(super) fn ask_replicas<T>(&self, ask: impl Fn(ReplicaFiles<'_>) -> Result<T>) -> Result<T> {
        let mut answer = Err(Error::Invalid("no working device has the pool's metadata"));
        for source in self.roster.members().replicas().filter_map(|(member, _)| ReplicaFiles::of(member)) {
            answer = answer.or_else(|_| ask(source));
        }
        answer
    }
}
