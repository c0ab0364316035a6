//! From names to files, and back.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::directory::Link;
use crate::record::Record;
use crate::{Attributes, Entry, Inode, Kind, Naming, NamingError, Result, TARGET_BYTES_MAX};

/// As in Linux.
const SYMLINKS_FOLLOWED_MAX: usize = 40;

impl Naming {
    /// The file called `name` in `parent`. The name may be `.` or `..`.
    pub fn lookup(&self, parent: Inode, name: &[u8]) -> Result<Attributes> {
        let _lock = self.locks.shared(parent);
        let directory = self.directory(parent)?;
        let inode = match name {
            b"." => parent,
            b".." => self.parent(parent)?,
            _ => self.visible(directory.find(self.hash_key.name(name)?)?.ok_or(NamingError::NotFound)?),
        };
        self.attributes(inode).map_err(NamingError::behind_entry)
    }

    /// Made-up attributes for an entry whose file has lost its own. The kernel removes only names that
    /// it could look up. They must never be the answer to a `stat`.
    #[cfg(feature = "fuse")]
    pub(crate) fn stand_in(&self, parent: Inode, name: &[u8]) -> Result<Attributes> {
        use loris_interface::{BLOCK_BYTES, FileStat, Timestamp};

        let _lock = self.locks.shared(parent);
        let link = self.directory(parent)?.find(self.hash_key.name(name)?)?.ok_or(NamingError::NotFound)?;
        let record = Record::new(link.kind, 0, &crate::Caller::ROOT, Timestamp::default());
        // With a size, a read has to come here, and fails.
        let stat =
            FileStat { file_type: link.kind.file_type(), size: BLOCK_BYTES, allocated_bytes: BLOCK_BYTES };
        Ok(record.attributes(self.visible(link), stat))
    }

    /// The file at `path`, from the root. Symbolic links are followed, except as the last part.
    pub fn resolve(&self, path: impl AsRef<Path>) -> Result<Inode> {
        let parts = |path: &[u8]| -> Vec<Vec<u8>> {
            path.rsplit(|&byte| byte == b'/').filter(|part| !part.is_empty()).map(Vec::from).collect()
        };
        let mut ahead = parts(path.as_ref().as_os_str().as_bytes());
        let (mut inode, mut followed) = (Inode::ROOT, 0);
        while let Some(name) = ahead.pop() {
            let found = self.lookup(inode, &name)?;
            if found.kind != Kind::Symlink || ahead.is_empty() {
                inode = found.inode;
                continue;
            }
            followed += 1;
            if followed > SYMLINKS_FOLLOWED_MAX {
                return Err(NamingError::SymlinkLoop);
            }
            let target = self.read_link(found.inode)?;
            if target.starts_with(b"/") {
                inode = Inode::ROOT;
            }
            ahead.extend(parts(&target));
        }
        Ok(inode)
    }

    /// A path of the file, from the root and starting with `/`. `None` if it has no name, or if it
    /// was last known by a hard link that is gone.
    pub fn path_of(&self, inode: Inode) -> Result<Option<PathBuf>> {
        let record = self.record(inode)?;
        if record.links == 0 || record.hint_outdated {
            return Ok(None);
        }
        let lineage = self.lineage(inode)?;
        let names = lineage.iter().rev().map(|(_, name)| OsStr::from_bytes(name));
        Ok(Some([OsStr::new("/")].into_iter().chain(names).collect()))
    }

    /// The file and the directories above it, each with its name, up to but without the root.
    pub(crate) fn lineage(&self, mut inode: Inode) -> Result<Vec<(Inode, Vec<u8>)>> {
        let (mut lineage, mut seen) = (Vec::new(), BTreeSet::new());
        while inode != Inode::ROOT {
            let hint = self.hint(inode)?.filter(|_| seen.insert(inode));
            let hint = hint.ok_or(NamingError::malformed("the way up from a directory"))?;
            lineage.push((inode, hint.name));
            inode = hint.parent.into();
        }
        Ok(lineage)
    }

    /// The directory above `directory`. The root is above itself.
    pub fn parent(&self, directory: Inode) -> Result<Inode> {
        Ok(self.hint(directory)?.map_or(directory, |hint| hint.parent.into()))
    }

    /// Up to `limit` entries that follow `cookie`, without `.` and `..`. A listing starts at 0,
    /// and shows exactly once each name that is there all the while.
    pub fn read_directory(&self, inode: Inode, cookie: u64, limit: usize) -> Result<Vec<Entry>> {
        let (entries, record) = self.read_directory_unrecorded(inode, cookie, limit)?;
        self.note_access(inode, &record);
        Ok(entries)
    }

    /// [`Self::read_directory`] without a new access time. It also returns the directory's record.
    pub(crate) fn read_directory_unrecorded(
        &self,
        inode: Inode,
        cookie: u64,
        limit: usize,
    ) -> Result<(Vec<Entry>, Record)> {
        let _lock = self.locks.shared(inode);
        let directory = self.directory(inode)?;
        let mut entries = Vec::new();
        directory.scan(cookie.saturating_add(1), |link, name| {
            if entries.len() == limit {
                return ControlFlow::Break(());
            }
            let inode = self.visible(link);
            entries.push(Entry { name: name.to_vec(), inode, kind: link.kind, cookie: link.cookie });
            ControlFlow::Continue(())
        })?;
        Ok((entries, directory.record))
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, inode: Inode) -> Result<Vec<u8>> {
        let record = self.record(inode)?;
        if record.kind != Kind::Symlink {
            return Err(NamingError::Invalid("not a symbolic link"));
        }
        let mut target = [0; TARGET_BYTES_MAX];
        let length = self.files.read(inode.file(), 0, &mut target)?;
        self.note_access(inode, &record);
        Ok(target[..length].to_vec())
    }

    /// What a user finds behind an entry: the top of a volume, if one covers the directory.
    pub(crate) fn visible(&self, link: Link) -> Inode {
        let covering = (link.kind == Kind::Directory).then(|| self.volumes.read().covering(link.inode));
        covering.flatten().map_or(link.inode, Inode::top)
    }
}
