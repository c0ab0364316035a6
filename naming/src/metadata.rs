//! Changing modes, owners, sizes and times.

use loris_interface::{Intent, Timestamp};

use crate::data::span;
use crate::record::{MODE_BITS, NANOSECONDS_PER_S, Record};
use crate::{Attributes, Inode, Kind, Naming, NamingError, Result, acl, xattr};

const CAPABILITIES: &[u8] = b"security.capability";

/// What [`Naming::set_attributes`] changes, all at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes {
    /// The permission bits, with setuid, setgid and sticky. An ACL follows them.
    pub mode: Option<u16>,
    /// The owner. Setting it implies `clear_privileges`.
    pub uid: Option<u32>,
    /// The group. Setting it implies `clear_privileges`.
    pub gid: Option<u32>,
    /// The size of a regular file.
    pub size: Option<u64>,
    /// The access time.
    pub atime: Option<Timestamp>,
    /// The modification time. If there is none, setting the size sets it to now.
    pub mtime: Option<Timestamp>,
    /// The change time. If there is none, it becomes now.
    pub ctime: Option<Timestamp>,
    /// Take setuid, setgid and file capabilities from anything but a directory.
    pub clear_privileges: bool,
    /// The caller is not in the file's group, so setgid goes even if that group cannot execute it.
    pub(crate) outside_group: bool,
}

impl Naming {
    /// `chmod`, `chown`, `truncate` and `utimensat`.
    pub fn set_attributes(&self, inode: Inode, changes: &Changes) -> Result<Attributes> {
        let times = [changes.atime, changes.mtime, changes.ctime];
        if times.iter().flatten().any(|time| time.nanoseconds >= NANOSECONDS_PER_S) {
            return Err(NamingError::Invalid("a time has a second or more of nanoseconds"));
        }
        let _lock = self.locks.exclusive(inode);
        let record = self.change(inode, self.record(inode)?, changes)?;
        self.describe(inode, &record)
    }

    /// Call with the file locked.
    pub(crate) fn change(&self, inode: Inode, old: Record, changes: &Changes) -> Result<Record> {
        let now = self.clock.wall();
        let mut record = Record {
            uid: changes.uid.unwrap_or(old.uid),
            gid: changes.gid.unwrap_or(old.gid),
            atime: changes.atime.unwrap_or(old.atime),
            mtime: changes.mtime.or(changes.size.map(|_| now)).unwrap_or(old.mtime),
            ctime: changes.ctime.unwrap_or(now),
            ..old
        };
        if let Some(size) = changes.size {
            record.regular()?;
            span(0, size)?;
        }
        let mut drops_capabilities = false;
        if changes.clear_privileges || changes.uid.is_some() || changes.gid.is_some() {
            record = record.without_set_id(changes.outside_group);
            drops_capabilities = self.has_capabilities(inode, &record)?;
        }
        let mut access = None;
        if let Some(mode) = changes.mode {
            if record.kind == Kind::Symlink {
                return Err(NamingError::Unsupported("a symbolic link has no mode of its own"));
            }
            record.mode = mode & MODE_BITS;
            access = self.acl(inode, &record, acl::ACCESS)?;
        }

        let mut transaction = self.begin(Intent::Update(inode.file()))?;
        if let Some(size) = changes.size {
            transaction.apply(|files| files.truncate(inode.file(), size))?;
        }
        if let Some(mut access) = access {
            access.set_mode(record.mode);
            transaction.set(inode, &xattr::key(acl::ACCESS), Some(&access.encode()))?;
        }
        if drops_capabilities {
            record.xattr_list_bytes = record.xattr_list_bytes.saturating_sub(xattr::list_bytes(CAPABILITIES));
            transaction.set(inode, &xattr::key(CAPABILITIES), None)?;
        }
        if record != old {
            transaction.store(inode, &record)?;
        }
        Ok(record)
    }

    pub(crate) fn has_capabilities(&self, inode: Inode, record: &Record) -> Result<bool> {
        Ok(!record.is_directory() && self.stored_xattr(inode, record, CAPABILITIES)?.is_some())
    }
}
