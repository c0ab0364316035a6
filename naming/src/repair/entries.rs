//! The tree of one directory, or of a ledger.

use std::ops::ControlFlow;

use loris_btree::PAGE_BYTES;
use loris_interface::VolumeId;

use super::{Mender, Place};
use crate::directory::{Directory, Link};
use crate::record::Record;
use crate::tree::Tree;
use crate::{Inode, Kind, NamingError, Result, ledger};

impl<'a> Mender<'a> {
    pub(super) fn tree(&self, inode: Inode) -> Tree<'a> {
        Tree::new(self.store, inode.file())
    }

    pub(super) fn store_tree(&self, tree: &Tree<'_>) -> Result<()> {
        tree.edits().try_for_each(|(file, offset, page)| self.store.write(file, offset, page))?;
        Ok(tree.holes().try_for_each(|(file, range)| self.store.punch(file, range))?)
    }

    /// Returns whether there was anything to mend.
    fn mend_tree(&self, inode: Inode) -> Result<bool> {
        let pages = self.store.stat(inode.file())?.size.div_ceil(PAGE_BYTES as u64);
        let mut tree = self.tree(inode);
        let mended = loris_btree::mend(&mut tree, pages.try_into().unwrap_or(u32::MAX))?;
        self.store_tree(&tree).map(|()| mended.is_some())
    }

    pub(super) fn remove_key(&self, inode: Inode, key: &[u8]) -> Result<()> {
        let mut tree = self.tree(inode);
        loris_btree::remove(&mut tree, key)?;
        self.store_tree(&tree)
    }

    /// Removes the entries for which `stays` says no, and returns how many those were.
    fn retain(&self, inode: Inode, mut stays: impl FnMut(&[u8], &[u8]) -> bool) -> Result<usize> {
        let mut going = Vec::new();
        loris_btree::scan(&self.tree(inode), &[], |key, value| {
            going.extend((!stays(key, value)).then(|| key.to_vec()));
            Ok(ControlFlow::Continue(()))
        })?;
        going.iter().try_for_each(|key| self.remove_key(inode, key)).map(|()| going.len())
    }

    /// Leaves a volume with a ledger of which every entry can be read.
    pub(super) fn ledger(&mut self, volume: VolumeId) -> Result<()> {
        let inode = Inode::from(ledger::file(volume));
        if !self.provide(inode.file())? | self.mend_tree(inode)? | (self.retain(inode, ledger::is_entry)? > 0)
        {
            self.mended(Inode::top(volume), None, "the volume's ledger is rebuilt");
        }
        Ok(())
    }

    /// A directory whose counts are left for [`Self::recount`].
    pub(super) fn directory(&self, inode: Inode) -> Directory<'a> {
        let record = Record { entries: 1, ..Record::new(Kind::Directory, 0, &self.owner, self.order.now) };
        Directory { inode, record, tree: self.tree(inode) }
    }

    pub(super) fn find(&self, (parent, name): &Place) -> Result<Option<Link>> {
        self.directory(*parent).find(self.key.name(name)?)
    }

    /// Adds an entry. Returns false if the name is taken.
    pub(super) fn enter(&self, (parent, name): &Place, inode: Inode, kind: Kind) -> Result<bool> {
        let (mut directory, name) = (self.directory(*parent), self.key.name(name)?);
        let cookie = match directory.vacancy(name) {
            Err(NamingError::Exists) => return Ok(false),
            cookie => cookie?,
        };
        directory.insert(name, Link { inode, kind, cookie }, self.order.now)?;
        self.store_tree(&directory.tree).map(|()| true)
    }

    /// Leaves a directory with entries that a lookup finds. Returns whether it had others, or a damaged tree.
    pub(super) fn tidy(&self, inode: Inode) -> Result<bool> {
        let (mended, directory) = (self.mend_tree(inode)?, self.directory(inode));
        let (mut misplaced, mut of_one_hash) = (Vec::new(), Vec::<(u64, Vec<u8>)>::new());
        let removed = self.retain(inode, |key, value| {
            let Some((link, bytes)) = directory.decode(key, value) else { return false };
            let Some(name) = self.key.name(bytes).ok().filter(|name| name.may_have(link.cookie)) else {
                misplaced.push((link, bytes.to_vec()));
                return false;
            };
            of_one_hash.retain(|earlier| name.may_have(earlier.0));
            let is_first = of_one_hash.iter().all(|earlier| earlier.1 != bytes);
            of_one_hash.push((link.cookie, bytes.to_vec()));
            is_first
        })?;
        let mut kept = 0;
        for (link, name) in misplaced {
            kept += usize::from(self.enter(&(inode, name), link.inode, link.kind)?);
        }
        Ok(mended || removed > kept)
    }

    /// Hands `visit` each entry of a tidy directory, which it does not change.
    pub(super) fn each_entry(
        directory: &Directory<'_>,
        mut visit: impl FnMut(Link, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut outcome = Ok(());
        directory.scan(0, |link, name| {
            outcome = visit(link, name);
            if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        outcome
    }

    /// Makes the counts in a directory's record those of its entries. Returns whether they were.
    pub(super) fn recount(&self, inode: Inode) -> Result<bool> {
        let (mut entries, mut links) = (0, 2u32);
        Self::each_entry(&self.directory(inode), |link, _| {
            (entries, links) = (entries + 1, links.saturating_add((link.kind == Kind::Directory).into()));
            Ok(())
        })?;
        if entries == 0 && self.store.stat(inode.file())?.size != 0 {
            self.store.truncate(inode.file(), 0)?;
        }
        match self.record(inode)?.filter(|record| (record.entries, record.links) != (entries, links)) {
            Some(record) => self.store_record(inode, &Record { entries, links, ..record }).map(|()| false),
            None => Ok(true),
        }
    }
}
