//! What the map of a file tells about its blocks: their checksums, and how old they are.

use std::ops::{ControlFlow, Range};

use loris_interface::{FileId, Generation, Result};

use crate::checksum::{Checksum, fingerprint};
use crate::tree::View;

/// A run that has reached this length, 256 MiB, is cut short.
pub(super) const RUN_BLOCKS_MAX: u64 = 1 << 16;

impl View<'_> {
    pub(super) fn fingerprints(&self, file: FileId, first: u64, out: &mut [Option<Checksum>]) -> Result<()> {
        let inode = self.inode_or_assumed(file)?;
        let blocks = first..first.saturating_add(out.len() as u64);
        out.fill(None);
        if let Some(inline) = inode.inline.as_ref().filter(|_| blocks.contains(&0)) {
            out[0] = Some(fingerprint(inline));
        }
        let lost = self.extents(file.number, &inode, blocks, |extent| {
            let places = out[(extent.start - first) as usize..].iter_mut();
            places.zip(extent.checksums.iter()).for_each(|(place, checksum)| *place = Some(*checksum));
            ControlFlow::Continue(())
        })?;
        lost.map_or(Ok(()), |lost| Err(lost.error))
    }

    pub(super) fn next_changed(
        &self,
        file: FileId,
        blocks: Range<u64>,
        since: Generation,
    ) -> Result<Option<Range<u64>>> {
        let inode = self.inode_or_assumed(file)?;
        let mut found =
            (blocks.contains(&0) && inode.inline.is_some() && inode.unstamped_in > since).then_some(0..1);
        let lost = self.extents(file.number, &inode, blocks, |extent| {
            let is_changed = extent.stamp.unwrap_or(inode.unstamped_in) > since;
            match &mut found {
                Some(run)
                    if is_changed && run.end == extent.start && run.end - run.start < RUN_BLOCKS_MAX =>
                {
                    run.end = extent.end();
                }
                Some(_) => return ControlFlow::Break(()),
                None => found = is_changed.then(|| extent.start..extent.end()),
            }
            ControlFlow::Continue(())
        })?;
        lost.filter(|_| found.is_none()).map_or(Ok(found), |lost| Err(lost.error))
    }
}
