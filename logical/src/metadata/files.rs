//! One replica, as files of one module.
//!
//! A replica has physical volumes of its own, one for each volume of the pool. Deleting those takes
//! no room, however many snapshots share them, so a replica can always be dropped.

use std::sync::Arc;

use loris_btree::{PAGE_BYTES, Page};
use loris_interface::{BLOCK_BYTES, Error, FileId, FileNumber, FileType, Module, NewFile, Result, VolumeId};

use crate::members::{Member, Replica};

/// Added to a volume's id, gives the physical volume that holds its metadata.
const REPLICA_VOLUMES: u32 = 1 << 31;

pub(crate) fn is_replica_volume(physical: VolumeId) -> bool {
    physical.0 >= REPLICA_VOLUMES
}

/// Deletes whatever `module` has of a replica.
pub(super) fn clear(module: &dyn Module) -> Result<()> {
    let mut volumes = module.volumes()?.into_iter().filter(|&volume| is_replica_volume(volume));
    volumes.try_for_each(|volume| module.delete_volume(volume))
}

pub(crate) fn unless_absent(result: Result<()>) -> Result<()> {
    if matches!(result, Err(Error::NoFile(_) | Error::NoVolume(_))) { Ok(()) } else { result }
}

#[derive(Clone, Copy)]
pub(crate) struct ReplicaFiles<'a> {
    module: &'a dyn Module,
    /// What is added to the id of a volume.
    base: u32,
}

impl<'a> ReplicaFiles<'a> {
    /// The replica of a device in service, whole or not.
    pub(crate) fn of(member: &'a Member) -> Option<Self> {
        let base = match member.replica() {
            Replica::None => return None,
            Replica::Filling | Replica::Whole => REPLICA_VOLUMES,
            Replica::Format1 { .. } => 0,
        };
        Some(Self { module: member.online()?, base })
    }

    fn volume(self, volume: VolumeId) -> VolumeId {
        VolumeId(volume.0 | self.base)
    }

    pub(crate) fn file(self, file: FileId) -> FileId {
        FileId::new(self.volume(file.volume), file.number)
    }

    /// The file of the pool's metadata that a physical file holds, if it is in a replica's volume.
    pub(crate) fn named_by(physical: FileId) -> FileId {
        FileId::new(VolumeId(physical.volume.0 & !REPLICA_VOLUMES), physical.number)
    }

    /// One page, or `None` if it is not there.
    pub(crate) fn read(self, file: FileId, block: u64) -> Result<Option<Arc<Page>>> {
        let (file, offset) = (self.file(file), block * BLOCK_BYTES);
        let mut page = [0; PAGE_BYTES];
        match self.module.read(file, offset, &mut page) {
            Ok(PAGE_BYTES) => {
                let hole = page == [0; PAGE_BYTES]
                    && self.module.next_data(file, offset..offset + BLOCK_BYTES)?.is_none();
                Ok((!hole).then(|| Arc::new(page)))
            }
            Ok(_) | Err(Error::NoFile(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Replaces one page, or with `None` frees it.
    pub(super) fn write(self, file: FileId, block: u64, page: Option<&Page>) -> Result<()> {
        let offset = block * BLOCK_BYTES;
        match page {
            Some(page) => self.write_bytes(file, offset, page),
            None => unless_absent(self.module.punch(self.file(file), offset..offset + BLOCK_BYTES)),
        }
    }

    pub(super) fn read_bytes(self, file: FileId, buffer: &mut [u8]) -> Result<usize> {
        self.module.read(self.file(file), 0, buffer)
    }

    pub(super) fn write_bytes(self, file: FileId, offset: u64, bytes: &[u8]) -> Result<()> {
        let file = self.file(file);
        match self.module.write(file, offset, bytes) {
            Err(Error::NoFile(_)) => {
                self.module.create(file, &NewFile::new(FileType::Metadata))?;
                self.module.write(file, offset, bytes)
            }
            other => other,
        }
    }

    pub(super) fn delete(self, file: FileId) -> Result<()> {
        unless_absent(self.module.delete(self.file(file)))
    }

    /// The length of `file` in bytes.
    pub(crate) fn size(self, file: FileId) -> Result<u64> {
        Ok(self.module.stat(self.file(file))?.size)
    }

    /// How many pages of `file` are stored.
    pub(crate) fn pages(self, file: FileId) -> Result<u64> {
        Ok(self.module.stat(self.file(file))?.allocated_bytes / BLOCK_BYTES)
    }

    /// The first page of `file` from `block` on that is stored.
    pub(super) fn next_page(self, file: FileId, block: u64) -> Result<Option<u64>> {
        let (file, offset) = (self.file(file), block * BLOCK_BYTES);
        // Asking for no more than one page does not walk to the end of a long run.
        let next = match self.module.next_data(file, offset..offset + BLOCK_BYTES) {
            Ok(None) => self.module.next_data(file, offset..u64::MAX),
            other => other,
        };
        match next {
            Err(Error::NoFile(_)) => Ok(None),
            next => Ok(next?.map(|run| run.start / BLOCK_BYTES)),
        }
    }

    /// The first page from `block` on in which `file` may differ from its version in `other`.
    pub(super) fn next_difference(self, file: FileId, other: VolumeId, block: u64) -> Result<Option<u64>> {
        Ok(self.module.next_difference(self.file(file), self.volume(other), block)?.map(|run| run.start))
    }

    /// Rewrites a bad page, where it lies if that can be done.
    pub(super) fn repair(self, file: FileId, block: u64, page: &Page) -> Result<()> {
        if self.module.heal(self.file(file), block * BLOCK_BYTES, page)? {
            return Ok(());
        }
        self.write(file, block, Some(page))
    }

    /// The first physical file from `start` on in its volume, and whether it holds metadata.
    pub(super) fn next_file(self, start: FileId) -> Result<Option<(FileNumber, bool)>> {
        let found = self.module.list(self.file(start), 1)?.pop();
        let found = found.filter(|(file, _)| file.volume == self.volume(start.volume));
        Ok(found.map(|(file, file_type)| (file.number, file_type == FileType::Metadata)))
    }

    /// Whether it has physical volumes of its own.
    pub(super) fn is_apart(self) -> bool {
        self.base != 0
    }

    /// Makes its volume for `volume`, empty or as a clone of that for `source`.
    pub(crate) fn add_volume(self, source: Option<VolumeId>, volume: VolumeId) -> Result<()> {
        match source {
            Some(source) => self.module.clone_volume(self.volume(source), self.volume(volume)),
            None => self.module.create_volume(self.volume(volume)),
        }
    }

    /// The same for a new volume. Where the device has lost its record of volumes, only a delete
    /// keeps that from starting with all its files lost.
    pub(super) fn start_volume(self, source: Option<VolumeId>, volume: VolumeId) -> Result<()> {
        self.delete_volume(volume)?;
        self.add_volume(source, volume)
    }

    pub(super) fn delete_volume(self, volume: VolumeId) -> Result<()> {
        unless_absent(self.module.delete_volume(self.volume(volume)))
    }
}
