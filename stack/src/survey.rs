//! Where data is, and which of it is lost.

use std::path::PathBuf;

use loris_interface::FileId;
use loris_logical::Location;
use loris_naming::{Inode, Kind};
use serde::{Deserialize, Serialize};

use crate::walk::{Walk, unless_gone};
use crate::{Advance, Result, Stack, StackError, Watch};

/// Where the data of a file or a tree is.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TreeLocation {
    /// Its regular files, each counted once however many names it has.
    pub files: u64,
    /// The settings of its top, and the bytes of all its files. Only a single file has ranges.
    pub location: Location,
}

/// A file with data that no working device holds.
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
    /// The files and directories that could not even be examined.
    pub unreadable: u64,
}

impl Stack {
    /// Sums up where the data at and below `top` is.
    pub fn locate(&self, top: Inode, watch: Watch<'_>) -> Result<TreeLocation> {
        let kind = self.naming.attributes(top)?.kind;
        let mut total = self.locate_file(top.file())?;
        if kind == Kind::File {
            return Ok(TreeLocation { files: 1, location: total });
        }
        // What a directory itself takes is not file data.
        total.bytes.values_mut().for_each(|bytes| *bytes = 0);
        (total.lost_bytes, total.ranges) = (0, Vec::new());
        let mut advance = Advance::default();
        for found in Walk::new(&self.naming, top) {
            let found = found?;
            if found.kind == Kind::File
                && let Some(location) = unless_gone(self.locate_file(found.inode.file()))?
            {
                for (tier, bytes) in location.bytes {
                    *total.bytes.entry(tier).or_default() += bytes;
                }
                total.lost_bytes += location.lost_bytes;
                advance.files += 1;
                advance.done += found.allocated_bytes;
            }
            advance.tell(watch)?;
        }
        Ok(TreeLocation { files: advance.files, location: total })
    }

    /// Walks the whole pool for files with data on missing devices alone, and names up to `limit`
    /// of them. It reads no file data, and goes on past whatever it cannot read.
    pub fn lost_files(&self, limit: usize, watch: Watch<'_>) -> Result<LostFiles> {
        let (mut lost, mut advance) = (LostFiles::default(), Advance::default());
        let mut walk = Walk::new(&self.naming, Inode::ROOT);
        while let Some(found) = walk.next() {
            let located = found.and_then(|found| {
                let file = found.inode.file();
                let location =
                    if found.kind == Kind::File { unless_gone(self.locate_file(file))? } else { None };
                Ok::<_, StackError>(location.map(|location| (file, location.lost_bytes)))
            });
            match located {
                Ok(Some((file, lost_bytes))) => {
                    advance.files += 1;
                    lost.count += u64::from(lost_bytes > 0);
                    lost.lost_bytes += lost_bytes;
                    if lost_bytes > 0 && lost.files.len() < limit {
                        lost.files.push(LostFile { file, path: Some(walk.path()), lost_bytes });
                    }
                }
                Ok(None) => {}
                Err(_) => lost.unreadable += 1,
            }
            advance.tell(watch)?;
        }
        Ok(lost)
    }

    /// A path of `file` relative to the top of the pool, if it has a name and that can be read.
    pub fn path_of(&self, file: FileId) -> Option<PathBuf> {
        let path = self.naming.path_of(file.into()).ok()??;
        Some(path.strip_prefix("/").ok()?.to_owned())
    }

    pub(crate) fn locate_file(&self, file: FileId) -> Result<Location> {
        // A pool that has stopped cannot write back, and can still say where the rest is.
        if self.naming.check_writable(file.into()).is_ok() {
            self.cache.write_back(file)?;
        }
        Ok(self.pool.locate(file)?)
    }
}
