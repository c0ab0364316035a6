//! The one trait that physical, logical and cache all implement.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Error, FileId, FileNumber, Result, VolumeId};

/// The unit of allocation, of checksums and of holes.
pub const BLOCK_BYTES: u64 = 4096;
/// The largest size of a file: the last whole block that `off_t` can address.
pub const FILE_BYTES_MAX: u64 = (1 << 63) - BLOCK_BYTES;
/// The longest attribute key.
pub const ATTRIBUTE_KEY_BYTES_MAX: usize = 272;
/// The longest attribute value.
pub const ATTRIBUTE_VALUE_BYTES_MAX: usize = 65536;

/// What a file's contents are for. Layers choose placement and caching by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum FileType {
    /// A user's data.
    Data,
    /// The file system's own: a directory, a link's target, an index.
    Metadata,
}

/// Where a file appears to its user. Settings are inherited, and rules matched, by it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hint {
    /// The directory that it was last created in or moved to. For the top of a volume, this is in
    /// another volume.
    pub parent: FileId,
    /// Its name there, at most 255 bytes.
    pub name: Vec<u8>,
}

impl Hint {
    /// The attribute that holds a file's encoded hint. Setting it replaces the hint.
    pub const KEY: &'static [u8] = b"^";

    /// The attribute value for this hint on a file of `volume`. A parent in the same volume is
    /// stored without the volume's id, so that the value stays true in a clone of the volume.
    pub fn encode(&self, volume: VolumeId) -> Vec<u8> {
        let foreign = if self.parent.volume == volume { 0 } else { u64::from(self.parent.volume.0) };
        [&(foreign << 40 | self.parent.number.0).to_le_bytes(), &self.name[..]].concat()
    }

    /// Reads the attribute of a file of `volume`.
    pub fn decode(value: &[u8], volume: VolumeId) -> Result<Self> {
        let (parent, name) =
            value.split_first_chunk().ok_or(Error::Malformed { what: "a placement hint" })?;
        let parent = u64::from_le_bytes(*parent);
        let volume = if parent >> 40 == 0 { volume } else { VolumeId((parent >> 40) as u32) };
        Ok(Self { parent: FileId::new(volume, FileNumber(parent & FileNumber::MAX.0)), name: name.to_vec() })
    }
}

/// What [`Files::create`] needs to know.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NewFile {
    /// Fixed for the life of the file.
    pub file_type: FileType,
    /// Becomes the attribute [`Hint::KEY`].
    pub hint: Option<Hint>,
}

impl NewFile {
    /// A file without a hint.
    pub const fn new(file_type: FileType) -> Self {
        Self { file_type, hint: None }
    }

    /// The same file, known as `name` in `parent`.
    pub fn named(self, parent: FileId, name: &[u8]) -> Self {
        Self { hint: Some(Hint { parent, name: name.to_vec() }), ..self }
    }
}

/// What every layer knows of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileStat {
    /// As created.
    pub file_type: FileType,
    /// Its length in bytes.
    pub size: u64,
    /// The blocks that are not holes, in bytes, each counted once however many copies it has.
    pub allocated_bytes: u64,
}

/// Flat, sparse files with attributes, grouped in volumes.
///
/// Calls may come from many threads. The caller keeps calls that change one file from running at
/// the same time as each other. A read beside a change returns each block as it was before or
/// after. A call that is refused (no such file, a limit, a quota) has changed nothing, except
/// that a write which runs out of space may have written its first part.
pub trait Files: Send + Sync {
    /// Makes an empty file. The caller chooses the id.
    fn create(&self, file: FileId, new: &NewFile) -> Result<()>;

    /// Removes a file with its contents and attributes. Works on a full device.
    fn delete(&self, file: FileId) -> Result<()>;

    /// The file's type and size.
    fn stat(&self, file: FileId) -> Result<FileStat>;

    /// Fills `buffer` from `offset` and returns the count, which is short only at the end of the
    /// file. Holes read as zeros. Nothing is returned that has not been verified.
    fn read(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> Result<usize>;

    /// Writes all of `data`, growing the file if need be. Zeros are data like any other. An empty
    /// write changes nothing.
    fn write(&self, file: FileId, offset: u64, data: &[u8]) -> Result<()>;

    /// Sets the size. What a file gains reads as zeros.
    fn truncate(&self, file: FileId, size: u64) -> Result<()>;

    /// Makes `range` read as zeros, and its whole blocks a hole. The size stays.
    fn punch(&self, file: FileId, range: Range<u64>) -> Result<()>;

    /// The first run of data within `range`, clipped to it and to the size: it starts after the
    /// holes and ends at the next one. `None` if there is only hole.
    fn next_data(&self, file: FileId, range: Range<u64>) -> Result<Option<Range<u64>>>;

    /// The value of one attribute.
    fn attribute(&self, file: FileId, key: &[u8]) -> Result<Option<Vec<u8>>>;

    /// Sets an attribute, or removes it if `value` is `None`. Keys are not empty.
    fn set_attribute(&self, file: FileId, key: &[u8], value: Option<&[u8]>) -> Result<()>;

    /// The keys that start with `prefix`, in byte order.
    fn attribute_keys(&self, file: FileId, prefix: &[u8]) -> Result<Vec<Vec<u8>>>;

    /// Makes `target`, from `target_offset`, equal to `range` of `source`, holes included, sharing
    /// the blocks where the layout allows, and grows it if need be.
    ///
    /// The files differ and have one type, and may be in different volumes. Both offsets are
    /// multiples of [`BLOCK_BYTES`]. `range` lies within the source, and ends on a block boundary
    /// unless it ends where the source does and reaches the end of the target.
    fn clone_range(
        &self,
        source: FileId,
        range: Range<u64>,
        target: FileId,
        target_offset: u64,
    ) -> Result<()>;

    /// Returns once the file as it is now would survive a power cut.
    fn sync(&self, file: FileId) -> Result<()>;

    /// Makes an empty volume.
    fn create_volume(&self, volume: VolumeId) -> Result<()>;

    /// Makes `target` a copy of `source` that shares all its blocks, in time that does not grow
    /// with the number of files.
    fn clone_volume(&self, source: VolumeId, target: VolumeId) -> Result<()>;

    /// Removes a volume at once. Its space comes back in the background.
    fn delete_volume(&self, volume: VolumeId) -> Result<()>;
}
