//! Making the replicas of the metadata equal.

use std::collections::BTreeSet;

use loris_interface::{BLOCK_BYTES, Error, FileId, FileNumber, FileType, Result, VolumeId};

use super::Findings;
use super::stored::{files_in, persist};
use crate::checkpoint::Exclusive;
use crate::members::Members;
use crate::metadata::{Metadata, ReplicaFiles, SYSTEM_VOLUME};

/// A search for the end of a file ends after this many pages that cannot be read.
const PROBES: u64 = 4096;

/// The length of a replica's file in pages, unless the device has lost track of it.
fn known_length(replica: ReplicaFiles<'_>, file: FileId) -> Option<u64> {
    match persist(|| replica.size(file)) {
        Err(Error::NoFile(_)) => Some(0),
        size => size.ok().map(|bytes| bytes.div_ceil(BLOCK_BYTES)).filter(|&pages| pages <= u32::MAX.into()),
    }
}

/// The most pages that any replica has of a file of the metadata.
pub(super) fn length_of(members: &Members, file: FileId) -> u64 {
    let probe = |replica: ReplicaFiles<'_>| {
        let mut length = 0;
        while let Some(block) =
            (length..length + PROBES).find(|&block| matches!(replica.read(file, block), Ok(Some(_))))
        {
            length = block + 1;
        }
        length
    };
    let replicas = members.replicas().filter_map(|(member, _)| ReplicaFiles::of(member));
    replicas.map(|replica| known_length(replica, file).unwrap_or_else(|| probe(replica))).max().unwrap_or(0)
}

/// Does without the journal: what the slowest tier has yet to get is whatever differs there.
pub(super) fn end_lag(
    guard: &Exclusive<'_>,
    members: &Members,
    metadata: &Metadata,
    findings: &mut Findings,
) {
    let replicas = |fast: bool| {
        let holders = members.replicas().filter(move |(member, _)| members.is_fast(member) == fast);
        holders.filter_map(|(member, _)| ReplicaFiles::of(member))
    };
    let mut files = BTreeSet::new();
    for (_, module) in members.replicas() {
        let stored = module.volumes().unwrap_or_default().into_iter().flat_map(|id| files_in(module, id));
        let stored = stored.filter(|&(_, file_type)| file_type == FileType::Metadata);
        files.extend(stored.map(|(file, _)| ReplicaFiles::named_by(file)));
    }
    files.retain(|&file| !is_journal(file));
    let mut older = 0u64;
    for file in files {
        for block in 0..length_of(members, file) {
            let lagging = || replicas(false).filter_map(|replica| replica.read(file, block).ok());
            match replicas(true).find_map(|replica| persist(|| replica.read(file, block)).ok()) {
                Some(newest) if lagging().any(|page| page != newest) => {
                    metadata.write(guard, file, block, newest)
                }
                Some(_) => {}
                None => older += u64::from(lagging().any(|page| page.is_some())),
            }
        }
    }
    metadata.end_lag();
    findings
        .mended
        .push("the journal is lost, so the replicas of the metadata are compared instead".to_owned());
    if older > 0 {
        findings.lost.push(format!(
            "{older} pages of metadata are left only on the slowest tier, which was behind: files that \
             changed in the last minutes before the crash may be as they were before"
        ));
    }
}

pub(super) fn is_journal(file: FileId) -> bool {
    file == FileId::new(SYSTEM_VOLUME, FileNumber(1))
}

/// Gives each replica an empty volume in the place of one that it has lost.
pub(super) fn add_volume(members: &Members, volume: VolumeId) -> Result<()> {
    for replica in members.replicas().filter_map(|(member, _)| ReplicaFiles::of(member)) {
        match replica.add_volume(None, volume) {
            Err(Error::VolumeExists(_)) => {}
            outcome => outcome?,
        }
    }
    Ok(())
}

/// Rewrites the pages of `file` that some replica lacks or has wrong, and returns how many those are.
/// A page that no replica has is left to whoever mends the tree that it is in.
pub(super) fn level(
    guard: &Exclusive<'_>,
    members: &Members,
    metadata: &Metadata,
    file: FileId,
    length: u64,
) -> u64 {
    let replicas = || members.replicas().filter_map(|(member, _)| Some((member, ReplicaFiles::of(member)?)));
    // Where a device has lost the file itself, even its holes and its end are damaged.
    let anew = replicas().any(|(_, replica)| known_length(replica, file).is_none());
    let mut pages = Vec::new();
    for block in 0..length {
        let Ok(page) = persist(|| metadata.find(file, block)) else { continue };
        let lags = metadata.is_pending(file, block);
        let mut current = replicas().filter(|(member, _)| members.is_fast(member) || !lags);
        if anew || current.any(|(_, replica)| !replica.read(file, block).is_ok_and(|held| held == page)) {
            pages.push((block, page));
        }
    }
    if anew {
        metadata.delete(guard, file);
    }
    let count = pages.len() as u64;
    pages.into_iter().for_each(|(block, page)| metadata.write(guard, file, block, page));
    count
}
