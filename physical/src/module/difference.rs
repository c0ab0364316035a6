//! Comparing the maps of one file in two volumes, without reading what they share.

use std::ops::Range;

use loris_interface::{Error, FileId, FileNumber, Result, VolumeId};

use super::Physical;
use super::changes::RUN_BLOCKS_MAX;
use super::forest::Start;
use crate::checksum::Checksum;
use crate::disk::Sight;
use crate::items::{Extent, FILE_BLOCKS_MAX, Key};
use crate::tree::{Child, View};

impl Physical {
    pub(super) fn find_difference(
        &self,
        file: FileId,
        other: VolumeId,
        from: u64,
    ) -> Result<Option<Range<u64>>> {
        let volumes = [file.volume, other];
        let compare = |[left, right]: [Start; 2], sight| {
            let view = |start: Start| match start.view(&self.nodes, sight) {
                Err(Error::NoVolume(_)) => {
                    Ok(View { nodes: &self.nodes, root: Child::Dirty(Default::default()), sight })
                }
                view => view,
            };
            difference(&[view(left)?, view(right)?], file, from)
        };
        let forest = self.forest.read();
        let starts = volumes.map(|volume| forest.start(Some(volume)));
        drop(forest);
        match compare(starts, Sight::Hopeful) {
            Err(Error::Damaged { .. } | Error::Io { .. }) => {
                let forest = self.forest.read();
                compare(volumes.map(|volume| forest.start(Some(volume))), Sight::Certain)
            }
            outcome => outcome,
        }
    }
}

fn difference([left, right]: &[View<'_>; 2], file: FileId, from: u64) -> Result<Option<Range<u64>>> {
    let (mut found, mut at) = (None, from);
    if at == 0 {
        found = (first_block(left, file)? != first_block(right, file)?).then_some(0..1);
        at = 1;
    }
    while at < FILE_BLOCKS_MAX {
        // Extents go by their last block, so the first that is not shared may start before `unshared`.
        let keys = Key::extent(file.number, at).onwards();
        let Some(unshared) = left.first_unshared(right, keys)? else { break };
        let extents = [next_extent(left, file.number, unshared)?, next_extent(right, file.number, unshared)?];
        let Some(end) = extents.iter().flatten().map(Extent::end).min() else { break };
        let start = extents.iter().flatten().fold(end, |start, extent| start.min(extent.start));
        for block in start.max(at)..end {
            let differs = checksum_at(&extents[0], block) != checksum_at(&extents[1], block);
            match &mut found {
                Some(run) if differs && run.end == block && block - run.start < RUN_BLOCKS_MAX => {
                    run.end += 1
                }
                Some(_) => return Ok(found),
                None => found = differs.then_some(block..block + 1),
            }
        }
        at = end;
    }
    Ok(found)
}

/// The fingerprint of the one block that may be inline.
fn first_block(view: &View<'_>, file: FileId) -> Result<Option<Checksum>> {
    let mut found = [None];
    match view.fingerprints(file, 0, &mut found) {
        Ok(()) | Err(Error::NoFile(_)) => Ok(found[0]),
        Err(error) => Err(error),
    }
}

fn next_extent(view: &View<'_>, file: FileNumber, from: Key) -> Result<Option<Extent<'static>>> {
    let keys = from..=Key::extent(file, FILE_BLOCKS_MAX - 1);
    Ok(view.first(keys, |key, value| Extent::decode(key, value).map(|extent| extent.owned()))?.flatten())
}

fn checksum_at(extent: &Option<Extent<'_>>, block: u64) -> Option<Checksum> {
    let extent = extent.as_ref()?;
    extent.checksums.get(block.checked_sub(extent.start)? as usize).copied()
}
