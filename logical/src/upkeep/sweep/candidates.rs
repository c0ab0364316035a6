//! The files in which a snapshot may differ from a draft of it.

use std::collections::BTreeSet;

use loris_interface::{FileNumber, Result};

use crate::index::differing_numbers;
use crate::metadata::Metadata;
use crate::upkeep::FILES_PER_STEP;
use crate::volumes::Volume;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    /// Every file of either volume, from this one on.
    File(FileNumber),
    /// The files with an entry that differs, from this page of the indexes on. Some come twice.
    Page(u64),
    End,
}

pub(super) struct Candidates {
    next: Next,
    batch: BTreeSet<FileNumber>,
}

impl Candidates {
    pub(super) fn all() -> Self {
        Self { next: Next::File(FileNumber::FIRST), batch: BTreeSet::new() }
    }

    /// This costs what differs. Neither volume may change meanwhile.
    pub(super) fn differing() -> Self {
        Self { next: Next::Page(0), batch: BTreeSet::new() }
    }

    pub(super) fn is_over(&self) -> bool {
        self.next == Next::End && self.batch.is_empty()
    }

    /// The next one, or `None` if a short search has found none.
    pub(super) fn take(&mut self, metadata: &Metadata, volumes: [&Volume; 2]) -> Result<Option<FileNumber>> {
        match self.next {
            _ if !self.batch.is_empty() => {}
            Next::End => {}
            Next::File(from) => {
                for volume in volumes {
                    self.batch.extend(volume.index.numbers(from, FILES_PER_STEP)?);
                }
                // Beyond that many, one of the two may have files that have not been listed.
                let last = self.batch.iter().take(FILES_PER_STEP).next_back().copied();
                self.batch.retain(|&number| Some(number) <= last);
                self.next = last.map_or(Next::End, |last| Next::File(FileNumber(last.0 + 1)));
            }
            Next::Page(from) => {
                let page = metadata.next_difference(volumes[0].index.file, volumes[1].id, from)?;
                self.next = page.map_or(Next::End, |page| Next::Page(page + 1));
                if let Some(page) = page {
                    let [ours, theirs] = volumes.map(|volume| metadata.find(volume.index.file, page));
                    self.batch = differing_numbers([ours?.as_deref(), theirs?.as_deref()])?;
                }
            }
        }
        Ok(self.batch.pop_first())
    }
}
