//! Taking names away.

use loris_interface::{Intent, Timestamp};

use crate::directory::Link;
use crate::ledger::Ledger;
use crate::locks::Guard;
use crate::record::Record;
use crate::transaction::Transaction;
use crate::{Inode, Kind, Naming, NamingError, Result};

/// What becomes of a file that loses a name.
pub(crate) enum Fate<'a> {
    Linked(Inode, Record),
    Orphaned(Inode, Record, Box<(Guard<'a>, Ledger<'a>)>),
    Deleted(Inode),
}

impl Fate<'_> {
    pub(crate) fn store(&self, transaction: &mut Transaction<'_>) -> Result<()> {
        match self {
            Self::Linked(inode, record) => transaction.store(*inode, record),
            Self::Orphaned(inode, record, ledger) => {
                transaction.store(*inode, record)?;
                transaction.store_tree(&ledger.1.tree)
            }
            Self::Deleted(inode) => transaction.apply(|files| files.delete(inode.file())),
        }
    }
}

impl Naming {
    /// Removes a name of anything but a directory. A file that loses its last name is freed once
    /// nobody [holds](Self::hold) it.
    pub fn unlink(&self, parent: Inode, name: &[u8]) -> Result<()> {
        self.remove(parent, name, false)
    }

    /// Removes an empty directory.
    pub fn rmdir(&self, parent: Inode, name: &[u8]) -> Result<()> {
        self.remove(parent, name, true)
    }

    fn remove(&self, parent: Inode, name: &[u8], is_directory: bool) -> Result<()> {
        let name = self.hash_key.name(name)?;
        let mut locks = self.locks.all([parent]);
        let (mut directory, link) = loop {
            let directory = self.directory(parent)?;
            let link = directory.find(name)?.ok_or(NamingError::NotFound)?;
            if locks.include(link.inode) {
                break (directory, link);
            }
        };
        let now = self.clock.wall();
        let fate = self.fate(link, (parent, name.bytes), is_directory, now)?;
        directory.remove(link, now)?;

        let mut transaction = self.begin(Intent::Remove(parent.volume()))?;
        fate.store(&mut transaction)?;
        transaction.store_directory(&directory)
    }

    /// Checks that `link` may be removed by an operation that expects a directory or expects none,
    /// and works out the rest. Call with all inode locks held: it may lock the ledger.
    pub(crate) fn fate(
        &self,
        link: Link,
        (parent, name): (Inode, &[u8]),
        is_directory: bool,
        now: Timestamp,
    ) -> Result<Fate<'_>> {
        let inode = link.inode;
        match (link.kind == Kind::Directory, is_directory) {
            (true, false) => return Err(NamingError::IsDirectory),
            (false, true) => return Err(NamingError::NotDirectory),
            _ if self.visible(link) != inode => return Err(NamingError::VolumeTop),
            _ => {}
        }
        let mut record = self.record(inode).map_err(NamingError::behind_entry)?;
        if record.entries != 0 {
            return Err(NamingError::NotEmpty);
        }
        record.links = if is_directory { 0 } else { record.links.saturating_sub(1) };
        record.ctime = now;
        if record.links > 0 {
            let hint = self.hint(inode)?;
            record.hint_outdated |=
                hint.is_some_and(|hint| hint.parent == parent.file() && hint.name == name);
            return Ok(Fate::Linked(inode, record));
        }
        if !self.holds.mark_orphaned(inode) {
            return Ok(Fate::Deleted(inode));
        }
        record.hint_outdated = true;
        let mut ledger = Box::new(self.lock_ledger(inode.volume()));
        ledger.1.add_orphan(inode)?;
        Ok(Fate::Orphaned(inode, record, ledger))
    }
}
