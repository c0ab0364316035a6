//! New files and new names.

use loris_interface::{BLOCK_BYTES, FileStat, Intent, NewFile};

use crate::acl::{self, Acl};
use crate::directory::{Directory, Link};
use crate::record::{Record, SETGID};
use crate::transaction::Transaction;
use crate::{Attributes, Inode, Kind, Naming, NamingError, Result, xattr};

/// The most names that a file has, and so the most directories in a directory, plus two.
pub(crate) const LINKS_MAX: u32 = i32::MAX as u32;
/// The longest target of a symbolic link.
pub(crate) const TARGET_BYTES_MAX: usize = 4095;

/// Who makes a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Caller {
    /// Becomes its owner.
    pub uid: u32,
    /// Becomes its group, unless its directory is setgid.
    pub gid: u32,
    /// The permissions to withhold, unless its directory has a default ACL.
    pub umask: u16,
}

impl Caller {
    /// The superuser, with no umask.
    pub const ROOT: Self = Self::new(0, 0);

    /// A user with no umask.
    pub const fn new(uid: u32, gid: u32) -> Self {
        Self { uid, gid, umask: 0 }
    }
}

/// A file about to be made, with all that it inherits.
pub(crate) struct Draft<'a> {
    pub(crate) record: Record,
    acls: Vec<(&'static [u8], Vec<u8>)>,
    contents: &'a [u8],
}

impl Draft<'_> {
    fn bytes(&self) -> u64 {
        let acl_bytes: usize = self.acls.iter().map(|acl| acl.1.len()).sum();
        (Record::BYTES_MAX + acl_bytes + self.contents.len()) as u64
    }

    pub(crate) fn make(
        &self,
        transaction: &mut Transaction<'_>,
        inode: Inode,
        (parent, name): (Inode, &[u8]),
    ) -> Result<()> {
        let new = NewFile::new(self.record.kind.file_type()).named(parent.file(), name);
        transaction.apply(|files| files.create(inode.file(), &new))?;
        if !self.contents.is_empty() {
            transaction.apply(|files| files.write(inode.file(), 0, self.contents))?;
        }
        self.store_acls(transaction, inode)?;
        transaction.store(inode, &self.record)
    }

    pub(crate) fn store_acls(&self, transaction: &mut Transaction<'_>, inode: Inode) -> Result<()> {
        self.acls.iter().try_for_each(|(name, value)| transaction.set(inode, &xattr::key(name), Some(value)))
    }

    fn attributes(&self, inode: Inode) -> Attributes {
        let size = self.contents.len() as u64;
        let allocated_bytes = size.next_multiple_of(BLOCK_BYTES);
        self.record
            .attributes(inode, FileStat { file_type: self.record.kind.file_type(), size, allocated_bytes })
    }
}

impl Naming {
    /// Makes an empty regular file. The name must be free.
    pub fn create(&self, parent: Inode, name: &[u8], mode: u16, caller: &Caller) -> Result<Attributes> {
        self.add(parent, name, |directory| self.draft(directory, Kind::File, mode, caller))
    }

    /// Makes an empty directory.
    pub fn mkdir(&self, parent: Inode, name: &[u8], mode: u16, caller: &Caller) -> Result<Attributes> {
        self.add(parent, name, |directory| self.draft(directory, Kind::Directory, mode & 0o1777, caller))
    }

    /// Makes a regular file, a pipe, a socket, or a device file that stands for `device`.
    pub fn mknod(
        &self,
        parent: Inode,
        name: &[u8],
        kind: Kind,
        mode: u16,
        device: u32,
        caller: &Caller,
    ) -> Result<Attributes> {
        let device = match kind {
            Kind::Directory | Kind::Symlink => {
                return Err(NamingError::Invalid("mknod makes no directory or symbolic link"));
            }
            Kind::CharacterDevice | Kind::BlockDevice => device,
            Kind::File | Kind::Fifo | Kind::Socket => 0,
        };
        self.add(parent, name, |directory| {
            let mut draft = self.draft(directory, kind, mode, caller)?;
            draft.record.device = device;
            Ok(draft)
        })
    }

    /// Makes a symbolic link to `target`.
    pub fn symlink(&self, parent: Inode, name: &[u8], target: &[u8], caller: &Caller) -> Result<Attributes> {
        match target.len() {
            0 => Err(NamingError::NotFound),
            1..=TARGET_BYTES_MAX if target.contains(&0) => Err(NamingError::Invalid("a target has no NUL")),
            1..=TARGET_BYTES_MAX => self.add(parent, name, |directory| {
                Ok(Draft { contents: target, ..self.draft(directory, Kind::Symlink, 0o777, caller)? })
            }),
            _ => Err(NamingError::NameTooLong { what: "the target", limit: TARGET_BYTES_MAX }),
        }
    }

