//! The changes of one operation: all of them take effect, or none reaches a device.

use loris_interface::{Error, Hint, Intent, Transactions};

use crate::directory::Directory;
use crate::record::Record;
use crate::tree::Tree;
use crate::{Inode, Naming, Result};

pub(crate) struct Transaction<'a> {
    files: &'a dyn Transactions,
    changed: bool,
}

impl Naming {
    /// Call with every lock of the operation held.
    pub(crate) fn begin(&self, intent: Intent) -> Result<Transaction<'_>> {
        self.check_not_read_only()?;
        self.files.begin(intent)?;
        let transaction = Transaction { files: &*self.files, changed: false };
        // It may have waited for the last checkpoint.
        self.check_not_read_only().map(|()| transaction)
    }
}

impl Transaction<'_> {
    /// Makes one change. If it is not the first and fails, the operation can be neither finished
    /// nor undone, so the pool stops at its last sound state.
    pub(crate) fn apply(
        &mut self,
        change: impl FnOnce(&dyn Transactions) -> Result<(), Error>,
    ) -> Result<()> {
        let result = change(self.files);
        match &result {
            Ok(()) => self.changed = true,
            Err(error) if self.changed => self.files.halt(&format!("an operation failed halfway: {error}")),
            Err(_) => {}
        }
        Ok(result?)
    }

    pub(crate) fn set(&mut self, inode: Inode, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.apply(|files| files.set_attribute(inode.file(), key, value))
    }

    pub(crate) fn store(&mut self, inode: Inode, record: &Record) -> Result<()> {
        self.set(inode, Record::KEY, Some(record.encode(&mut [0; Record::BYTES_MAX])))
    }

    pub(crate) fn store_hint(&mut self, inode: Inode, parent: Inode, name: &[u8]) -> Result<()> {
        let hint = Hint { parent: parent.file(), name: name.to_vec() };
        self.set(inode, Hint::KEY, Some(&hint.encode(inode.volume())))
    }

    pub(crate) fn store_tree(&mut self, tree: &Tree<'_>) -> Result<()> {
        tree.edits()
            .try_for_each(|(file, offset, page)| self.apply(|files| files.write(file, offset, page)))?;
        tree.holes().try_for_each(|(file, range)| self.apply(|files| files.punch(file, range)))
    }

    pub(crate) fn store_directory(&mut self, directory: &Directory<'_>) -> Result<()> {
        if directory.record.entries == 0 {
            self.apply(|files| files.truncate(directory.inode.file(), 0))?;
        } else {
            self.store_tree(&directory.tree)?;
        }
        self.store(directory.inode, &directory.record)
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.files.halt("an operation panicked halfway");
        }
        self.files.end();
    }
}
