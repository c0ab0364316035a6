//! Auditing blocks that lie anywhere, with one request for those that lie together.

use loris_interface::Result;

use super::{Disk, Flaw, Places, Remedy, Sight};
use crate::BLOCK;
use crate::checksum::Checksum;

impl Disk {
    /// Reads every copy of `blocks`, once even if it is named twice, and returns how many bytes that
    /// was. `each` gets the index of every one, its bytes, and its flaw if one is left.
    pub(crate) fn audit_scattered(
        &self,
        what: &'static str,
        blocks: &[(Places, Checksum)],
        mode: (Sight, Remedy),
        mut each: impl FnMut(usize, &[u8], Option<&Flaw>),
    ) -> Result<u64> {
        let mut order: Vec<usize> = (0..blocks.len()).collect();
        order.sort_by_key(|&index| blocks[index].0.first);
        let (mut buffer, mut bytes) = (Vec::new(), 0);
        let lie_together = |&left: &usize, &right: &usize| {
            blocks[left].0.skip(1) == blocks[right].0 || blocks[left] == blocks[right]
        };
        for run in order.chunk_by(lie_together) {
            let places = blocks[run[0]].0;
            let distinct = run.chunk_by(|&left, &right| blocks[left] == blocks[right]);
            let checksums: Vec<Checksum> = distinct.map(|same| blocks[same[0]].1).collect();
            buffer.resize(checksums.len() * BLOCK, 0);
            let flaws = self.audit(what, places, &checksums, &mut buffer, mode)?;
            for &index in run {
                let position = (blocks[index].0.first - places.first) as usize;
                each(
                    index,
                    &buffer[position * BLOCK..][..BLOCK],
                    flaws.iter().find(|flaw| flaw.index == position),
                );
            }
            bytes += (buffer.len() * places.each().count()) as u64;
        }
        Ok(bytes)
    }
}
