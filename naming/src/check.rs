//! Verifies the directory tree, the link counts and the ledgers of a pool at rest.

use std::collections::BTreeMap;
use std::fmt::Display;

use loris_interface::{FileId, FileNumber, Problem, VolumeId};

use crate::directory::Link;
use crate::record::Record;
use crate::{Inode, Kind, Naming, NamingError, Result, TARGET_BYTES_MAX, acl, ledger, xattr};

const ORPHANS_PER_BATCH: usize = 1024;

/// Gives some files of a volume, in order, from a number on; none once there are no more.
pub type FileList<'a> = &'a dyn Fn(VolumeId, FileNumber) -> loris_interface::Result<Vec<FileId>>;

impl Naming {
    /// Reports everything that is wrong with the names of the pool, and with the attributes of its
    /// files. Nothing may change meanwhile. Takes about a bit of memory for each file.
    pub fn check(&self, files: FileList<'_>, report: &mut dyn FnMut(Problem)) {
        for (volume, _) in self.volume_kinds() {
            let (reached, names) = Default::default();
            let mut check = Check { naming: self, report: &mut *report, reached, names };
            let top = Inode::top(volume);
            check.attempt(top, |check| check.top(top));
            let mut pending = vec![top];
            while let Some(directory) = pending.pop() {
                check.attempt(directory, |check| check.directory(directory, &mut pending));
            }
            check.attempt(ledger::file(volume).into(), |check| check.orphans(volume));
            check.link_counts();
            check.attempt(top, |check| check.strays(volume, files));
        }
    }
}

/// The check of one volume.
struct Check<'a> {
    naming: &'a Naming,
    report: &'a mut dyn FnMut(Problem),
    /// A bit for each file that has been come across, 64 to a word.
    reached: BTreeMap<u64, u64>,
    /// The names found so far of files that have, or claim, other than one.
    names: BTreeMap<Inode, u32>,
}

