//! Rewriting the bad blocks of one file from good copies, and marking those that have none.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use loris_btree::PAGE_BYTES;
use loris_interface::{BLOCK_BYTES, Error, Result};

use super::{Data, Edit};
use crate::index::ranges::{Holding, Span, byte_count};
use crate::index::record::{Copy, physical};
use crate::ledger::Depth;
use crate::placement::Stored;
use crate::volumes::OpenFile;

impl Edit<'_> {
    fn holding_at(&self, block: u64) -> Result<Holding> {
        Ok(self.spans(block..block + 1)?.first().map_or(Holding::Hole, |span| span.holding))
    }

    /// Makes one copy of one block readable, or stops naming it. Returns how many blocks it rewrote.
    fn repair_block(&mut self, copy: &Copy, block: u64, holding: Holding) -> Result<u64> {
        let stored = Stored { physical: physical(self.file.id, copy.slot), layout: &copy.layout };
        let (mut page, blocks) = ([0; PAGE_BYTES], block..block + 1);
        if copy.layout.parity > 0
            && let Ok(repaired) = self.io.repair_row(stored, block)
        {
            return Ok(repaired);
        }
        if self.io.read(stored, block, &mut page).is_ok() {
            return Ok(0);
        }
        let rest = holding.map(|slots| slots.without(copy.slot));
        if holding.behind().contains(copy.slot) {
            return self.assign(blocks, rest).map(|()| 0);
        }
        if self.reader().read_any(holding, block, &mut page).is_err() {
            return Ok(0);
        }
        if let Some((member, _)) =
            copy.layout.pieces(blocks.clone()).next().filter(|_| copy.layout.parity == 0)
        {
            // A new block would serve this file alone, so one that is shared is left to the sweep.
            let is_alone =
                || self.data.volumes.sharers(self.file, &blocks, |_| true).is_ok_and(|all| all.is_empty());
            if self.io.online(member)?.heal(stored.physical, block * BLOCK_BYTES, &page)?
                || (is_alone() && self.write_copy(&copy.layout, block, &page).is_ok())
            {
                return Ok(1);
            }
        }
        // Another copy has just been read, so this one can go, and be made anew in the background.
        if self.tolerance(rest.current()).is_some() {
            self.assign(blocks, rest)?;
            self.data.sweep_queue.enqueue(self.file.id);
        }
        Ok(0)
    }

    /// Whether every copy of `span` can be read as it stands. Parity is not looked at.
    fn is_sound(&self, span: &Span) -> bool {
        let (reader, mut bytes) = (self.reader(), vec![0; byte_count(&span.blocks) as usize]);
        self.record.copies(span.holding.named()).all(|copy| {
            copy.layout.parity == 0
                && self.io.read_plain(reader.stored(copy), span.blocks.start, &mut bytes).is_ok()
        })
    }

    /// A device that reads nothing at all has failed, and its blocks are not to blame.
    fn give_up_on_dead(&self, holding: Holding) {
        let ids = self.record.layouts(holding.named()).flat_map(|layout| &layout.members);
        for member in ids.filter_map(|&id| self.io.members.by_id(id)) {
            if member.online().is_some_and(|module| !module.is_answering()) {
                let _ = member.must_follow(Err(Error::Invalid("no part of it can be read")));
                self.data.checkpointer.notice_failures();
            }
        }
    }

    /// Reads every copy of `blocks` on the devices in service, and mends those that are bad. Blocks
    /// without a good copy are marked, and those that read again are unmarked. Returns the first
    /// block that cannot be read although its devices are there.
    pub(crate) fn repair(&mut self, blocks: Range<u64>) -> Result<Option<u64>> {
        let (file, mut first_bad) = (self.file, None);
        for span in file.index().walk(file.id.number, blocks) {
            let span = span?;
            if !span.holding.is_file_data() || (!span.holding.is_unreadable() && self.is_sound(&span)) {
                continue;
            }
            self.give_up_on_dead(span.holding);
            for block in span.blocks {
                // A copy with a device out of service is never written.
                let whole = self.record.copies(span.holding.named());
                let whole = whole.filter(|copy| copy.layout.absent(&self.io.members) == 0);
                for copy in whole.cloned().collect::<Vec<_>>() {
                    let repaired = self.repair_block(&copy, block, self.holding_at(block)?)?;
                    self.data.repaired_blocks.fetch_add(repaired, Relaxed);
                }
                let (holding, reader) = (self.holding_at(block)?, self.reader());
                let is_bad = reader.read_any(holding, block, &mut [0; PAGE_BYTES]).is_err();
                let is_marked = is_bad && (holding.is_unreadable() || reader.should_be_readable(holding));
                first_bad = first_bad.or(is_marked.then_some(block));
                if is_marked != holding.is_unreadable() {
                    self.assign(block..block + 1, holding.marked(is_marked))?;
                }
            }
        }
        Ok(first_bad)
    }
}

impl Data {
    /// Blocks rewritten from a copy on another device since the mount.
    pub(crate) fn repaired_blocks(&self) -> u64 {
        self.repaired_blocks.load(Relaxed)
    }

    /// [`Edit::repair`], which fails with `Lost` if some block has no good copy.
    pub(crate) fn repair(&self, file: &OpenFile, blocks: Range<u64>) -> Result<()> {
        let guard = self.checkpointer.enter()?;
        let _room = self.ledger.reserve_for_move(Depth::of_upkeep(&file.volume), 0)?;
        match self.edit(&guard, file, &mut file.state.write(), |edit| edit.repair(blocks))? {
            Some(block) => Err(Error::Lost { file: file.id, offset: block * BLOCK_BYTES }),
            None => Ok(()),
        }
    }

    /// The same. Where its ranges cannot be marked, a file that cannot be read is listed instead.
    pub(super) fn repair_or_list(&self, file: &OpenFile, blocks: Range<u64>) -> Result<()> {
        let outcome = self.repair(file, blocks.clone());
        if let Err(Error::NoSpace | Error::ReadOnly { .. }) = outcome {
            let (state, io) = (file.state.read(), self.io());
            let reader = super::Reader { data: self, io: &io, file: file.id, record: state.record()? };
            for span in super::read::all_spans(file, blocks)? {
                let mut bytes = vec![0; byte_count(&span.blocks) as usize];
                if reader.should_be_readable(span.holding) {
                    let read = reader.read_any(span.holding, span.blocks.start, &mut bytes);
                    read.inspect_err(|_| self.catalog.note_damage(file.id))?;
                }
            }
        }
        outcome
    }
}
