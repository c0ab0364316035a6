//! Taking names away.

use loris_btree::Pages;
use loris_interface::{Error, Intent, Timestamp};

use crate::directory::Link;
use crate::ledger::Ledger;
use crate::locks::Guard;
use crate::record::Record;
use crate::transaction::Transaction;
use crate::tree::Tree;
use crate::{Inode, Kind, Naming, NamingError, Result};

type HeldLedger<'a> = Box<(Guard<'a>, Ledger<'a>)>;

/// What becomes of a file that loses a name.
pub(crate) enum Fate<'a> {
    /// It has other names, or is an orphan that a damaged ledger cannot list.
    Linked(Inode, Record),
    Orphaned(Inode, Record, HeldLedger<'a>),
    Deleted(Inode, Record),
    /// Its record is lost. The ledger, if it takes the file, tells a repair not to bring it back.
    Abandoned(Option<HeldLedger<'a>>),
}

impl Fate<'_> {
    pub(crate) fn store(&self, transaction: &mut Transaction<'_>) -> Result<()> {
        match self {
            Self::Linked(inode, record) => transaction.store(*inode, record),
            Self::Orphaned(inode, record, ledger) => {
                transaction.store(*inode, record)?;
                transaction.store_tree(&ledger.1.tree)
            }
            Self::Deleted(inode, record) => match transaction.apply(|files| files.delete(inode.file())) {
                // A repair frees what has no links.
                Err(error) if error.is_loss() => transaction.store(*inode, record),
                outcome => outcome,
            },
            Self::Abandoned(ledger) => {
                ledger.iter().try_for_each(|ledger| transaction.store_tree(&ledger.1.tree))
            }
        }
    }
}

impl Naming {
    /// Removes a name of anything but a directory. A file that loses its last name is freed once
    /// nobody [holds](Self::hold) it.
    pub fn unlink(&self, parent: Inode, name: &[u8]) -> Result<()> {
        self.remove(parent, name, false)
    }

    /// Removes a directory that is empty, or so damaged that none of its names can be found.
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
        let mut record = match self.record(inode) {
            Err(error) if error.is_loss() => return self.list_orphan(inode).map(Fate::Abandoned),
            record => record.map_err(NamingError::behind_entry)?,
        };
        // Every search starts at the first page. Without it, no name that works is taken away.
        let is_unsearchable =
            || matches!(Tree::new(&*self.files, inode.file()).read(0), Err(Error::Damaged { .. }));
        if record.entries != 0 && !is_unsearchable() {
            return Err(NamingError::NotEmpty);
        }
        record.entries = 0;
        record.links = if is_directory { 0 } else { record.links.saturating_sub(1) };
        record.ctime = now;
        if record.links > 0 {
            record.hint_outdated |= match self.hint(inode) {
                Err(error) if error.is_loss() => true,
                hint => hint?.is_some_and(|hint| hint.parent == parent.file() && hint.name == name),
            };
            return Ok(Fate::Linked(inode, record));
        }
        record.hint_outdated = true;
        if !self.holds.mark_orphaned(inode) {
            return Ok(Fate::Deleted(inode, record));
        }
        Ok(match self.list_orphan(inode)? {
            Some(ledger) => Fate::Orphaned(inode, record, ledger),
            None => Fate::Linked(inode, record),
        })
    }

    /// The ledger with `inode` among its orphans, unless the page for that is lost.
    fn list_orphan(&self, inode: Inode) -> Result<Option<HeldLedger<'_>>> {
        let mut ledger = Box::new(self.lock_ledger(inode.volume()));
        match ledger.1.add_orphan(inode) {
            Err(error) if error.is_loss() => Ok(None),
            outcome => outcome.map(|()| Some(ledger)),
        }
    }
}
