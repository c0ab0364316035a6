//! Extended attributes, among them ACLs.

use loris_interface::{ATTRIBUTE_VALUE_BYTES_MAX, Intent};
use smallvec::SmallVec;

use crate::acl::{self, Acl};
use crate::record::Record;
use crate::{Inode, Kind, NAME_BYTES_MAX, Naming, NamingError, Result};

pub(crate) const PREFIX: &[u8] = b"x";
/// The longest list that `listxattr` can return.
const LIST_BYTES_MAX: u32 = 65536;

/// What setting an extended attribute expects to find.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum XattrMode {
    /// Either.
    #[default]
    Set,
    /// That there is none of that name.
    Create,
    /// That there is one.
    Replace,
}

pub(crate) fn key(name: &[u8]) -> SmallVec<[u8; 64]> {
    PREFIX.iter().chain(name).copied().collect()
}

/// What a name adds to the list.
pub(crate) fn list_bytes(name: &[u8]) -> u32 {
    name.len() as u32 + 1
}

pub(crate) fn is_acl(name: &[u8]) -> bool {
    name == acl::ACCESS || name == acl::DEFAULT
}

fn check_name(name: &[u8]) -> Result<()> {
    if !(1..=NAME_BYTES_MAX).contains(&name.len()) {
        return Err(NamingError::XattrName);
    }
    let spaces: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
    match spaces.iter().find_map(|space| name.strip_prefix(*space)) {
        Some(rest) if rest.is_empty() || rest.contains(&0) => {
            Err(NamingError::Invalid("a name goes on after its namespace, and has no NUL"))
        }
        None if !is_acl(name) => {
            Err(NamingError::Unsupported("the namespaces are user, trusted and security"))
        }
        _ => Ok(()),
    }
}

impl Naming {
    /// The value of an extended attribute.
    pub fn xattr(&self, inode: Inode, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        self.stored_xattr(inode, &self.record(inode)?, name)?.ok_or(NamingError::NoXattr)
    }

    /// The names of a file's extended attributes, in byte order.
    pub fn list_xattrs(&self, inode: Inode) -> Result<Vec<Vec<u8>>> {
        if self.record(inode)?.xattr_list_bytes == 0 { Ok(Vec::new()) } else { self.stored_names(inode) }
    }

    /// Sets an extended attribute. Setting `system.posix_acl_access` sets the mode too.
    pub fn set_xattr(&self, inode: Inode, name: &[u8], value: &[u8], mode: XattrMode) -> Result<()> {
        self.change_xattr(inode, name, Some(value), mode, 0)
    }

    /// Removes an extended attribute. Removing an ACL that is not there is no error.
    pub fn remove_xattr(&self, inode: Inode, name: &[u8]) -> Result<()> {
        let mode = if is_acl(name) { XattrMode::Set } else { XattrMode::Replace };
        self.change_xattr(inode, name, None, mode, 0)
    }

    /// Also takes the bits `withdrawn` from the file's mode.
    pub(crate) fn change_xattr(
        &self,
        inode: Inode,
        name: &[u8],
        mut value: Option<&[u8]>,
        mode: XattrMode,
        withdrawn: u16,
    ) -> Result<()> {
        check_name(name)?;
        if value.is_some_and(|value| value.len() > ATTRIBUTE_VALUE_BYTES_MAX) {
            return Err(NamingError::XattrValue);
        }
        let _lock = self.locks.exclusive(inode);
        let mut record = self.record(inode)?;
        if name.starts_with(b"user.") && !matches!(record.kind, Kind::File | Kind::Directory) {
            return Err(NamingError::NotPermitted("only files and directories have user attributes"));
        }
        if is_acl(name) && !take_acl(&mut record, name, value)? {
            value = None;
        }
        let existed = self.stored_xattr(inode, &record, name)?.is_some();
        match (mode, existed) {
            (XattrMode::Create, true) => return Err(NamingError::Exists),
            (XattrMode::Replace, false) => return Err(NamingError::NoXattr),
            _ => {}
        }
        let listed = |present| if present { list_bytes(name) } else { 0 };
        let others = record.xattr_list_bytes.saturating_sub(listed(existed));
        record.xattr_list_bytes = others.saturating_add(listed(value.is_some()));
        if record.xattr_list_bytes > LIST_BYTES_MAX {
            return Err(NamingError::XattrsFull);
        }
        record.mode &= !withdrawn;
        record.ctime = self.clock.wall();

        let mut transaction = self.begin(match value {
            Some(value) => Intent::Add(inode.volume(), (name.len() + value.len()) as u64),
            None => Intent::Update(inode.file()),
        })?;
        if existed || value.is_some() {
            transaction.set(inode, &key(name), value)?;
        }
        transaction.store(inode, &record)
    }

    pub(crate) fn stored_xattr(&self, inode: Inode, record: &Record, name: &[u8]) -> Result<Option<Vec<u8>>> {
        if record.xattr_list_bytes == 0 {
            return Ok(None);
        }
        Ok(self.files.attribute(inode.file(), &key(name))?)
    }

    pub(crate) fn stored_names(&self, inode: Inode) -> Result<Vec<Vec<u8>>> {
        let keys = self.files.attribute_keys(inode.file(), PREFIX)?;
        Ok(keys.iter().filter_map(|key| key.strip_prefix(PREFIX)).map(Vec::from).collect())
    }

    pub(crate) fn acl(&self, inode: Inode, record: &Record, name: &[u8]) -> Result<Option<Acl>> {
        let Some(value) = self.stored_xattr(inode, record, name)? else { return Ok(None) };
        Acl::decode(&value).map_err(|_| NamingError::malformed("an access control list"))
    }
}

/// Checks a new ACL and brings the mode into line. Returns whether there is anything to store.
fn take_acl(record: &mut Record, name: &[u8], value: Option<&[u8]>) -> Result<bool> {
    if record.kind == Kind::Symlink {
        return Err(NamingError::Unsupported("a symbolic link has no ACL"));
    }
    let Some(acl) = value.map(Acl::decode).transpose()?.flatten() else { return Ok(false) };
    if name == acl::DEFAULT {
        return if record.is_directory() { Ok(true) } else { Err(NamingError::DefaultAcl) };
    }
    record.mode = record.mode & !0o777 | acl.mode();
    Ok(acl.is_extended())
}
