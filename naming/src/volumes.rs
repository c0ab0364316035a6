//! Volumes, snapshots and clones, each of which appears as a directory.
//!
//! A volume covers an ordinary empty directory, as a mount does. Only the table here knows that,
//! so a snapshot of the volume around it has just the empty directory.

use std::collections::BTreeMap;
use std::path::PathBuf;

use loris_interface::{Hint, Intent, VolumeId};
use serde::{Deserialize, Serialize};

use crate::directory::Link;
use crate::naming::furnish;
use crate::{Attributes, Caller, Inode, Kind, Naming, NamingError, Result};

/// The most volumes that a pool has at one time, snapshots and clones included.
pub const VOLUMES_MAX: usize = 10_000;
/// What must be free for a volume to be made.
const VOLUME_BYTES: u64 = 64 << 10;

/// How a volume came to be. The order is part of the disk format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum VolumeKind {
    /// It began empty.
    Plain,
    /// It is a read-only copy of another.
    Snapshot,
    /// It began as a copy of another.
    Clone,
}

/// One line of [`Naming::volumes`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Volume {
    /// Its top directory is [`Inode::top`] of this.
    pub id: VolumeId,
    /// How it came to be.
    pub kind: VolumeKind,
    /// Where it appears, from the root and starting with `/`.
    pub path: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Attachment {
    pub(crate) covered: Inode,
    pub(crate) kind: VolumeKind,
}

/// Every volume but the first.
#[derive(Default)]
pub(crate) struct VolumeTable {
    pub(crate) by_id: BTreeMap<VolumeId, Attachment>,
    by_covered: BTreeMap<Inode, VolumeId>,
}

impl VolumeTable {
    pub(crate) fn insert(&mut self, volume: VolumeId, attachment: Attachment) {
        self.by_id.insert(volume, attachment);
        self.by_covered.insert(attachment.covered, volume);
    }

    fn remove(&mut self, volume: VolumeId) {
        if let Some(attachment) = self.by_id.remove(&volume) {
            self.by_covered.remove(&attachment.covered);
        }
    }

    pub(crate) fn covering(&self, directory: Inode) -> Option<VolumeId> {
        self.by_covered.get(&directory).copied()
    }

    fn has_volumes_within(&self, volume: VolumeId) -> bool {
        self.by_covered.range(Inode::top(volume)..).next().is_some_and(|(inode, _)| inode.volume() == volume)
    }
}

impl Naming {
    /// Makes an empty volume that appears as `name` in `parent`, and returns its top directory.
    pub fn create_volume(
        &self,
        parent: Inode,
        name: &[u8],
        mode: u16,
        caller: &Caller,
    ) -> Result<Attributes> {
        self.attach(VolumeKind::Plain, None, (parent, name), mode & 0o1777, caller)
    }

    /// Makes a read-only copy of the volume whose top is `source`, sharing all its blocks.
    pub fn snapshot(&self, source: Inode, parent: Inode, name: &[u8]) -> Result<Attributes> {
        self.copy_volume(VolumeKind::Snapshot, source, (parent, name))
    }

    /// Makes a writable copy of the volume or snapshot whose top is `source`, sharing all its blocks.
    pub fn clone_volume(&self, source: Inode, parent: Inode, name: &[u8]) -> Result<Attributes> {
        self.copy_volume(VolumeKind::Clone, source, (parent, name))
    }

    fn copy_volume(&self, kind: VolumeKind, source: Inode, place: (Inode, &[u8])) -> Result<Attributes> {
        let top = self.record(source)?;
        if !source.is_top() {
            return Err(NamingError::NotVolume);
        }
        self.attach(kind, Some(source.volume()), place, top.mode, &Caller::new(top.uid, top.gid))
    }

