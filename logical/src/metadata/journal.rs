//! The list, on the fast replicas, of what those of the slowest tier have yet to get.

use loris_interface::{Error, FileId, FileNumber, Result};
use serde::{Deserialize, Serialize};

use super::{Batch, ReplicaFiles, SYSTEM_VOLUME};
use crate::members::Members;

pub(super) const JOURNAL: FileId = FileId::new(SYSTEM_VOLUME, FileNumber(1));
pub(super) const JOURNAL_BYTES_MAX: u64 = 4 << 20;
const MALFORMED: Error = Error::Malformed { what: "the metadata journal" };

#[derive(Serialize, Deserialize)]
enum Entry {
    Written(FileId, u64),
    Deleted(FileId),
}

/// The entries that `fresh` adds to those for `backlog`.
pub(super) fn entries(fresh: &Batch, backlog: &Batch) -> Result<Vec<u8>> {
    let is_new = |key: &&(FileId, u64)| fresh.deleted.contains(&key.0) || !backlog.pages.contains_key(key);
    let written = fresh.pages.keys().filter(is_new).map(|&(file, block)| Entry::Written(file, block));
    let mut entries = fresh.deleted.iter().map(|&file| Entry::Deleted(file)).chain(written);
    entries.try_fold(Vec::new(), |bytes, entry| postcard::to_extend(&entry, bytes)).map_err(|_| MALFORMED)
}

/// The backlog that a journal of `length` bytes lists.
pub(super) fn read(members: &Members, length: u64) -> Result<Batch> {
    let readable = || members.fast().filter(|(member, _)| member.replica().is_readable());
    let sources = || readable().filter_map(|(member, _)| ReplicaFiles::of(member));
    let mut bytes = vec![0; length.min(JOURNAL_BYTES_MAX) as usize];
    let whole = |source: ReplicaFiles<'_>| {
        source.read_bytes(JOURNAL, &mut bytes).is_ok_and(|count| count as u64 == length)
    };
    if length > 0 && !sources().any(whole) {
        return Err(MALFORMED);
    }
    let (mut backlog, mut rest) = (Batch::default(), &bytes[..]);
    while !rest.is_empty() {
        let entry;
        (entry, rest) = postcard::take_from_bytes(rest).map_err(|_| MALFORMED)?;
        match entry {
            Entry::Written(_, block) if block >> 51 != 0 => return Err(MALFORMED),
            Entry::Written(file, block) => backlog.write(file, block, None),
            Entry::Deleted(file) => backlog.delete(file),
        }
    }
    for (&(file, block), page) in &mut backlog.pages {
        *page = sources().find_map(|source| source.read(file, block).ok()?);
    }
    Ok(backlog)
}
