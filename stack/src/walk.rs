//! Visiting a tree while others change it.

use std::collections::btree_map::Entry as Slot;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use loris_interface::{Error, VolumeId};
use loris_logical::PoolError;
use loris_naming::{Attributes, Entry, Inode, Kind, Naming, NamingError};

use crate::{Result, Stack, StackError};

const BATCH_ENTRIES: usize = 64;

struct Level {
    directory: Inode,
    /// The entry last taken from it.
    taken: Option<Entry>,
    batch: std::vec::IntoIter<Entry>,
}

/// The directories and regular files at and below an inode, across volumes, each directory before
/// its entries and each file once.
///
/// It holds no lock between items. Its memory is a batch of entries for each level of depth, and a
/// count for each file of which it has seen some names but not all.
pub(crate) struct Walk<'a> {
    naming: &'a Naming,
    top: Option<Inode>,
    levels: Vec<Level>,
    names_to_come: BTreeMap<Inode, u32>,
    /// The volumes that it does not enter.
    shunned: BTreeSet<VolumeId>,
    /// The tops of those that it has come across.
    pub(crate) passed_over: Vec<Inode>,
}

impl<'a> Walk<'a> {
    pub(crate) fn new(naming: &'a Naming, top: Inode) -> Self {
        let (levels, names_to_come, shunned, passed_over) = Default::default();
        Self { naming, top: Some(top), levels, names_to_come, shunned, passed_over }
    }

    /// One that stays out of the snapshots below `top`, which mostly repeat what it finds anyway.
    pub(crate) fn without_snapshots(stack: &'a Stack, top: Inode) -> Result<Self> {
        let snapshots =
            stack.pool.volumes()?.into_iter().filter(|volume| volume.snapshot && volume.id != top.volume());
        Ok(Self { shunned: snapshots.map(|volume| volume.id).collect(), ..Self::new(&stack.naming, top) })
    }

    /// The path from the top to the last item.
    pub(crate) fn path(&self) -> PathBuf {
        let entries = self.levels.iter().filter_map(|level| level.taken.as_ref());
        entries.map(|entry| OsStr::from_bytes(&entry.name)).collect()
    }

    fn advance(&mut self) -> Result<Option<Attributes>> {
        if let Some(top) = self.top.take() {
            return Ok(self.admit(self.naming.attributes(top)?));
        }
        while let Some(inode) = self.next_entry()? {
            let attributes = unless_gone(self.naming.attributes(inode))?;
            if let Some(attributes) = attributes.and_then(|attributes| self.admit(attributes)) {
                return Ok(Some(attributes));
            }
        }
        Ok(None)
    }

    fn next_entry(&mut self) -> Result<Option<Inode>> {
        // Taken off the stack first, so that an unreadable directory is reported once and left.
        while let Some(mut level) = self.levels.pop() {
            if level.batch.len() == 0 {
                let cookie = level.taken.as_ref().map_or(0, |entry| entry.cookie);
                let batch = unless_gone(self.naming.read_directory(level.directory, cookie, BATCH_ENTRIES))?;
                level.batch = batch.unwrap_or_default().into_iter();
            }
            if let Some(entry) = level.batch.next() {
                let inode = entry.inode;
                self.levels.push(Level { taken: Some(entry), ..level });
                return Ok(Some(inode));
            }
        }
        Ok(None)
    }

    fn admit(&mut self, attributes: Attributes) -> Option<Attributes> {
        let Attributes { inode, kind, links, .. } = attributes;
        match kind {
            Kind::Directory if self.shunned.contains(&inode.volume()) => {
                self.passed_over.push(inode);
                return None;
            }
            // Renames beside the walk, or damage, can put a directory below itself.
            Kind::Directory if self.levels.iter().any(|level| level.directory == inode) => return None,
            Kind::Directory => {
                self.levels.push(Level { directory: inode, taken: None, batch: Vec::new().into_iter() });
            }
            Kind::File => match self.names_to_come.entry(inode) {
                Slot::Occupied(mut names) => {
                    *names.get_mut() -= 1;
                    if *names.get() == 0 {
                        names.remove();
                    }
                    return None;
                }
                Slot::Vacant(names) if links > 1 => _ = names.insert(links - 1),
                Slot::Vacant(_) => {}
            },
            _ => return None,
        }
        Some(attributes)
    }
}

impl Iterator for Walk<'_> {
    type Item = Result<Attributes>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance().transpose()
    }
}

/// `None` in place of any error that only says that the file was deleted meanwhile.
pub(crate) fn unless_gone<T>(outcome: Result<T, impl Into<StackError>>) -> Result<Option<T>> {
    match outcome.map_err(Into::into) {
        Ok(value) => Ok(Some(value)),
        Err(
            StackError::Naming(NamingError::Stale | NamingError::NotFound)
            | StackError::Naming(NamingError::Storage(Error::NoFile(_) | Error::NoVolume(_)))
            | StackError::Pool(PoolError::Files(Error::NoFile(_) | Error::NoVolume(_)))
            | StackError::Files(Error::NoFile(_) | Error::NoVolume(_)),
        ) => Ok(None),
        Err(error) => Err(error),
    }
}
