//! What a scrub does about the things that it finds.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use loris_interface::{BLOCK_BYTES, Error, FileId, Progress, Result, ScrubFindings};

use crate::base::Base;
use crate::catalog::{CatalogStore, UNLISTED};
use crate::checkpoint::Checkpointer;
use crate::data::Data;
use crate::index::record::{METADATA_SLOT, logical};
use crate::members::{Member, Members};
use crate::metadata::{ReplicaFiles, SYSTEM_VOLUME};
use crate::upkeep::Counter;

/// Something that could not be repaired.
pub(super) enum Left {
    /// A block of this file.
    File(FileId),
    Problem(String),
}

/// Whether there is anything to handle.
pub(super) fn is_clean(found: &ScrubFindings) -> bool {
    found.step.bad_blocks.is_empty() && found.step.problems.is_empty() && found.unmapped.is_empty()
}

pub(super) struct Handler {
    checkpointer: Arc<Checkpointer>,
    catalog: Arc<CatalogStore>,
    data: Arc<Data>,
    counter: Arc<Counter>,
    /// The counts are being verified, which is the last thing that a run does.
    is_counting: AtomicBool,
}

impl Handler {
    pub(super) fn new(base: &Base, data: Arc<Data>, counter: Arc<Counter>) -> Self {
        let Base { checkpointer, catalog, .. } = base.clone();
        Self { checkpointer, catalog, data, counter, is_counting: false.into() }
    }

    /// Mends what one step has found on `member`, and returns what is left. Fails only if the pool
    /// has halted. The caller must not hold the gate.
    pub(super) fn handle(&self, member: &Member, found: ScrubFindings) -> Result<Vec<Left>> {
        let mut left = Vec::new();
        found.unmapped.iter().for_each(|files| self.data.suspect_files(files));
        for (stored, offset) in found.step.bad_blocks {
            let stored = ReplicaFiles::named_by(stored);
            let (file, _) = logical(stored);
            let Err(error) = self.data.mend(stored, offset / BLOCK_BYTES) else { continue };
            self.checkpointer.check_running()?;
            left.push(match error {
                Error::NoFile(_) | Error::NoVolume(_) => continue,
                Error::NoSpace => {
                    Left::Problem(format!("{} has a bad block, and there is no room to mend it", member.name))
                }
                _ if file.number.0 == 0 || file.volume == SYSTEM_VOLUME => {
                    Left::Problem(format!("an index is damaged: {error}"))
                }
                // Its ranges show that now.
                Error::Lost { .. } if logical(stored).1 != METADATA_SLOT => Left::File(file),
                _ => {
                    self.catalog.note_damage(file);
                    Left::File(file)
                }
            });
        }
        left.extend(found.step.problems.into_iter().map(|problem| Left::Problem(problem.message)));
        Ok(left)
    }

    pub(super) fn has_unmapped(&self) -> bool {
        self.data.has_unmapped()
    }

    /// One step of going through the files whose map a device has lost, or else of verifying the
    /// counts of placements. Idle once both are done.
    pub(super) fn follow_up(&self) -> Progress {
        if self.has_unmapped() {
            return self.data.repair_suspect();
        }
        if !self.is_counting.swap(true, SeqCst) {
            self.counter.verify_all();
        }
        let _ = self.counter.step();
        let is_counting = self.counter.is_pending();
        self.is_counting.store(is_counting, SeqCst);
        if is_counting { Progress::Worked } else { Progress::Idle }
    }

    pub(super) fn listed_as_damaged(&self) -> BTreeSet<FileId> {
        self.catalog.get().damaged.clone()
    }

    /// At the end of a run: stops calling damaged the files that are gone, and those that are still
    /// `doubted` because it has found no damage in them.
    pub(super) fn conclude(&self, doubted: BTreeSet<FileId>) {
        let is_over = |file: &FileId| match self.data.locate(*file) {
            _ if *file == UNLISTED => doubted.contains(file) && !self.catalog.get().has_full_list(),
            Ok(found) => found.lost_bytes == 0 && doubted.contains(file),
            Err(error) => matches!(error, Error::NoFile(_) | Error::NoVolume(_)),
        };
        self.listed_as_damaged()
            .into_iter()
            .filter(is_over)
            .for_each(|file| self.catalog.forget_damage(file));
    }

    /// The blocks that have been repaired since the mount, by whomever.
    pub(super) fn repaired_blocks(&self, members: &Members) -> u64 {
        let modules = members.iter().filter_map(|member| member.module.as_ref());
        modules.map(|module| module.health().repaired_blocks).sum::<u64>() + self.data.repaired_blocks()
    }
}
