//! What a repair has changed, by path.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use loris_interface::FileId;

use super::{Mender, Place};
use crate::Inode;

/// One change that [`repair`](crate::repair) has made. Paths are relative to the root.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Amendment {
    /// The file that it concerns.
    pub file: FileId,
    /// Where that was, if it is known.
    pub path: Option<PathBuf>,
    /// Where it is now, if it was moved.
    pub moved_to: Option<PathBuf>,
    /// What happened, as a clause.
    pub what: String,
    /// Whether something is gone for good.
    pub is_loss: bool,
}

/// An amendment whose paths cannot be told until all directories have their places.
pub(super) struct Note {
    pub(super) inode: Inode,
    /// `None` for wherever its hint says in the end, unless it was moved.
    pub(super) place: Option<Place>,
    pub(super) moved: bool,
    pub(super) what: String,
    pub(super) is_loss: bool,
}

impl Mender<'_> {
    pub(super) fn mended(&mut self, inode: Inode, place: Option<&Place>, what: &str) {
        self.notes.push(Note {
            inode,
            place: place.cloned(),
            moved: false,
            what: what.into(),
            is_loss: false,
        });
    }

    pub(super) fn lost(&mut self, inode: Inode, place: Option<&Place>, what: &str) {
        self.notes.push(Note {
            inode,
            place: place.cloned(),
            moved: false,
            what: what.into(),
            is_loss: true,
        });
    }

    fn path(&self, mut inode: Inode) -> Option<PathBuf> {
        let (mut names, mut seen) = (Vec::new(), BTreeSet::new());
        while inode != Inode::ROOT {
            let (parent, name) = self.hint(inode).ok().flatten().filter(|_| seen.insert(inode))?;
            names.push(name);
            inode = parent;
        }
        Some(names.iter().rev().map(|name| OsStr::from_bytes(name)).collect())
    }

    pub(super) fn amendments(&self) -> Vec<Amendment> {
        let amendment = |Note { inode, place, moved, what, is_loss }: &Note| Amendment {
            file: inode.file(),
            path: match place {
                Some((parent, name)) => self.path(*parent).map(|path| path.join(OsStr::from_bytes(name))),
                None => self.path(*inode).filter(|_| !moved),
            },
            moved_to: moved.then(|| self.path(*inode)).flatten(),
            what: what.clone(),
            is_loss: *is_loss,
        };
        self.notes.iter().map(amendment).collect()
    }
}
