//! Keeping a moved range shared with the snapshots and clones that have it too.

use std::time::Duration;

use loris_interface::{BLOCK_BYTES, Error, FileId, Result};

use super::Mover;
use super::task::Task;
use crate::data::Edit;
use crate::index::ranges::Holding;
use crate::index::record::Record;
use crate::placement::Plan;

/// How many changed versions of a file, in its snapshots, are compared with what is moved.
const COMPARISONS_MAX: usize = 8;

impl Mover {
    /// Repeats `task` in the snapshots and clones that have the same bytes there, sharing the new blocks.
    pub(super) fn take_relatives_along(
        &self,
        moved: &Edit<'_>,
        task: &Task,
        bytes: &[u8],
        before: &Record,
        reason: &str,
    ) -> Result<()> {
        let blocks = &task.span.blocks;
        let settings = self.inheritance.of(moved.file)?;
        let layouts = |record: &Record, holding: Holding| {
            record.copies(holding.current()).map(|copy| copy.layout.clone()).collect::<Plan>()
        };
        let source = layouts(before, task.span.holding);
        let mut compared = vec![(moved.record.stamp, true)];
        for volume in self.volumes.relatives(&moved.file.volume, moved.file.id.number) {
            let Ok(file) = self.volumes.file(FileId::new(volume.id, moved.file.id.number)) else { continue };
            // Out of the lock order, so it must not wait for long.
            let Some(mut state) =
                file.state.try_write_for(Duration::from_millis(100)).filter(|state| state.record.is_some())
            else {
                continue;
            };
            let theirs = self.inheritance.of(&file)?;
            if theirs.redundancy != settings.redundancy
                || theirs.pin.is_some_and(|pin| settings.pin != Some(pin))
            {
                continue;
            }
            self.data
                .edit(moved.guard, &file, &mut state, |edit| {
                    let [span] = &edit.spans(blocks.clone())?[..] else { return Ok(()) };
                    if span.blocks != *blocks
                        || !layouts(&edit.record, span.holding).iter().any(|layout| source.contains(layout))
                    {
                        return Ok(());
                    }
                    let stamp = edit.record.stamp;
                    if !bytes.is_empty()
                        && compared.len() <= COMPARISONS_MAX
                        && compared.iter().all(|known| known.0 != stamp)
                    {
                        let mut other = vec![0; bytes.len()];
                        compared.push((stamp, edit.read(blocks.start, &mut other).is_ok() && other == bytes));
                    }
                    let task = Task { span: span.clone(), ..task.clone() };
                    if !compared.contains(&(stamp, true)) {
                        return Ok(());
                    }
                    let to_the_end = edit.record.size.max(moved.record.size) <= blocks.end * BLOCK_BYTES;
                    edit.carry_out(&task, reason, |edit, layout| {
                        let ours = moved
                            .slot_of(layout)
                            .and_then(|slot| moved.record.copy(slot))
                            .ok_or(Error::NoSpace)?;
                        match edit.share_copy(
                            moved.reader().stored(ours),
                            blocks,
                            blocks.start,
                            to_the_end,
                        )? {
                            Some(slot) => Ok(slot),
                            // It stays where it is, and keeps sharing with the other relatives.
                            None => Err(Error::Invalid("part of a row cannot be shared")),
                        }
                    })
                })
                .or_else(|_| self.checkpointer.check_running())?;
        }
        Ok(())
    }
}