    /// Makes a regular file without a name, as `O_TMPFILE` does, and holds it once. It lasts until
    /// it is [released](Self::release), unless it is [linked](Self::link) first.
    pub fn tmpfile(&self, parent: Inode, mode: u16, caller: &Caller) -> Result<Attributes> {
        let _lock = self.locks.shared(parent);
        let mut draft = self.draft(&self.directory(parent)?, Kind::File, mode, caller)?;
        (draft.record.links, draft.record.hint_outdated) = (0, true);
        let inode = self.next_inode(parent)?;
        let (_ledger_lock, mut ledger) = self.lock_ledger(parent.volume());
        ledger.add_orphan(inode)?;
        let mut transaction = self.begin(Intent::Add(parent.volume(), draft.bytes()))?;
        draft.make(&mut transaction, inode, (parent, b""))?;
        transaction.store_tree(&ledger.tree)?;
        self.holds.add(inode);
        self.holds.mark_orphaned(inode);
        Ok(draft.attributes(inode))
    }

    /// Gives a file one more name.
    pub fn link(&self, inode: Inode, parent: Inode, name: &[u8]) -> Result<Attributes> {
        let name = self.hash_key.name(name)?;
        let _locks = self.locks.all([inode, parent]);
        let (mut directory, mut record) = (self.directory(parent)?, self.record(inode)?);
        let cookie = directory.vacancy(name)?;
        if inode.volume() != parent.volume() {
            return Err(NamingError::CrossVolume);
        } else if record.is_directory() {
            return Err(NamingError::NotPermitted("a directory has only one name"));
        } else if record.links >= LINKS_MAX {
            return Err(NamingError::TooManyLinks);
        }
        if record.hint_outdated {
            self.check_hint(inode)?;
        }
        record.ctime = self.clock.wall();
        directory.insert(name, Link { inode, kind: record.kind, cookie }, record.ctime)?;
        let mut adoption = (record.links == 0).then(|| self.lock_ledger(inode.volume()));
        if let Some((_, ledger)) = &mut adoption {
            ledger.remove_orphan(inode)?;
        }
        record.links += 1;

        let mut transaction = self.begin(Intent::Add(parent.volume(), directory.tree.edited_bytes()))?;
        transaction.store_directory(&directory)?;
        if let Some((_, ledger)) = &adoption {
            transaction.store_tree(&ledger.tree)?;
            // Programs link a temporary file in order to show it complete or not at all.
            self.files.depend_on_data(inode.file());
        }
        if std::mem::take(&mut record.hint_outdated) {
            transaction.store_hint(inode, parent, name.bytes)?;
        }
        transaction.store(inode, &record)?;
        drop(transaction);
        self.describe(inode, &record)
    }

    fn add<'a>(
        &self,
        parent: Inode,
        name: &[u8],
        draft: impl FnOnce(&Directory<'_>) -> Result<Draft<'a>>,
    ) -> Result<Attributes> {
        let name = self.hash_key.name(name)?;
        let _lock = self.locks.exclusive(parent);
        let mut directory = self.directory(parent)?;
        let cookie = directory.vacancy(name)?;
        let draft = draft(&directory)?;
        let inode = self.next_inode(parent)?;
        directory.insert(name, Link { inode, kind: draft.record.kind, cookie }, draft.record.birth)?;

        let bytes = draft.bytes() + directory.tree.edited_bytes();
        let mut transaction = self.begin(Intent::Add(parent.volume(), bytes))?;
        draft.make(&mut transaction, inode, (parent, name.bytes))?;
        transaction.store_directory(&directory)?;
        Ok(draft.attributes(inode))
    }

    pub(crate) fn next_inode(&self, parent: Inode) -> Result<Inode> {
        self.check_writable(parent)?;
        Ok(self.files.next_file(parent.volume())?.into())
    }

    pub(crate) fn draft(
        &self,
        parent: &Directory<'_>,
        kind: Kind,
        mode: u16,
        caller: &Caller,
    ) -> Result<Draft<'static>> {
        let mut record = Record::new(kind, mode, caller, self.clock.wall());
        if parent.record.mode & SETGID != 0 {
            record.gid = parent.record.gid;
            record.mode |= if record.is_directory() { SETGID } else { 0 };
        }
        let mut acls = Vec::new();
        if kind != Kind::Symlink {
            let default = self.acl(parent.inode, &parent.record, acl::DEFAULT)?;
            let allowed = default.as_ref().map_or(!caller.umask, Acl::mode);
            record.mode &= allowed | !0o777;
            if let Some(mut acl) = default {
                acls.extend(record.is_directory().then(|| (acl::DEFAULT, acl.encode())));
                acl.set_mode(record.mode);
                acls.extend(acl.is_extended().then(|| (acl::ACCESS, acl.encode())));
            }
        }
        record.xattr_list_bytes = acls.iter().map(|acl| xattr::list_bytes(acl.0)).sum();
        Ok(Draft { record, acls, contents: &[] })
    }
}
