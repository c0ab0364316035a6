//! Directories: ordered maps from a cookie to a name and the file that it names.
//!
//! A cookie is the hash of the name followed by a slot number, which tells apart names of equal
//! hash. An entry keeps its cookie for life, so a listing can go on from one whatever has changed.

use std::ops::ControlFlow;

use loris_interface::{Error, FileNumber, Timestamp};

use crate::record::Record;
use crate::tree::Tree;
use crate::{Inode, Kind, LINKS_MAX, NamingError, Result};

/// The longest name.
pub const NAME_BYTES_MAX: usize = 255;
const SLOTS: u64 = 256;
const NUMBER_BYTES: usize = 5;
const MALFORMED: Error = Error::Malformed { what: "a directory entry" };
const KINDS: [Kind; 7] = [
    Kind::File,
    Kind::Directory,
    Kind::Symlink,
    Kind::Fifo,
    Kind::Socket,
    Kind::CharacterDevice,
    Kind::BlockDevice,
];

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Any bytes but `/` and NUL.
    pub name: Vec<u8>,
    /// The file that it names.
    pub inode: Inode,
    /// That file's type.
    pub kind: Kind,
    /// Where a listing goes on after this entry. At least 256, and below 2^63.
    pub cookie: u64,
}

/// Keys the hash of names, for the life of a pool.
#[derive(Clone, Copy)]
pub(crate) struct HashKey(pub(crate) [u8; 32]);

impl HashKey {
    /// The key need not be secret: even with it, each collision takes 2^55 tries to find.
    pub(crate) fn derive(material: &[u8]) -> Self {
        Self(blake3::derive_key("Loris directory hash", material))
    }

    /// Checks a name and finds its place in a directory.
    pub(crate) fn name<'a>(&self, bytes: &'a [u8]) -> Result<Name<'a>> {
        if bytes.len() > NAME_BYTES_MAX {
            return Err(NamingError::NameTooLong { what: "the name", limit: NAME_BYTES_MAX });
        }
        if !is_name(bytes) {
            return Err(NamingError::Invalid("a name is not empty, `.` or `..`, and has no `/` or NUL"));
        }
        let mut hash = [0; 8];
        hash.copy_from_slice(&blake3::keyed_hash(&self.0, bytes).as_bytes()[..8]);
        // Offsets are signed, and the lowest are for `.` and `..`.
        let first_cookie = (u64::from_le_bytes(hash) >> 1).max(SLOTS) / SLOTS * SLOTS;
        Ok(Name { bytes, first_cookie })
    }
}

fn is_name(bytes: &[u8]) -> bool {
    !matches!(bytes, b"" | b"." | b"..") && !bytes.iter().any(|byte| matches!(byte, b'/' | 0))
}

/// A valid name, hashed.
#[derive(Clone, Copy)]
pub(crate) struct Name<'a> {
    pub(crate) bytes: &'a [u8],
    first_cookie: u64,
}

impl Name<'_> {
    pub(crate) fn may_have(self, cookie: u64) -> bool {
        cookie / SLOTS == self.first_cookie / SLOTS
    }
}

/// An entry without its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) inode: Inode,
    pub(crate) kind: Kind,
    pub(crate) cookie: u64,
}

/// A directory being read or edited. Edits reach the file when a transaction stores it.
pub(crate) struct Directory<'a> {
    pub(crate) inode: Inode,
    pub(crate) record: Record,
    pub(crate) tree: Tree<'a>,
}

