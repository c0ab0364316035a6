//! Changes to metadata that some replica has yet to get.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use loris_btree::Page;
use loris_interface::{Error, FileId, Result, VolumeId};

use super::ReplicaFiles;

#[derive(Default)]
pub(super) struct Batch {
    /// These go first. A file may have been made again since.
    pub(super) deleted: BTreeSet<FileId>,
    /// `None` for a page that has been freed, or could not be read back after a crash.
    pub(super) pages: BTreeMap<(FileId, u64), Option<Arc<Page>>>,
    /// How many of the deleted have pages again, as each new file does. Those take no room of their own.
    remade: usize,
}

impl Batch {
    pub(super) fn len(&self) -> u64 {
        (self.pages.len() + self.deleted.len() - self.remade) as u64
    }

    /// What it has made of a page, if it has changed it.
    pub(super) fn get(&self, file: FileId, block: u64) -> Option<Option<&Arc<Page>>> {
        self.pages
            .get(&(file, block))
            .map(Option::as_ref)
            .or_else(|| self.deleted.contains(&file).then_some(None))
    }

    pub(super) fn write(&mut self, file: FileId, block: u64, page: Option<Arc<Page>>) {
        self.remade += usize::from(self.deleted.contains(&file) && !self.has_pages(file));
        self.pages.insert((file, block), page);
    }

    fn has_pages(&self, file: FileId) -> bool {
        self.pages.range((file, 0)..=(file, u64::MAX)).next().is_some()
    }

    pub(super) fn delete(&mut self, file: FileId) {
        self.remade -= usize::from(self.deleted.contains(&file) && self.has_pages(file));
        self.pages.extract_if((file, 0)..=(file, u64::MAX), |_, _| true).for_each(drop);
        self.deleted.insert(file);
    }

    pub(super) fn forget_volume(&mut self, volume: VolumeId) {
        self.deleted.retain(|file| file.volume != volume);
        self.pages.retain(|(file, _), _| file.volume != volume);
        self.remade = self.deleted.iter().filter(|&&file| self.has_pages(file)).count();
    }

    /// Adds the changes that came after its own.
    pub(super) fn absorb(&mut self, newer: Self) {
        newer.deleted.into_iter().for_each(|file| self.delete(file));
        newer.pages.into_iter().for_each(|((file, block), page)| self.write(file, block, page));
    }

    /// Makes the changes to `replica`. One that is being filled does not have every volume yet.
    pub(super) fn apply(&self, replica: ReplicaFiles<'_>, filling: bool) -> Result<()> {
        self.deleted.iter().try_for_each(|&file| replica.delete(file))?;
        for (&(file, block), page) in &self.pages {
            match replica.write(file, block, page.as_deref()) {
                Err(Error::NoVolume(_)) if filling => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }
}
