//! The ledger: one hidden file in each volume, for what no directory records.
//!
//! It lists the volume's orphans: files that have no name but may still be open. The ledger of the
//! first volume also lists the other volumes, and carries the header of this layer.

use std::ops::ControlFlow;

use loris_interface::{Error, FileId, FileNumber, Files, VolumeId};

use crate::directory::HashKey;
use crate::tree::Tree;
use crate::volumes::{Attachment, VolumeKind};
use crate::{Inode, NamingError, Result};

/// The ledger's file number: the one after the top directory's.
pub(crate) const NUMBER: FileNumber = FileNumber(FileNumber::FIRST.0 + 1);
pub(crate) const HEADER_KEY: &[u8] = b"h";
const VERSION: u8 = 1;
const ORPHAN: u8 = b'o';
const VOLUME: u8 = b'v';
const MALFORMED: Error = Error::Malformed { what: "a ledger" };
const KINDS: [VolumeKind; 3] = [VolumeKind::Plain, VolumeKind::Snapshot, VolumeKind::Clone];

pub(crate) fn file(volume: VolumeId) -> FileId {
    FileId::new(volume, NUMBER)
}

pub(crate) fn encode_header(key: &HashKey) -> Vec<u8> {
    [&[VERSION], &key.0[..]].concat()
}

pub(crate) fn decode_header(value: &[u8]) -> Result<HashKey> {
    match value {
        [VERSION, key @ ..] => Ok(HashKey(key.try_into().map_err(|_| MALFORMED)?)),
        &[found, ..] if found > VERSION => Err(NamingError::NewerFormat { found, known: VERSION }),
        _ => Err(MALFORMED.into()),
    }
}

fn key(section: u8, number: u64) -> [u8; 9] {
    let mut key = [section; 9];
    key[1..].copy_from_slice(&number.to_be_bytes());
    key
}

fn decode_volume(id: u64, value: &[u8]) -> Option<(VolumeId, Attachment)> {
    let (covered, &[kind]) = value.split_first_chunk()? else { return None };
    let covered = Inode(u64::from_le_bytes(*covered));
    let id = VolumeId(id.try_into().ok()?);
    // A volume is younger than the one that holds it, so none can lie within itself.
    let attachment = Attachment { covered, kind: *KINDS.get(usize::from(kind))? };
    (covered.volume() < id && id <= VolumeId::MAX).then_some((id, attachment))
}

/// Whether a ledger with this entry can be read. Sections that are not known are never looked at.
pub(crate) fn is_entry(key: &[u8], value: &[u8]) -> bool {
    let number = key.get(1..).and_then(|number| number.try_into().ok()).map(u64::from_be_bytes);
    match key.first() {
        Some(&ORPHAN) => number.is_some_and(|number| (NUMBER.0 + 1..=FileNumber::MAX.0).contains(&number)),
        Some(&VOLUME) => number.is_some_and(|id| decode_volume(id, value).is_some()),
        _ => true,
    }
}

pub(crate) struct Ledger<'a> {
    volume: VolumeId,
    pub(crate) tree: Tree<'a>,
}

impl<'a> Ledger<'a> {
    pub(crate) fn new(files: &'a dyn Files, volume: VolumeId) -> Self {
        Self { volume, tree: Tree::new(files, file(volume)) }
    }

    pub(crate) fn add_orphan(&mut self, inode: Inode) -> Result<()> {
        loris_btree::insert(&mut self.tree, &key(ORPHAN, inode.file().number.0), &[])?;
        Ok(())
    }

    pub(crate) fn remove_orphan(&mut self, inode: Inode) -> Result<()> {
        loris_btree::remove(&mut self.tree, &key(ORPHAN, inode.file().number.0))?;
        Ok(())
    }

    /// Up to `limit` orphans, from number `start` on.
    pub(crate) fn orphans(&self, start: FileNumber, limit: usize) -> Result<Vec<Inode>> {
        let numbers = start.0.max(NUMBER.0 + 1)..=FileNumber::MAX.0;
        self.section(ORPHAN, start.0, limit, |number, _| {
            numbers.contains(&number).then(|| Inode::new(self.volume, FileNumber(number)))
        })
    }

    pub(crate) fn add_volume(&mut self, volume: VolumeId, attachment: Attachment) -> Result<()> {
        let value = [&attachment.covered.0.to_le_bytes()[..], &[attachment.kind as u8]].concat();
        loris_btree::insert(&mut self.tree, &key(VOLUME, volume.0.into()), &value)?;
        Ok(())
    }

    pub(crate) fn remove_volume(&mut self, volume: VolumeId) -> Result<()> {
        loris_btree::remove(&mut self.tree, &key(VOLUME, volume.0.into()))?;
        Ok(())
    }

    pub(crate) fn volumes(&self) -> Result<Vec<(VolumeId, Attachment)>> {
        self.section(VOLUME, 0, crate::VOLUMES_MAX, decode_volume)
    }

    fn section<T>(
        &self,
        section: u8,
        start: u64,
        limit: usize,
        decode: impl Fn(u64, &[u8]) -> Option<T>,
    ) -> Result<Vec<T>> {
        let mut found = Vec::new();
        loris_btree::scan(&self.tree, &key(section, start), |key, value| {
            if key.first() != Some(&section) || found.len() == limit {
                return Ok(ControlFlow::Break(()));
            }
            let number = u64::from_be_bytes(key[1..].try_into().map_err(|_| MALFORMED)?);
            found.push(decode(number, value).ok_or(MALFORMED)?);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(found)
    }
}
