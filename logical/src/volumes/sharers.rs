//! Finding the files that may share blocks with one.

use std::collections::BTreeSet;
use std::ops::Range;

use loris_interface::{FileId, Result};

use super::{DRAFT_ID, OpenFile, Volume, Volumes};
use crate::checkpoint::Changing;
use crate::index::origins::Origin;
use crate::index::ranges::{overlap, shifted};

/// A file that may share blocks with another. Only comparing them tells whether it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Sharer {
    pub(crate) file: FileId,
    /// What to add to the number of a block in the other, to get that in this one.
    pub(crate) shift: i64,
}

impl OpenFile {
    /// The id that it has in common with itself in snapshots and clones of its volume.
    fn family_id(&self) -> FileId {
        FileId::new(self.volume.with(|record| record.family), self.id.number)
    }

    /// Those of its origins that concern `blocks`.
    fn origins_of(&self, blocks: &Range<u64>) -> Result<Vec<Origin>> {
        if !self.volume.with(|record| record.facts.has_clones) {
            return Ok(Vec::new());
        }
        let mut origins = self.index().origins(self.id.number)?;
        origins.retain_mut(|origin| {
            origin.blocks = overlap(&origin.blocks, blocks);
            !origin.blocks.is_empty()
        });
        Ok(origins)
    }
}

impl Volume {
    fn may_have_clones_of(&self, origin: FileId) -> bool {
        let is_fixed = self.id != DRAFT_ID && self.with(|record| record.snapshot);
        !is_fixed || self.origins.get_or_init(|| self.index.origin_filter()).may_have(origin)
    }
}

impl Volumes {
    /// The files that may share `blocks` of `file`, in the volumes that `counts`: its other versions
    /// in snapshots and clones, the files that it was cloned from, and all their clones.
    pub(crate) fn sharers(
        &self,
        file: &OpenFile,
        blocks: &Range<u64>,
        counts: impl Fn(&Volume) -> bool,
    ) -> Result<BTreeSet<Sharer>> {
        let mut origins = file.origins_of(blocks)?;
        origins.push(Origin { file: file.family_id(), shift: 0, blocks: blocks.clone() });
        let mut sharers = BTreeSet::new();
        for volume in self.all().into_iter().chain(self.get(DRAFT_ID)).filter(|volume| counts(volume)) {
            let (family, last_file, has_clones) =
                volume.with(|record| (record.family, record.last_file, record.facts.has_clones));
            let mut add =
                |number, shift| sharers.insert(Sharer { file: FileId::new(volume.id, number), shift });
            for ours in &origins {
                if ours.file.volume == family && ours.file.number.0 <= last_file {
                    add(ours.file.number, ours.shift);
                }
                let clones = if has_clones && volume.may_have_clones_of(ours.file) {
                    volume.index.clones_of(ours.file)?
                } else {
                    Vec::new()
                };
                for (number, theirs) in clones {
                    let shift = ours.shift - theirs.shift;
                    if !overlap(&shifted(&ours.blocks, shift), &theirs.blocks).is_empty() {
                        add(number, shift);
                    }
                }
            }
        }
        sharers.retain(|sharer| sharer.file != file.id);
        Ok(sharers)
    }

    /// Notes that `target` has come to share `blocks` of `source`, from its block `first`.
    pub(crate) fn note_clone(
        &self,
        guard: &Changing<'_>,
        source: &OpenFile,
        blocks: &Range<u64>,
        target: &OpenFile,
        first: u64,
    ) -> Result<()> {
        let mut origins = source.origins_of(blocks)?;
        if origins.iter().all(|origin| origin.blocks != *blocks) {
            origins.push(Origin { file: source.family_id(), shift: 0, blocks: blocks.clone() });
        }
        self.amend_facts(&target.volume, |facts| facts.has_clones = true);
        let ahead = first as i64 - blocks.start as i64;
        for Origin { file, shift, blocks } in origins {
            let origin = Origin { file, shift: shift - ahead, blocks: shifted(&blocks, ahead) };
            self.checkpointer.or_halt(target.index().add_origin(guard, target.id.number, &origin))?;
        }
        Ok(())
    }

    /// For a file that has no data any more.
    pub(crate) fn forget_origins(&self, guard: &Changing<'_>, file: &OpenFile) -> Result<()> {
        if file.volume.with(|record| record.facts.has_clones) {
            self.checkpointer.or_halt(file.index().forget_origins(guard, file.id.number))?;
        }
        Ok(())
    }
}
