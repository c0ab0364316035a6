//! Where data is.

use std::path::PathBuf;

use loris_interface::FileId;
use loris_logical::Location;
use loris_naming::{Inode, Kind};
use serde::{Deserialize, Serialize};

use crate::walk::{Walk, unless_gone};
use crate::{Advance, Result, Stack, Watch};

/// Where the data of a file or a tree is.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TreeLocation {
    /// Its regular files, each counted once however many names it has.
    pub files: u64,
    /// The settings of its top, and the bytes of all its files. Only a single file has ranges.
    pub location: Location,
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
        (total.lost_bytes, total.under_protected_bytes, total.ranges) = (0, 0, Vec::new());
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
                total.under_protected_bytes += location.under_protected_bytes;
                advance.files += 1;
                advance.done += found.allocated_bytes;
            }
            advance.tell(watch)?;
        }
        Ok(TreeLocation { files: advance.files, location: total })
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
