//! What a pool says of its redundancy, and of the work that restores it.

use loris_interface::{BLOCK_BYTES, FileId, FileNumber, Result, VolumeId};

use super::Pool;
use crate::base::Base;
use crate::catalog::UNLISTED;
use crate::data::Shortfall;
use crate::error::PoolError;
use crate::index::placements::{Placement, Safety};
use crate::ledger::Conversion;
use crate::members::Member;
use crate::report::{JobStatus, Protection};
use crate::settings::Redundancy;
use crate::volumes::Volume;

/// A moment in the life of the sweep.
#[derive(Clone, Copy, Debug)]
pub struct SweepMark(u64);

impl Pool {
    pub(super) fn protection(&self) -> Protection {
        let Base { roster, checkpointer, catalog, volumes, .. } = &self.base;
        let (members, due, all) = (roster.members(), catalog.redundancy().tolerance(), volumes.all());
        let is_counted = all.iter().all(|volume| volume.placements().is_some());
        let sweeps = || all.iter().map(|volume| volume.with(|record| record.facts.sweep));
        let (committed, counts) = (checkpointer.numbers().committed, volumes.with_counts(Clone::clone));
        let bytes =
            |safety| counts.now.blocks(|it| it.safety(&members, due) == safety).saturating_mul(BLOCK_BYTES);
        let can_lose = |member: &Member| {
            is_counted
                && checkpointer.outlives(member)
                && !counts.since(committed).any(|placement| placement.depends_on(member.id, &members))
        };
        let spare = members.online().filter(|(member, _)| can_lose(member));
        Protection {
            under_protected_bytes: bytes(Safety::UnderProtected),
            lost_bytes: bytes(Safety::Lost),
            can_lose: spare.map(|(member, _)| member.device.to_string()).collect(),
            is_being_counted: !is_counted || sweeps().any(|sweep| sweep.has_old_dues),
            is_unfinished: sweeps().any(|sweep| sweep.is_unfinished),
            has_unlisted_damage: catalog.get().damaged.contains(&UNLISTED),
        }
    }

    /// Whether the counts of `volume` show data that is not as safe as it should be, or may hide some.
    fn may_fall_short(&self, volume: &Volume, only_lost: bool) -> bool {
        let (members, due) = (self.base.roster.members(), self.base.catalog.redundancy().tolerance());
        let falls_short = |placement: &Placement| match placement.safety(&members, due) {
            Safety::Protected => false,
            Safety::UnderProtected => !only_lost,
            Safety::Lost => true,
        };
        volume.placements().is_none_or(|counts| counts.blocks(falls_short) > 0)
    }

    /// The first file from `start` on, in order of id, in a volume that has lost data or, unless
    /// `only_lost`, data with too little redundancy. It comes with what it lacks itself, which may be
    /// nothing. It reads only the indexes, and an error says that a part of one had to be passed over.
    pub fn next_shortfall(&self, mut start: FileId, only_lost: bool) -> Option<(FileId, Result<Shortfall>)> {
        let volumes = &self.base.volumes;
        while let Some(volume) = volumes.first_from(start.volume) {
            let (from, mut damage) =
                (if volume.id == start.volume { start.number } else { FileNumber::FIRST }, None);
            // Within a volume, the caller goes on without its counts being gone through again.
            let is_due = from > FileNumber::FIRST || self.may_fall_short(&volume, only_lost);
            let found =
                is_due.then(|| volume.index.next_number(from, &mut |error| damage = Some(error))).flatten();
            match (found, damage) {
                (found, Some(error)) => {
                    let last = found.map_or(FileNumber::MAX, |number| FileNumber(number.0 - 1));
                    return Some((FileId::new(volume.id, last), Err(error)));
                }
                (Some(number), None) => {
                    let file = FileId::new(volume.id, number);
                    return Some((file, volumes.reading(file, |file| self.data.shortfall(file))));
                }
                (None, None) => start = FileId::new(VolumeId(volume.id.0 + 1), FileNumber::FIRST),
            }
        }
        None
    }

    /// The least that giving `top` the redundancy `to` does to `file`, which is at or below it.
    /// It reads only the index.
    pub fn estimate_conversion(
        &self,
        file: FileId,
        top: FileId,
        to: Redundancy,
        sum: &mut Conversion,
    ) -> Result<()> {
        self.configurator.estimate_conversion(file, top, to, sum)
    }

    /// Refuses a conversion for which the devices are certain to lack room.
    pub fn admit_conversion(&self, to: Redundancy, sum: Conversion) -> Result<(), PoolError> {
        self.base.ledger.admit_conversion(to, sum)
    }

    /// Whether some snapshots have yet to follow data that was moved in bulk.
    pub fn has_lagging_snapshots(&self) -> bool {
        self.base
            .volumes
            .all()
            .iter()
            .any(|volume| volume.with(|record| record.facts.sweep.is_ahead || record.facts.sweep.is_followed))
    }

    /// How far the background work on redundancy and devices has come, while there is any.
    pub fn sweep_status(&self) -> Option<JobStatus> {
        (self.sweep.is_pending() || self.has_other_upkeep()).then(|| self.sweep.progress())
    }

    /// Marks the present, for [`Self::sweep_status_since`].
    pub fn sweep_mark(&self) -> SweepMark {
        SweepMark(self.sweep.rounds())
    }

    /// [`Self::sweep_status`], but `None` also once all that had been asked for by `mark` is done.
    pub fn sweep_status_since(&self, mark: SweepMark) -> Option<JobStatus> {
        self.sweep_status().filter(|_| !self.sweep.has_served(mark.0) || self.has_other_upkeep())
    }

    fn has_other_upkeep(&self) -> bool {
        self.readmitter.is_pending()
            || self.counter.is_pending()
            || self.replicas.is_pending()
            || self.tidier.is_pending()
    }
}
