//! The record and the attributes of one file.

use loris_interface::{Error, FileStat, FileType};

use super::{Mender, Place};
use crate::acl::{self, Acl};
use crate::record::Record;
use crate::{Inode, Kind, Result, TARGET_BYTES_MAX, xattr};

/// A file that can be kept.
pub(super) struct Settled {
    pub(super) record: Record,
    /// Its record is lost, and has been made up.
    pub(super) is_bare: bool,
}

impl Mender<'_> {
    pub(super) fn stat(&self, inode: Inode) -> Result<Option<FileStat>> {
        match self.store.stat(inode.file()) {
            Err(Error::NoFile(_)) => Ok(None),
            stat => Ok(Some(stat?)),
        }
    }

    /// What a file that no entry names is, if it is anything.
    pub(super) fn guess_kind(&self, inode: Inode) -> Result<Option<Kind>> {
        let Some(stat) = self.stat(inode)? else { return Ok(None) };
        // The first byte of a page is its kind. A target has no NUL, and hardly a control character.
        let mut first = [0];
        Ok(match self.record(inode)? {
            _ if stat.file_type == FileType::Data => Some(Kind::File),
            Some(record) => Some(record.kind),
            None if stat.size == 0 => None,
            None if self.store.read(inode.file(), 0, &mut first).is_ok() && first[0] > 2 => {
                Some(Kind::Symlink)
            }
            None => Some(Kind::Directory),
        })
    }

    /// Makes a file that is said to be of `kind` agree with its record. `None` if nothing is left of it.
    pub(super) fn settle(
        &mut self,
        inode: Inode,
        kind: Kind,
        place: Option<&Place>,
    ) -> Result<Option<Settled>> {
        let (stat, stored) = match self.stat(inode)? {
            Some(stat) => {
                (stat, self.record(inode)?.filter(|record| record.kind.file_type() == stat.file_type))
            }
            None if kind != Kind::Directory => return Ok(None),
            None => (self.provide(inode.file()).and_then(|_| Ok(self.store.stat(inode.file())?))?, None),
        };
        let stored = stored.filter(|record| record.is_directory() || !inode.is_top());
        let kind = if stat.file_type == FileType::Data {
            Kind::File
        } else {
            stored.map_or(kind, |record| record.kind)
        };
        let is_kept = match kind {
            Kind::File => stat.file_type == FileType::Data,
            Kind::Symlink => self.mend_target(inode, stat.size)?,
            Kind::CharacterDevice | Kind::BlockDevice => stored.is_some(),
            Kind::Directory | Kind::Fifo | Kind::Socket => true,
        };
        if !is_kept {
            return Ok(self.store.delete(inode.file()).map(|()| None)?);
        }
        if !matches!(kind, Kind::File | Kind::Directory | Kind::Symlink) && stat.size != 0 {
            self.store.truncate(inode.file(), 0)?;
        }
        let mode = match kind {
            Kind::Directory => 0o700,
            Kind::Symlink => 0o777,
            _ => 0o600,
        };
        let mut record = stored.unwrap_or_else(|| Record::new(kind, mode, &self.owner, self.order.now));
        let stated_bytes = record.xattr_list_bytes;
        record.xattr_list_bytes = self.mend_xattrs(inode, record.mode)?;
        match stored {
            // The loss of its contents says it all.
            _ if kind == Kind::File && self.order.incomplete.contains(&inode.file()) => {}
            None => self.lost(inode, place, "its owner, mode, times and extended attributes are lost"),
            Some(_) if record.xattr_list_bytes < stated_bytes => {
                self.lost(inode, place, "some of its extended attributes are lost");
            }
            Some(stored) if stored != record => {
                self.mended(inode, place, "its extended attributes are counted anew")
            }
            Some(_) => {}
        }
        if stored != Some(record) {
            self.store_record(inode, &record)?;
        }
        Ok(Some(Settled { record, is_bare: stored.is_none() }))
    }

    /// Returns whether a symbolic link has a target. If its size was lost, that ends at the first NUL.
    fn mend_target(&self, inode: Inode, size: u64) -> Result<bool> {
        let mut target = [0; TARGET_BYTES_MAX];
        let count = (0..3).find_map(|_| self.store.read(inode.file(), 0, &mut target).ok()).unwrap_or(0);
        let length = target[..count].iter().take_while(|&&byte| byte != 0).count() as u64;
        if length > 0 && length != size {
            self.store.truncate(inode.file(), length)?;
        }
        Ok(length > 0)
    }

    /// Removes the extended attributes that cannot be read, and returns the length of the list of the others.
    fn mend_xattrs(&mut self, inode: Inode, mode: u16) -> Result<u32> {
        let mut list_bytes = 0u32;
        for key in self.store.attribute_keys(inode.file(), xattr::PREFIX)? {
            let (name, value) = (&key[xattr::PREFIX.len()..], self.attribute(inode, &key)?);
            let acl = value.as_deref().filter(|_| xattr::is_acl(name)).map(Acl::decode);
            if value.is_none() || matches!(acl, Some(Err(_))) {
                self.store.set_attribute(inode.file(), &key, None)?;
                continue;
            }
            if let Some(Ok(Some(mut acl))) = acl
                && name == acl::ACCESS
                && acl.mode() != mode & 0o777
            {
                acl.set_mode(mode);
                self.store.set_attribute(inode.file(), &key, Some(&acl.encode()))?;
                self.mended(inode, None, "its ACL is made to agree with its mode");
            }
            list_bytes = list_bytes.saturating_add(xattr::list_bytes(name));
        }
        Ok(list_bytes)
    }
}
