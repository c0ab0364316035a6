//! Inode numbers, and what `stat` shows.

use std::fmt;

use loris_interface::{FileId, FileNumber, FileType, Timestamp, VolumeId};
use serde::{Deserialize, Serialize};

const NUMBER_BITS: u32 = FileNumber::MAX.0.count_ones();

/// A [`FileId`] as one number. It never changes while the file exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Inode(pub u64);

impl Inode {
    /// The top of the first volume.
    pub const ROOT: Self = Self::top(VolumeId::FIRST);

    /// The top directory of `volume`.
    pub const fn top(volume: VolumeId) -> Self {
        Self::new(volume, FileNumber::FIRST)
    }

    // Volumes count from zero here, so that the root is 1, as FUSE wants it.
    pub(crate) const fn new(volume: VolumeId, number: FileNumber) -> Self {
        Self((volume.0.wrapping_sub(1) as u64) << NUMBER_BITS | number.0)
    }

    /// The volume that holds the file.
    pub const fn volume(self) -> VolumeId {
        VolumeId((self.0 >> NUMBER_BITS) as u32 + 1)
    }

    /// The file as the layers below know it.
    pub const fn file(self) -> FileId {
        FileId::new(self.volume(), FileNumber(self.0 & FileNumber::MAX.0))
    }

    pub(crate) fn is_top(self) -> bool {
        self.file().number == FileNumber::FIRST
    }
}

impl From<FileId> for Inode {
    fn from(file: FileId) -> Self {
        Self::new(file.volume, file.number)
    }
}

impl From<Inode> for FileId {
    fn from(inode: Inode) -> Self {
        inode.file()
    }
}

impl fmt::Display for Inode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// The POSIX file types. Their order is part of the disk format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[allow(missing_docs, reason = "POSIX defines them")]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharacterDevice,
    BlockDevice,
}

impl Kind {
    pub(crate) fn file_type(self) -> FileType {
        if self == Self::File { FileType::Data } else { FileType::Metadata }
    }
}

/// What `stat` shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// The file.
    pub inode: Inode,
    /// Tells it from an earlier file of the same number that a crash undid.
    pub generation: u32,
    /// Its type.
    pub kind: Kind,
    /// The permission bits, with setuid, setgid and sticky.
    pub mode: u16,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// Its names. A directory has two, and one for each directory in it.
    pub links: u32,
    /// The device that a device file stands for.
    pub device: u32,
    /// Its length in bytes.
    pub size: u64,
    /// The bytes that are not holes, each counted once however many copies it has.
    pub allocated_bytes: u64,
    /// When it was last read.
    pub atime: Timestamp,
    /// When its contents last changed.
    pub mtime: Timestamp,
    /// When its contents or attributes last changed.
    pub ctime: Timestamp,
    /// When it was made.
    pub birth: Timestamp,
}
