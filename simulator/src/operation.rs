//! What a client asks of the file system.

use loris_naming::{Allocation, RenameMode};

/// One call of the naming layer, which the reference model makes too.
///
/// Paths are relative to the top of the pool, which is the empty path. Where a file is expected,
/// [`Operation::HELD`] stands for the one that is held open.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each is the call of the same name in the naming layer")]
pub enum Operation {
    Create(String),
    MakeDirectory(String),
    MakeFifo(String),
    Symlink {
        path: String,
        target: String,
    },
    Link {
        from: String,
        to: String,
    },
    Unlink(String),
    RemoveDirectory(String),
    Rename {
        from: String,
        to: String,
        mode: RenameMode,
    },
    /// Writes the bytes that [`Operation::pattern`] gives.
    Write {
        path: String,
        offset: u64,
        length: u64,
        tag: u32,
    },
    Read {
        path: String,
        offset: u64,
        length: u64,
    },
    Truncate {
        path: String,
        size: u64,
    },
    Allocate {
        path: String,
        offset: u64,
        length: u64,
        how: Allocation,
    },
    CopyRange {
        from: String,
        from_offset: u64,
        to: String,
        to_offset: u64,
        length: u64,
    },
    SetMode {
        path: String,
        mode: u16,
    },
    /// Sets an extended attribute to `length` bytes of a pattern.
    SetXattr {
        path: String,
        name: String,
        length: u64,
        tag: u32,
    },
    RemoveXattr {
        path: String,
        name: String,
    },
    /// Opens a file. One is open at a time.
    Hold(String),
    /// Opens a new file without a name, in this directory's volume.
    HoldNew(String),
    Release,
    Fsync(String),
    Sync,
    CreateVolume(String),
    Snapshot {
        from: String,
        to: String,
    },
    CloneVolume {
        from: String,
        to: String,
    },
    DeleteVolume(String),
}

impl Operation {
    /// In place of a path: the file that is held open.
    pub const HELD: &'static str = "(held)";

    /// An [`Operation::Create`].
    pub fn create(path: &str) -> Self {
        Self::Create(path.to_owned())
    }

    /// An [`Operation::Write`].
    pub fn write(path: &str, offset: u64, length: u64, tag: u32) -> Self {
        Self::Write { path: path.to_owned(), offset, length, tag }
    }

    /// An [`Operation::Rename`] that may replace.
    pub fn rename(from: &str, to: &str) -> Self {
        Self::Rename { from: from.to_owned(), to: to.to_owned(), mode: RenameMode::Replace }
    }

    /// The bytes of a write, which differ for each tag and offset. Tag 0 is zeros.
    pub fn pattern(tag: u32, offset: u64, length: u64) -> Vec<u8> {
        if tag == 0 {
            return vec![0; length as usize];
        }
        let mut bytes = Vec::with_capacity(length as usize + 32);
        for cell in offset / 16..(offset + length).div_ceil(16) {
            let noise = (cell ^ u64::from(tag) << 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            bytes.extend_from_slice(&Self::marker(tag));
            bytes.extend_from_slice(&(noise ^ noise >> 32).to_le_bytes());
        }
        bytes.drain(..(offset % 16) as usize);
        bytes.truncate(length as usize);
        bytes
    }

    /// What every sixteen bytes of a pattern start with, to find its blocks on a device by.
    pub fn marker(tag: u32) -> [u8; 8] {
        (u64::from(tag) << 32 | u64::from(u32::from_le_bytes(*b"tag:"))).to_le_bytes()
    }

    /// About how much space it may take.
    pub(crate) fn bytes(&self) -> u64 {
        match self {
            Self::Write { length, .. }
            | Self::Allocate { length, .. }
            | Self::CopyRange { length, .. }
            | Self::SetXattr { length, .. } => *length,
            _ => 0,
        }
    }

    /// The paths that it touches: what must exist, and then what it may add or remove.
    pub(crate) fn paths(&self) -> (Vec<&str>, Option<&str>) {
        match self {
            Self::Create(path)
            | Self::MakeDirectory(path)
            | Self::MakeFifo(path)
            | Self::Symlink { path, .. }
            | Self::CreateVolume(path)
            | Self::Unlink(path)
            | Self::RemoveDirectory(path)
            | Self::DeleteVolume(path) => (vec![], Some(path)),
            Self::Link { from, to }
            | Self::Rename { from, to, .. }
            | Self::Snapshot { from, to }
            | Self::CloneVolume { from, to } => (vec![from], Some(to)),
            Self::CopyRange { from, to, .. } => (vec![from, to], None),
            Self::Write { path, .. }
            | Self::Read { path, .. }
            | Self::Truncate { path, .. }
            | Self::Allocate { path, .. }
            | Self::SetMode { path, .. }
            | Self::SetXattr { path, .. }
            | Self::RemoveXattr { path, .. }
            | Self::Hold(path)
            | Self::HoldNew(path)
            | Self::Fsync(path) => (vec![path], None),
            Self::Release => (vec![Self::HELD], None),
            Self::Sync => (vec![], None),
        }
    }
}
