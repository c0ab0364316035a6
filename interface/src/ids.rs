//! The names of things.

use std::fmt;

use serde::{Deserialize, Serialize};

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($inner:ty), $format:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(formatter, $format, self.0)
            }
        }
    };
}

id!(
    /// A pool. Drawn at random when it is formatted.
    PoolId(u128), "{:032x}"
);
id!(
    /// A device, whatever its path. Drawn at random when it is formatted.
    DeviceId(u64), "{:016x}"
);
id!(
    /// A volume. Above the physical layer, ids run from 1 to [`VolumeId::MAX`] and are not reused.
    VolumeId(u32), "{}"
);
id!(
    /// A file within its volume. Above the physical layer, numbers run from 1 to [`FileNumber::MAX`].
    FileNumber(u64), "{}"
);
id!(
    /// Counts the checkpoints of one device.
    Generation(u64), "{}"
);

impl VolumeId {
    /// The volume that a pool is formatted with.
    pub const FIRST: Self = Self(1);
    /// The highest id: with a file number, it fits a 64-bit inode number.
    pub const MAX: Self = Self((1 << 24) - 1);
}

impl FileNumber {
    /// The first number given out in a volume.
    pub const FIRST: Self = Self(1);
    /// The highest number above the physical layer.
    pub const MAX: Self = Self((1 << 40) - 1);
}

/// A file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FileId {
    /// The volume that holds it.
    pub volume: VolumeId,
    /// Its number there.
    pub number: FileNumber,
}

impl FileId {
    /// File `number` of `volume`.
    pub const fn new(volume: VolumeId, number: FileNumber) -> Self {
        Self { volume, number }
    }
}

impl fmt::Display for FileId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.volume, self.number)
    }
}
