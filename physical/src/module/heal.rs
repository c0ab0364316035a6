//! Rewriting a bad block with bytes that come from another device.

use loris_interface::{BLOCK_BYTES, FileId, Result};

use super::Physical;
use crate::BLOCK;
use crate::checksum::checksum;
use crate::disk::Sight;

impl Physical {
    pub(super) fn heal_block(&self, file: FileId, offset: u64, data: &[u8]) -> Result<bool> {
        if data.len() != BLOCK || !offset.is_multiple_of(BLOCK_BYTES) {
            return Ok(false);
        }
        // The lock keeps the block in use. Nothing but its own bytes is written, so no checkpoint is harmed.
        let (forest, block) = (self.forest.read(), offset / BLOCK_BYTES);
        let view = forest.start(Some(file.volume)).view(&self.nodes, Sight::Certain);
        let runs = view.and_then(|view| view.runs(file.number, &view.inode(file)?, block..block + 1));
        let Ok([run]) = runs.as_deref() else { return Ok(false) };
        if run.flags != 0 || run.checksums[..] != [checksum(data)] {
            return Ok(false);
        }
        let mut written = [0; BLOCK];
        let is_healed = run.places.each().all(|place| {
            self.disk.write_in_place(place, data).is_ok()
                && self.disk.read(place, &mut written).is_ok()
                && written == data
        });
        drop(forest);
        self.disk.flush().map(|()| is_healed)
    }
}
