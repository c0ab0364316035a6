//! Filling the kernel's buffers with directory entries.

use rustix::fs::OFlags;
use zerocopy::IntoBytes;

use super::abi::{Dirent, EntryOut, TransferIn, opcode};
use super::adapter::Adapter;
use super::channel::{Refusal, Request};
use super::{convert, page_cache};
use crate::{Entry, Inode, Kind, Naming, Result};

const ALIGNMENT: usize = 8;
/// The cookies up to this one are those of `.` and `..`.
const LAST_DOT_COOKIE: u64 = 2;

/// The reply to a `READDIR` or `READDIRPLUS`.
pub(super) fn list(adapter: &Adapter, request: &mut Request<'_>) -> Result<Vec<u8>, Refusal> {
    let TransferIn { offset: cookie, bytes, open_flags, .. } = request.take()?;
    let (directory, room, plus) =
        (request.inode(), bytes as usize, request.header.opcode == opcode::READDIRPLUS);
    let head_bytes = size_of::<Dirent>() + if plus { size_of::<EntryOut>() } else { 0 };
    let limit = room / (head_bytes + ALIGNMENT);
    let (entries, record) = adapter.naming.read_directory_unrecorded(directory, cookie, limit)?;
    let marks = if cookie == 0 { page_cache::FIRST_PAGE } else { 0 };
    adapter.note_read(directory, &record, marks, OFlags::from_bits_retain(open_flags))?;

    let mut reply = Vec::new();
    for entry in dots(&adapter.naming, directory, cookie)?.into_iter().chain(entries) {
        let end = (reply.len() + head_bytes + entry.name.len()).next_multiple_of(ALIGNMENT);
        if end > room {
            break;
        }
        if plus {
            reply.extend(hold(adapter, &entry).as_bytes());
        }
        // The type is given as in `st_mode`, without the twelve bits of the mode.
        let (name_bytes, file_type) = (entry.name.len() as u32, convert::type_bits(entry.kind) >> 12);
        reply.extend(Dirent { inode: entry.inode.0, cookie: entry.cookie, name_bytes, file_type }.as_bytes());
        reply.extend(entry.name);
        reply.resize(end, 0);
    }
    Ok(reply)
}

/// `.` and `..`, if they come after `cookie`.
fn dots(naming: &Naming, directory: Inode, cookie: u64) -> Result<Vec<Entry>> {
    let dot = |name: &str, inode, cookie| Entry { name: name.into(), inode, kind: Kind::Directory, cookie };
    let mut entries = Vec::new();
    if cookie < 1 {
        entries.push(dot(".", directory, 1));
    }
    if cookie < LAST_DOT_COOKIE {
        entries.push(dot("..", naming.parent(directory)?, LAST_DOT_COOKIE));
    }
    Ok(entries)
}

/// The attributes of an entry, whose file the kernel then holds. Inode 0 has it list the name alone,
/// so a damaged file hides no others.
fn hold(adapter: &Adapter, entry: &Entry) -> EntryOut {
    match (entry.cookie > LAST_DOT_COOKIE).then(|| adapter.naming.attributes(entry.inode)) {
        Some(Ok(attributes)) => {
            adapter.naming.holds.add(entry.inode);
            adapter.describe(attributes).entry_out()
        }
        _ => EntryOut::default(),
    }
}
