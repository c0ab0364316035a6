//! Verifies every block of a pool that is in use, and repairs what has a good copy.

use std::sync::Arc;

use loris_interface::{BLOCK_BYTES, Error, FileId, Progress, Result};

use crate::base::Base;
use crate::catalog::CatalogStore;
use crate::checkpoint::Checkpointer;
use crate::data::Data;
use crate::index::record::logical;
use crate::members::{MemberId, Roster};
use crate::metadata::{ReplicaFiles, SYSTEM_VOLUME};
use crate::report::ScrubReport;

const LISTED_MAX: usize = 1000;

/// A scrub under way. Start from the default and pass it to [`Pool::scrub_step`](crate::Pool::scrub_step) until that is idle.
#[derive(Clone, Debug, Default)]
pub struct Scrub {
    /// What it has found so far.
    pub report: ScrubReport,
    finished: Vec<MemberId>,
    current: Option<(MemberId, Vec<u8>)>,
    /// The files that were listed as damaged at its start, and the repairs counted by then.
    start: Option<(Vec<FileId>, u64)>,
}

pub(crate) struct Scrubber {
    roster: Arc<Roster>,
    checkpointer: Arc<Checkpointer>,
    catalog: Arc<CatalogStore>,
    data: Arc<Data>,
}

impl Scrubber {
    pub(crate) fn new(base: &Base, data: Arc<Data>) -> Self {
        let Base { roster, checkpointer, catalog, .. } = base.clone();
        Self { roster, checkpointer, catalog, data }
    }

    fn repaired_blocks(&self) -> u64 {
        let by_modules: u64 =
            self.roster.members().online().map(|(_, module)| module.health().repaired_blocks).sum();
        by_modules + self.data.repaired_blocks()
    }

    /// Verifies about a mebibyte. Idle once the scrub is over.
    pub(crate) fn step(&self, scrub: &mut Scrub) -> Result<Progress> {
        let members = self.roster.members();
        let Scrub { report, finished, current, start } = scrub;
        let (listed, repaired) = start.get_or_insert_with(|| {
            report.total_bytes = members.iter().map(|member| member.used_bytes()).sum();
            (self.catalog.get().damaged.iter().copied().collect(), self.repaired_blocks())
        });
        let Some((member, module)) = members.online().find(|(member, _)| !finished.contains(&member.id))
        else {
            let mended = |file: &FileId| {
                !report.damaged_files.contains(file)
                    && self.data.locate(*file).map_or(true, |found| found.lost_bytes == 0)
            };
            listed.drain(..).filter(mended).for_each(|file| self.catalog.forget_damage(file));
            return Ok(Progress::Idle);
        };
        let cursor =
            current.take().filter(|current| current.0 == member.id).unwrap_or((member.id, Vec::new())).1;
        let step =
            self.checkpointer.enter().and_then(|_guard| module.scrub_step(&cursor)).or_else(|error| {
                self.checkpointer.check_running()?;
                report.problems.push(format!("{} could not be scrubbed: {error}", member.name));
                Ok::<_, Error>(loris_interface::ScrubStep::default())
            })?;
        for (stored, offset) in step.bad_blocks {
            let stored = ReplicaFiles::named_by(stored);
            let (file, _) = logical(stored);
            match self.data.mend(stored, offset / BLOCK_BYTES) {
                Ok(()) | Err(Error::NoFile(_) | Error::NoVolume(_)) => {}
                Err(Error::NoSpace) => report
                    .problems
                    .push(format!("{} has a bad block, and there is no room to mend it", member.name)),
                Err(error) if file.number.0 == 0 || file.volume == SYSTEM_VOLUME => {
                    report.problems.push(format!("an index is damaged: {error}"))
                }
                Err(_) => {
                    self.checkpointer.check_running()?;
                    self.catalog.note_damage(file);
                    report.damaged_files.extend((!report.damaged_files.contains(&file)).then_some(file));
                }
            }
        }
        report.problems.extend(step.problems.into_iter().map(|problem| problem.message));
        report.problems.truncate(LISTED_MAX);
        report.damaged_files.truncate(LISTED_MAX);
        report.verified_bytes += step.verified_bytes;
        report.repaired_blocks = self.repaired_blocks().saturating_sub(*repaired);
        match step.next {
            Some(next) => *current = Some((member.id, next)),
            None => finished.push(member.id),
        }
        Ok(Progress::Worked)
    }

    /// One step of background work.
    pub(crate) fn tend(&self) -> Progress {
        Progress::Idle
    }

    /// Stores what must outlast an unmount.
    pub(crate) fn save(&self, _: &crate::checkpoint::Changing<'_>) -> Result<()> {
        Ok(())
    }
}