impl Check<'_> {
    fn fault(&mut self, inode: Inode, what: impl Display) {
        (self.report)(Problem { file: Some(inode.file()), message: format!("inode {inode}: {what}") });
    }

    fn attempt(&mut self, inode: Inode, part: impl FnOnce(&mut Self) -> Result<()>) {
        match part(self) {
            Ok(()) => {}
            Err(NamingError::Stale) => self.fault(inode, "it is referred to but does not exist"),
            Err(error) => self.fault(inode, error),
        }
    }

    /// Returns whether this is the first time.
    fn reach(&mut self, inode: Inode) -> bool {
        let (word, bit) = (self.reached.entry(inode.0 / 64).or_default(), 1 << (inode.0 % 64));
        std::mem::replace(word, *word | bit) & bit == 0
    }

    fn top(&mut self, top: Inode) -> Result<()> {
        self.reach(top);
        self.file(top, &self.naming.record(top)?)?;
        let Some(attachment) = self.naming.volumes.read().by_id.get(&top.volume()).copied() else {
            return Ok(());
        };
        let covered = self.naming.record(attachment.covered)?;
        if !covered.is_directory() || covered.entries != 0 || covered.links == 0 {
            self.fault(top, "the volume does not cover an empty directory");
        } else if self.naming.hint(top)? != self.naming.hint(attachment.covered)? {
            self.fault(top, "the volume records another place than the one where it appears");
        }
        Ok(())
    }

    fn directory(&mut self, inode: Inode, pending: &mut Vec<Inode>) -> Result<()> {
        let directory = self.naming.directory(inode)?;
        loris_btree::check(&directory.tree)?;
        let (mut entries, mut links) = (0, 2);
        let mut of_one_hash: Vec<(u64, Vec<u8>)> = Vec::new();
        directory.scan(0, |link, bytes| {
            entries += 1;
            links += u64::from(link.kind == Kind::Directory);
            let name = self.naming.hash_key.name(bytes).ok().filter(|name| name.may_have(link.cookie));
            of_one_hash.retain(|earlier| name.is_some_and(|name| name.may_have(earlier.0)));
            if name.is_none() || of_one_hash.iter().any(|earlier| earlier.1 == bytes) {
                self.fault(inode, format_args!("no lookup finds the entry \"{}\"", bytes.escape_ascii()));
            }
            of_one_hash.push((link.cookie, bytes.to_vec()));
            self.attempt(link.inode, |check| check.entry(inode, link, bytes, pending));
            std::ops::ControlFlow::Continue(())
        })?;
        let Record { entries: counted, links: linked, .. } = directory.record;
        if entries != counted || (counted == 0 && self.naming.files.stat(inode.file())?.size != 0) {
            self.fault(inode, format_args!("the directory's count of {counted} entries is wrong"));
        }
        if links != u64::from(linked) {
            self.fault(inode, format_args!("its link count is {linked} and should be {links}"));
        }
        Ok(())
    }

    fn entry(&mut self, parent: Inode, link: Link, name: &[u8], pending: &mut Vec<Inode>) -> Result<()> {
        let (inode, is_first) = (link.inode, self.reach(link.inode));
        let record = self.naming.record(inode)?;
        if record.kind != link.kind {
            self.fault(inode, format_args!("it is a {:?}, and its entry says {:?}", record.kind, link.kind));
        }
        if record.is_directory() {
            if !is_first {
                self.fault(inode, "the directory has more than one name");
                return Ok(());
            }
            pending.push(inode);
            let hint = self.naming.hint(inode)?;
            if !hint.is_some_and(|hint| hint.parent == parent.file() && hint.name == name) {
                self.fault(inode, "the directory records another parent or name than it has");
            }
        } else if record.links != 1 || !is_first {
            *self.names.entry(inode).or_insert(u32::from(!is_first)) += 1;
        }
        if is_first { self.file(inode, &record) } else { Ok(()) }
    }

    fn file(&mut self, inode: Inode, record: &Record) -> Result<()> {
        let stat = self.naming.files.stat(inode.file())?;
        let size_fits = match record.kind {
            Kind::File | Kind::Directory => true,
            Kind::Symlink => (1..=TARGET_BYTES_MAX as u64).contains(&stat.size),
            _ => stat.size == 0,
        };
        if stat.file_type != record.kind.file_type() || !size_fits {
            self.fault(inode, format_args!("its contents are not those of a {:?}", record.kind));
        }
        let names = self.naming.stored_names(inode)?;
        if names.iter().map(|name| u64::from(xattr::list_bytes(name))).sum::<u64>()
            != record.xattr_list_bytes.into()
        {
            self.fault(inode, "its extended attributes are not those that it counts");
        }
        self.naming.acl(inode, record, acl::DEFAULT)?;
        if self.naming.acl(inode, record, acl::ACCESS)?.is_some_and(|acl| acl.mode() != record.mode & 0o777) {
            self.fault(inode, "its ACL and its mode disagree");
        }
        Ok(())
    }

    fn orphans(&mut self, volume: VolumeId) -> Result<()> {
        self.reach(ledger::file(volume).into());
        let ledger = self.naming.ledger(volume);
        loris_btree::check(&ledger.tree)?;
        let mut start = FileNumber::FIRST;
        loop {
            let orphans = ledger.orphans(start, ORPHANS_PER_BATCH)?;
            let Some(last) = orphans.last() else { return Ok(()) };
            start = FileNumber(last.file().number.0 + 1);
            for inode in orphans {
                self.attempt(inode, |check| {
                    if !check.reach(inode) || check.naming.record(inode)?.links != 0 {
                        check.fault(inode, "it is listed as deleted but has links");
                    }
                    Ok(())
                });
            }
        }
    }

    fn link_counts(&mut self) {
        for (inode, names) in std::mem::take(&mut self.names) {
            self.attempt(inode, |check| {
                let links = check.naming.record(inode)?.links;
                if links != names {
                    check.fault(inode, format_args!("its link count is {links} and should be {names}"));
                }
                Ok(())
            });
        }
    }

    fn strays(&mut self, volume: VolumeId, files: FileList<'_>) -> Result<()> {
        let mut start = FileNumber::FIRST;
        loop {
            let batch = files(volume, start)?;
            let Some(last) = batch.last().filter(|last| last.number >= start) else { return Ok(()) };
            start = FileNumber(last.number.0 + 1);
            for file in batch {
                if self.reach(file.into()) {
                    self.fault(file.into(), "no directory leads to it");
                }
            }
        }
    }
}
