//! Getting back the blocks of a file that a snapshot or a clone still has.
//!
//! Volumes that share blocks may each have their own map of them, and lose it alone.

use std::ops::Range;

use loris_interface::{BLOCK_BYTES, FileId, FileType, Files, Result};

use super::Repair;

/// The relatives that are asked. Most share the same bad block, which is slow to read.
const RELATIVES_MAX: usize = 4;
const CHUNK_BYTES: u64 = 1 << 20;

impl Repair {
    /// Makes `file` share what it cannot read with a relative that has the same contents and can.
    /// Returns whether it did. The file's volume takes changes.
    pub(super) fn borrow_from_relatives(&self, file: FileId) -> Result<bool> {
        let (pool, volumes) = (&*self.pool, &self.pool.base.volumes);
        let contents = |file: FileId| {
            let record = volumes.get(file.volume).ok()?.index.record(file.number).ok()??;
            (record.file_type == FileType::Data).then_some((record.stamp, record.size))
        };
        let Some(own @ (_, size)) = contents(file) else { return Ok(false) };
        let relatives = volumes.relatives(&*volumes.get(file.volume)?, file.number).into_iter().rev();
        let alike = relatives.map(|volume| FileId::new(volume.id, file.number));
        let alike: Vec<_> = alike.filter(|&other| contents(other) == Some(own)).take(RELATIVES_MAX).collect();
        // What is on a missing device is missing for all of them.
        let (record, members) =
            (volumes.get(file.volume)?.index.record(file.number)?, pool.base.roster.members());
        let mut copies = record.iter().flat_map(|record| &record.copies);
        if alike.is_empty() || copies.any(|copy| copy.layout.absent(&members) > copy.layout.parity.into()) {
            return Ok(false);
        }
        let mut buffer = vec![0; CHUNK_BYTES.min(size) as usize];
        let mut reads = |file, bytes: &Range<u64>| {
            pool.read(file, bytes.start, &mut buffer[..(bytes.end - bytes.start) as usize]).is_ok()
        };
        let parts = |bytes: Range<u64>, length: u64| {
            bytes.clone().step_by(length as usize).map(move |start| start..bytes.end.min(start + length))
        };
        let (mut rest, mut borrowed) = (0..size, false);
        while let Some(run) = pool.next_data(file, rest.clone())? {
            rest.start = run.end;
            for chunk in parts(run, CHUNK_BYTES) {
                if reads(file, &chunk) {
                    continue;
                }
                for block in parts(chunk, BLOCK_BYTES) {
                    if !reads(file, &block)
                        && let Some(&other) = alike.iter().find(|&&other| reads(other, &block))
                    {
                        // If there is no room for it, the block is given up, and listed like any other.
                        borrowed |= pool.clone_range(other, block.clone(), file, block.start).is_ok();
                    }
                }
            }
        }
        pool.base.checkpointer.check_running().map(|()| borrowed)
    }
}
