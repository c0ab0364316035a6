//! Filling the kernel's buffers with directory entries.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{FileAttr, Generation, INodeNo, ReplyDirectory, ReplyDirectoryPlus};

use super::convert::{self, TIMEOUT};
use crate::{Entry, Inode, Kind, Naming, Result};

/// The least that an entry takes in a reply, without and with attributes.
const ENTRY_BYTES_MIN: usize = 32;
const ENTRY_PLUS_BYTES_MIN: usize = 160;

/// Up to `limit` entries after `cookie`, and `.` and `..` if they are still to come.
fn entries(naming: &Naming, directory: Inode, cookie: u64, limit: usize) -> Result<Vec<Entry>> {
    let dot = |name: &str, inode, cookie| Entry { name: name.into(), inode, kind: Kind::Directory, cookie };
    let mut entries = Vec::new();
    if cookie < 1 {
        entries.push(dot(".", directory, 1));
    }
    if cookie < 2 {
        entries.push(dot("..", naming.parent(directory)?, 2));
    }
    entries.append(&mut naming.read_directory(directory, cookie, limit)?);
    Ok(entries)
}

pub(super) fn fill(naming: &Naming, directory: Inode, cookie: u64, reply: &mut ReplyDirectory) -> Result<()> {
    for entry in entries(naming, directory, cookie, reply.remaining_capacity() / ENTRY_BYTES_MIN)? {
        let name = OsStr::from_bytes(&entry.name);
        if reply.add(INodeNo(entry.inode.0), entry.cookie, convert::file_type(entry.kind), name) {
            break;
        }
    }
    Ok(())
}

pub(super) fn fill_plus(
    naming: &Naming,
    directory: Inode,
    cookie: u64,
    reply: &mut ReplyDirectoryPlus,
) -> Result<()> {
    for entry in entries(naming, directory, cookie, reply.remaining_capacity() / ENTRY_PLUS_BYTES_MIN)? {
        // The kernel neither reads the attributes of `.` and `..` nor counts them as looked up.
        let is_dot = entry.cookie <= 2;
        let (attr, generation) = match (!is_dot).then(|| naming.attributes(entry.inode)) {
            Some(Ok(attributes)) => (convert::attr(&attributes), attributes.generation),
            // A damaged file must not hide the others. Given an impossible size, the kernel lists
            // the name, caches nothing, and sends a forget.
            _ => (FileAttr { size: u64::MAX, ..convert::bare(entry.inode.0, entry.kind) }, 0),
        };
        let name = OsStr::from_bytes(&entry.name);
        if reply.add(attr.ino, entry.cookie, name, &TIMEOUT, &attr, Generation(generation.into())) {
            break;
        }
        if !is_dot {
            naming.holds.add(entry.inode);
        }
    }
    Ok(())
}
