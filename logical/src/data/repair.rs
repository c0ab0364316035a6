//! Rewriting bad blocks from good copies.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use loris_btree::PAGE_BYTES;
use loris_interface::{Error, FileId, Progress, Result};

use super::{Data, Edit};
use crate::index::ranges::{ALL_BLOCKS, Holding, Slots, Span};
use crate::index::record::{Copy, METADATA_SLOT, logical};
use crate::ledger::Depth;
use crate::volumes::OpenFile;

impl Edit<'_> {
    /// Makes one copy of one block readable, or stops naming it.
    fn repair_block(&mut self, copy: &Copy, block: u64, holding: Holding) -> Result<u64> {
        let stored = crate::placement::Stored {
            physical: crate::index::record::physical(self.file.id, copy.slot),
            layout: &copy.layout,
        };
        let mut page = [0; PAGE_BYTES];
        if copy.layout.parity > 0
            && let Ok(repaired) = self.io.repair_row(stored, block)
        {
            return Ok(repaired);
        }
        if self.io.read(stored, block, &mut page).is_ok() {
            return Ok(0);
        }
        let blocks = block..block + 1;
        let without = |slots: Slots| slots.minus(Slots::NONE.with(copy.slot));
        let rest = Holding::Copies { current: without(holding.current()), behind: without(holding.behind()) };
        if holding.behind().contains(copy.slot) {
            return self.assign(blocks, rest).map(|()| 0);
        }
        self.reader().read(&[Span { blocks: blocks.clone(), holding }], &mut page)?;
        if copy.layout.parity == 0 && self.write_copy(&copy.layout, block, &page).is_ok() {
            return Ok(1);
        }
        // Another copy has just been read, so this one can go, and be made anew in the background.
        if self.tolerance(rest.current()).is_some() {
            self.assign(blocks, rest)?;
            self.data.sweep_queue.enqueue(self.file.id);
        }
        Ok(0)
    }
}

impl Data {
    /// Blocks rewritten from a copy on another device since the mount.
    pub(crate) fn repaired_blocks(&self) -> u64 {
        self.repaired_blocks.load(Relaxed)
    }

    /// Mends one page of metadata that a read has found damaged, if there is one.
    pub(crate) fn repair_suspect(&self) -> Progress {
        let Some((stored, block)) = self.metadata.take_suspect() else { return Progress::Idle };
        if let Err(error) = self.repair_page(stored, block) {
            tracing::warn!(%error, "could not repair a page of metadata");
        }
        Progress::Worked
    }

    /// Rewrites a page of metadata on the replicas where it is bad.
    pub(crate) fn repair_page(&self, stored: FileId, block: u64) -> Result<()> {
        let repaired = self.metadata.repair(&self.checkpointer.enter()?, stored, block)?;
        self.repaired_blocks.fetch_add(repaired, Relaxed);
        Ok(())
    }

    /// Reads every copy of `blocks` on the devices in service, and mends those that are bad.
    /// Fails, after mending what it can, if some block has no good copy.
    pub(crate) fn repair(&self, file: &OpenFile, blocks: Range<u64>) -> Result<()> {
        let guard = self.checkpointer.enter()?;
        let _room = self.ledger.reserve_for_move(Depth::Rewrite, 0)?;
        self.edit(&guard, file, &mut file.state.write(), |edit| {
            let mut outcome = Ok(());
            // A copy with a device out of service is never written.
            let whole = edit.record.copies.iter().filter(|copy| copy.layout.absent(&edit.io.members) == 0);
            for copy in whole.cloned().collect::<Vec<_>>() {
                for block in blocks.clone() {
                    let holding =
                        edit.spans(block..block + 1)?.first().map_or(Holding::Hole, |span| span.holding);
                    match holding
                        .named()
                        .contains(copy.slot)
                        .then(|| edit.repair_block(&copy, block, holding))
                    {
                        Some(Ok(repaired)) => {
                            self.repaired_blocks.fetch_add(repaired, Relaxed);
                        }
                        Some(Err(error @ Error::Lost { .. })) => outcome = Err(error),
                        Some(Err(error)) => return Err(error),
                        None => {}
                    }
                }
            }
            outcome
        })
    }

    /// Mends a bad block of a physical file from the other devices.
    pub(crate) fn mend(&self, stored: FileId, block: u64) -> Result<()> {
        let (id, slot) = logical(stored);
        if slot == METADATA_SLOT || id.number.0 == 0 {
            return self.repair_page(stored, block);
        }
        let file = self.volumes.file(id)?;
        let layout = file.state.read().record()?.copy(slot).map(|copy| copy.layout.clone());
        // A block of a parity copy may be parity, which stands for the same block of each unit in its row.
        let Some(layout) = layout.filter(|layout| layout.parity > 0) else {
            return self.repair(&file, block..block + 1);
        };
        let (unit, row) = (u64::from(layout.unit_blocks), block / layout.row_blocks());
        let mut blocks =
            (0..layout.data_columns()).map(|column| layout.column_start(row, column) + block % unit);
        blocks.try_for_each(|block| {
            self.repair(&file, block.min(ALL_BLOCKS.end - 1)..(block + 1).min(ALL_BLOCKS.end))
        })
    }
}