impl Directory<'_> {
    /// Hands `visit` the entries from cookie `start` on, until it breaks.
    pub(crate) fn scan(
        &self,
        start: u64,
        mut visit: impl FnMut(Link, &[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        if self.record.entries == 0 {
            return Ok(());
        }
        let mut lowest = start.max(SLOTS);
        Ok(loris_btree::scan(&self.tree, &start.to_be_bytes(), |key, value| {
            let (link, name) = self.decode(key, value).ok_or(MALFORMED)?;
            // A cookie out of order would send a listing round in circles.
            if !(lowest..=i64::MAX as u64).contains(&link.cookie) {
                return Err(MALFORMED);
            }
            lowest = link.cookie + 1;
            Ok(visit(link, name))
        })?)
    }

    pub(crate) fn decode<'v>(&self, key: &[u8], value: &'v [u8]) -> Option<(Link, &'v [u8])> {
        let (&[a, b, c, d, e, kind], name) = value.split_first_chunk()?;
        let number = FileNumber(u64::from_le_bytes([a, b, c, d, e, 0, 0, 0]));
        let link = Link {
            inode: Inode::new(self.inode.volume(), number),
            kind: *KINDS.get(usize::from(kind))?,
            cookie: u64::from_be_bytes(key.try_into().ok()?),
        };
        (number > crate::ledger::NUMBER && name.len() <= NAME_BYTES_MAX && is_name(name))
            .then_some((link, name))
    }

    /// The entry of `name`, or else the first free cookie for it, if there is one.
    fn search(&self, name: Name<'_>) -> Result<Result<Link, Option<u64>>> {
        let (mut found, mut free) = (None, name.first_cookie);
        self.scan(name.first_cookie, |link, bytes| {
            found = (bytes == name.bytes).then_some(link);
            free += u64::from(link.cookie == free);
            let done = found.is_some() || !name.may_have(link.cookie);
            if done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        Ok(found.ok_or(name.may_have(free).then_some(free)))
    }

    pub(crate) fn find(&self, name: Name<'_>) -> Result<Option<Link>> {
        Ok(self.search(name)?.ok())
    }

    /// The cookie that a new entry for `name` would get.
    pub(crate) fn vacancy(&self, name: Name<'_>) -> Result<u64> {
        if self.record.links == 0 {
            return Err(NamingError::NotFound);
        }
        match self.search(name)? {
            Ok(_) => Err(NamingError::Exists),
            Err(free) => Ok(free.ok_or(Error::NoSpace)?),
        }
    }

    /// Adds an entry at a cookie that is free.
    pub(crate) fn insert(&mut self, name: Name<'_>, link: Link, now: Timestamp) -> Result<()> {
        if link.kind == Kind::Directory {
            if self.record.links >= LINKS_MAX {
                return Err(NamingError::TooManyLinks);
            }
            self.record.links += 1;
        }
        let number = link.inode.file().number.0.to_le_bytes();
        let value = [&number[..NUMBER_BYTES], &[link.kind as u8], name.bytes].concat();
        loris_btree::insert(&mut self.tree, &link.cookie.to_be_bytes(), &value)?;
        self.record.entries = self.record.entries.saturating_add(1);
        self.record.modified(now);
        Ok(())
    }

    pub(crate) fn remove(&mut self, link: Link, now: Timestamp) -> Result<()> {
        loris_btree::remove(&mut self.tree, &link.cookie.to_be_bytes())?;
        self.record.entries = self.record.entries.saturating_sub(1);
        self.record.links = self.record.links.saturating_sub(u32::from(link.kind == Kind::Directory));
        self.record.modified(now);
        // An empty directory gives up its pages, so a count that is too low would lose names.
        if self.record.entries == 0 {
            loris_btree::scan(&self.tree, &[], |_, _| Err(Error::Malformed { what: "a count of entries" }))?;
        }
        Ok(())
    }

    /// Points an entry at another file. It keeps its cookie.
    pub(crate) fn redirect(&mut self, name: Name<'_>, old: Link, to: Link, now: Timestamp) -> Result<()> {
        self.record.entries = self.record.entries.saturating_sub(1);
        self.record.links = self.record.links.saturating_sub(u32::from(old.kind == Kind::Directory));
        self.insert(name, Link { cookie: old.cookie, ..to }, now)
    }
}

#[cfg(test)]
mod tests {
    use loris_interface::conformance::MemoryFiles;
    use loris_interface::{FileType, Files, NewFile};

    use super::*;
    use crate::Caller;

    #[test]
    fn names_of_one_hash_keep_their_cookies_until_the_slots_run_out() {
        let (files, inode, now) = (MemoryFiles::new(), Inode::ROOT, Timestamp::default());
        files.create(inode.file(), &NewFile::new(FileType::Metadata)).unwrap();
        let record = Record::new(Kind::Directory, 0, &Caller::ROOT, now);
        let mut directory = Directory { inode, record, tree: Tree::new(&files, inode.file()) };
        let names: Vec<_> = (0..=SLOTS).map(|index| format!("{index:0100}")).collect();
        let name = |slot: u64| Name { bytes: names[slot as usize].as_bytes(), first_cookie: 7 * SLOTS };
        let link = |slot: u64| Link { inode: Inode(10 + slot), kind: Kind::File, cookie: 7 * SLOTS + slot };
        for slot in 0..SLOTS {
            assert_eq!(directory.vacancy(name(slot)).unwrap(), link(slot).cookie);
            directory.insert(name(slot), link(slot), now).unwrap();
        }
        assert!(matches!(directory.vacancy(name(SLOTS)), Err(NamingError::Storage(Error::NoSpace))));

        directory.remove(link(100), now).unwrap();
        assert_eq!(directory.vacancy(name(SLOTS)).unwrap(), link(100).cookie);
        for slot in 0..SLOTS {
            assert_eq!(directory.find(name(slot)).unwrap(), (slot != 100).then(|| link(slot)));
        }
    }

    #[test]
    fn the_hash_of_a_name_never_changes() {
        // Existing pools depend on this value.
        assert_eq!(HashKey([7; 32]).name(b"loris").unwrap().first_cookie, 5_915_174_980_673_257_984);
    }
}
