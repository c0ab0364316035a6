//! Naming the files that have lost data, or have too little redundancy.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::PathBuf;

use loris_interface::{FileId, FileNumber};
use loris_logical::Shortfall;
use loris_naming::Inode;
use serde::{Deserialize, Serialize};

use crate::walk::{Walk, unless_gone};
use crate::{Advance, Result, Stack, Watch};

/// A file with data that cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LostFile {
    /// The file.
    pub file: FileId,
    /// One of its paths, relative to the top of the pool.
    pub path: Option<PathBuf>,
    /// How much of it is lost.
    pub lost_bytes: u64,
}

/// What [`Stack::lost_files`] found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LostFiles {
    /// The first of the files, up to the limit asked for.
    pub files: Vec<LostFile>,
    /// How many there are in all.
    pub count: u64,
    /// How much of them all is lost.
    pub lost_bytes: u64,
    /// The files, and parts of indexes, that could not even be examined.
    pub unreadable: u64,
}

/// A file that has lost data, or has too little redundancy.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AffectedFile {
    /// The file.
    pub file: FileId,
    /// One of its paths, relative to the top of the pool.
    pub path: Option<PathBuf>,
    /// What it lacks.
    pub shortfall: Shortfall,
}

/// The id after `file`.
fn after(file: FileId) -> FileId {
    FileId::new(file.volume, FileNumber(file.number.0 + 1))
}

impl Stack {
    /// Counts the files with data that cannot be read, and names up to `limit` of them. It reads no
    /// file data, and only the indexes of volumes that have such files.
    pub fn lost_files(&self, limit: usize, watch: Watch<'_>) -> Result<LostFiles> {
        let (mut lost, mut first) = (LostFiles::default(), Vec::new());
        lost.unreadable = self.visit_shortfalls(FileId::default(), true, watch, &mut |file, shortfall| {
            if shortfall.lost_bytes > 0 {
                (lost.count, lost.lost_bytes) =
                    (lost.count + 1, lost.lost_bytes.saturating_add(shortfall.lost_bytes));
                first.extend((first.len() < limit).then_some((file, shortfall)));
            }
            ControlFlow::Continue(())
        })?;
        let named = self.name_all(first, watch)?.into_iter();
        lost.files = named
            .map(|it| LostFile { file: it.file, path: it.path, lost_bytes: it.shortfall.lost_bytes })
            .collect();
        Ok(lost)
    }

    /// Up to `limit` files that have lost data or have too little redundancy, in order of id. To get
    /// the next ones, pass the last as `after`.
    pub fn affected_files(
        &self,
        after: Option<FileId>,
        limit: usize,
        watch: Watch<'_>,
    ) -> Result<Vec<AffectedFile>> {
        let mut found = Vec::new();
        self.visit_shortfalls(
            after.map_or_else(FileId::default, self::after),
            false,
            watch,
            &mut |file, shortfall| {
                found.extend((found.len() < limit).then_some((file, shortfall)));
                if found.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            },
        )?;
        self.name_all(found, watch)
    }

    /// Returns how many files could not be examined.
    fn visit_shortfalls(
        &self,
        mut start: FileId,
        only_lost: bool,
        watch: Watch<'_>,
        visit: &mut dyn FnMut(FileId, Shortfall) -> ControlFlow<()>,
    ) -> Result<u64> {
        let (mut advance, mut unreadable) = (Advance::default(), 0);
        while let Some((file, shortfall)) = self.pool.next_shortfall(start, only_lost) {
            match unless_gone(shortfall) {
                Ok(Some(shortfall))
                    if shortfall != Shortfall::default() && visit(file, shortfall).is_break() =>
                {
                    break;
                }
                Ok(_) => {}
                Err(_) => unreadable += 1,
            }
            (start, advance.files) = (after(file), advance.files + 1);
            advance.tell(watch)?;
        }
        Ok(unreadable)
    }

    /// A file knows the name that it was last given. If that was a link which is gone, it takes a walk to find another.
    fn name_all(&self, files: Vec<(FileId, Shortfall)>, watch: Watch<'_>) -> Result<Vec<AffectedFile>> {
        let name = |(file, shortfall)| AffectedFile { file, path: self.path_of(file), shortfall };
        let mut files: Vec<_> = files.into_iter().map(name).collect();
        let is_linked = |file: FileId| self.naming.attributes(file.into()).is_ok_and(|found| found.links > 0);
        let nameless = files.iter_mut().filter(|it| it.path.is_none() && is_linked(it.file));
        let mut nameless: BTreeMap<_, _> = nameless.map(|it| (it.file, &mut it.path)).collect();
        let mut walk = Walk::new(&self.naming, Inode::ROOT);
        while !nameless.is_empty()
            && let Some(found) = walk.next()
        {
            if let Some(path) = found.ok().and_then(|found| nameless.remove(&found.inode.file())) {
                *path = Some(walk.path());
            }
            Advance::default().tell(watch)?;
        }
        Ok(files)
    }
}