    fn attach(
        &self,
        kind: VolumeKind,
        source: Option<VolumeId>,
        (parent, name): (Inode, &[u8]),
        mode: u16,
        caller: &Caller,
    ) -> Result<Attributes> {
        let name = self.hash_key.name(name)?;
        let _reshaping = self.reshaping.lock();
        let _lock = self.locks.exclusive(parent);
        let mut directory = self.directory(parent)?;
        let cookie = directory.vacancy(name)?;
        if self.volumes.read().by_id.len() + 1 >= VOLUMES_MAX {
            return Err(NamingError::TooManyVolumes { limit: VOLUMES_MAX });
        }
        // The transaction below answers for the new volume, and this for the one around it.
        drop(self.begin(Intent::Add(parent.volume(), VOLUME_BYTES))?);
        let draft = self.draft(&directory, Kind::Directory, mode, caller)?;
        let covered = self.next_inode(parent)?;
        directory.insert(name, Link { inode: covered, kind: Kind::Directory, cookie }, draft.record.birth)?;
        let (volume, attachment) = (self.files.next_volume()?, Attachment { covered, kind });
        let top = Inode::top(volume);
        let (_ledger_lock, mut ledger) = self.lock_ledger(VolumeId::FIRST);
        ledger.add_volume(volume, attachment)?;

        let mut transaction =
            self.begin(Intent::AddVolume { source, writable: kind != VolumeKind::Snapshot })?;
        if let Some(source) = source {
            transaction.apply(|files| files.clone_volume(source, volume))?;
            transaction.store_hint(top, parent, name.bytes)?;
        } else {
            transaction.apply(|files| files.create_volume(volume))?;
            let hint = Hint { parent: parent.file(), name: name.bytes.to_vec() };
            furnish(&mut transaction, volume, Some(hint), &draft.record)?;
            draft.store_acls(&mut transaction, top)?;
        }
        if kind == VolumeKind::Snapshot {
            transaction.apply(|files| files.freeze_volume(volume))?;
        }
        draft.make(&mut transaction, covered, (parent, name.bytes))?;
        transaction.store_directory(&directory)?;
        transaction.store_tree(&ledger.tree)?;
        self.volumes.write().insert(volume, attachment);
        drop(transaction);
        if kind == VolumeKind::Clone {
            self.sweep_later(volume);
        }
        self.attributes(top)
    }

    /// Deletes the volume that appears as `name` in `parent`, with all its files, open or not.
    pub fn delete_volume(&self, parent: Inode, name: &[u8]) -> Result<()> {
        let name = self.hash_key.name(name)?;
        let _reshaping = self.reshaping.lock();
        let _lock = self.locks.exclusive(parent);
        let mut directory = self.directory(parent)?;
        let link = directory.find(name)?.ok_or(NamingError::NotFound)?;
        self.check_writable(parent)?;
        let volume = self.volumes.read().covering(link.inode).ok_or(NamingError::NotVolume)?;
        if self.volumes.read().has_volumes_within(volume) {
            return Err(NamingError::HoldsVolumes);
        }
        directory.remove(link, self.clock.wall())?;
        let (_ledger_lock, mut ledger) = self.lock_ledger(VolumeId::FIRST);
        ledger.remove_volume(volume)?;

        let mut transaction = self.begin(Intent::Exclusive)?;
        transaction.apply(|files| files.delete_volume(volume))?;
        transaction.apply(|files| files.delete(link.inode.file()))?;
        transaction.store_directory(&directory)?;
        transaction.store_tree(&ledger.tree)?;
        self.volumes.write().remove(volume);
        Ok(())
    }

    /// All volumes, oldest first.
    pub fn volumes(&self) -> Result<Vec<Volume>> {
        let _reshaping = self.reshaping.lock();
        let describe = |(id, kind)| {
            let path = self.path_of(Inode::top(id))?.ok_or(NamingError::malformed("the top of a volume"))?;
            Ok(Volume { id, kind, path })
        };
        self.volume_kinds().into_iter().map(describe).collect()
    }

    pub(crate) fn volume_kinds(&self) -> Vec<(VolumeId, VolumeKind)> {
        let table = self.volumes.read();
        let others = table.by_id.iter().map(|(&id, attachment)| (id, attachment.kind));
        [(VolumeId::FIRST, VolumeKind::Plain)].into_iter().chain(others).collect()
    }
}
