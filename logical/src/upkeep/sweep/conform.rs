//! Bringing one file into line with its settings and the devices.

use std::sync::Arc;

use loris_interface::{Error, FileId, FileType, Result};

use crate::base::Base;
use crate::checkpoint::{Checkpointer, Patience};
use crate::index::ranges::ALL_BLOCKS;
use crate::index::record::Record;
use crate::inherit::Inheritance;
use crate::ledger::Depth;
use crate::mover::{Goal, Move, Mover, Snapshots};
use crate::sweep_queue::SweepQueue;
use crate::upkeep::{Replicas, Walk};
use crate::volumes::Volumes;

/// A place in one file.
#[derive(Clone, Copy)]
pub(super) struct Cursor {
    pub(super) file: FileId,
    block: u64,
    patience: Patience,
}

impl Cursor {
    pub(super) fn at(file: FileId) -> Self {
        Self { file, block: 0, patience: Patience::default() }
    }
}

/// What has come of some files.
#[derive(Clone, Default)]
pub(super) struct Outcome {
    /// Why one could not be dealt with.
    pub(super) obstacle: Option<String>,
    /// The record of one does not say what redundancy is set for it.
    pub(super) has_old_due: bool,
    pub(super) has_moved: bool,
    /// The data that has been copied, for whoever bounds a step.
    pub(super) copied_bytes: u64,
}

pub(super) struct Conformer {
    checkpointer: Arc<Checkpointer>,
    volumes: Arc<Volumes>,
    inheritance: Arc<Inheritance>,
    queue: Arc<SweepQueue>,
    mover: Arc<Mover>,
    replicas: Arc<Replicas>,
}

impl Conformer {
    pub(super) fn new(base: &Base, mover: Arc<Mover>, replicas: Arc<Replicas>) -> Self {
        let Base { checkpointer, volumes, inheritance, sweep_queue: queue, .. } = base.clone();
        Self { checkpointer, volumes, inheritance, queue, mover, replicas }
    }

    /// Deals with the next part of a file. It fails only if the pool has halted: whatever else is
    /// in the way ends the file, and is noted in `outcome`.
    pub(super) fn step(
        &self,
        cursor: &mut Cursor,
        snapshots: Snapshots,
        outcome: &mut Outcome,
    ) -> Result<Walk> {
        match self.conform(cursor, snapshots, outcome) {
            Ok(Some(block)) => {
                *cursor = Cursor { block, ..Cursor::at(cursor.file) };
                return Ok(Walk::Going);
            }
            Ok(None) | Err(Error::NoFile(_) | Error::NoVolume(_)) => {}
            // A new replica may take over from one that is too full for the move.
            Err(Error::NoSpace)
                if cursor.patience.lasts(&self.checkpointer) || self.replicas.is_pending() =>
            {
                return Ok(Walk::Waiting);
            }
            Err(error) => {
                self.checkpointer.check_running()?;
                outcome.obstacle.get_or_insert_with(|| error.to_string());
                outcome.has_old_due |= !self.has_right_due(cursor.file).unwrap_or(false);
            }
        }
        Ok(Walk::Ended)
    }

    fn has_right_due(&self, file: FileId) -> Result<bool> {
        let file = self.volumes.file(file)?;
        let due = file.state.read().record()?.protection.due;
        Ok(due == self.inheritance.of(&file)?.due)
    }

    /// Returns the block to go on from.
    fn conform(&self, cursor: &Cursor, snapshots: Snapshots, outcome: &mut Outcome) -> Result<Option<u64>> {
        let file = self.volumes.file(cursor.file)?;
        let has_data = |record: &Record| record.file_type == FileType::Data && record.data_blocks > 0;
        if !has_data(file.state.read().record()?) {
            return Ok(None);
        }
        let reason = if self.inheritance.of(&file)?.pin.is_some() {
            "pinned"
        } else {
            "redundancy or devices changed"
        };
        let goal = if self.queue.wants_rebalance() { Goal::Rebalance } else { Goal::Conform };
        let request = Move { goal, reason, depth: Depth::Remap, snapshots };
        let step = self.mover.relocate_or_make_room(&file, cursor.block..ALL_BLOCKS.end, request)?;
        outcome.has_moved |= step.copied_bytes + step.dropped_bytes > 0;
        outcome.copied_bytes += step.copied_bytes;
        Ok(step.next)
    }
}
