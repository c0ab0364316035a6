//! Why a device cannot be used.

use std::io;

use loris_interface::format_size;

/// A device could not be opened, formatted or recognised.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant and its fields")]
pub enum OpenError {
    #[error("{device} is not a member of a Loris pool: check the path, or run `loris format`")]
    NotFormatted { device: String },
    #[error(
        "{device} has a newer format (version {version}, features {features:#x}) than this Loris reads: \
         upgrade Loris"
    )]
    NewerFormat { device: String, version: u32, features: u64 },
    #[error("every superblock of {device} is damaged: replace the device, or mount with `-o degraded`")]
    Damaged { device: String },
    #[error(
        "{device} is too small: it has {}, and needs at least {}",
        format_size(*.size_bytes), format_size(*.needed_bytes)
    )]
    TooSmall { device: String, size_bytes: u64, needed_bytes: u64 },
    #[error("{device} is too large: a device can have at most {}", format_size(*.limit_bytes))]
    TooLarge { device: String, limit_bytes: u64 },
    #[error("{device} has {size_bytes} bytes, but was formatted with {formatted_bytes}: restore its size")]
    Shrunk { device: String, size_bytes: u64, formatted_bytes: u64 },
    #[error("{device} is in use: unmount it, or end the program that holds it")]
    InUse { device: String },
    #[error("{device} is neither a block device nor a regular file")]
    NotADevice { device: String },
    #[error("{device} has sectors of {sector_bytes} bytes: Loris needs sectors of at most 4096")]
    LargeSectors { device: String, sector_bytes: u32 },
    #[error("{device}: {error}")]
    Io { device: String, error: io::Error },
    #[error(transparent)]
    Module(#[from] loris_interface::Error),
    #[error("{device} was a member of a Loris pool, but now holds {contents}, so it is left alone")]
    Foreign { device: String, contents: &'static str },
}

impl OpenError {
    pub(crate) fn io(device: &str, error: impl Into<io::Error>) -> Self {
        Self::Io { device: device.to_owned(), error: error.into() }
    }
}
