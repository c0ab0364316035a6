//! What the leaves hold.
//!
//! A volume's tree has, for each file in order of number, an inode, its attributes and its extents.
//! The catalog has the root of each volume, and the *graves*: subtrees that wait to be freed.

use std::borrow::Cow;
use std::ops::{Range, RangeInclusive};

use loris_interface::{
    BLOCK_BYTES, Error, FILE_BYTES_MAX, FileNumber, FileType, Generation, Result, VolumeId,
};
use smallvec::SmallVec;

use crate::checksum::Checksum;
use crate::disk::Places;
use crate::layout::BLOCKS_MAX;
use crate::tree::Pointer;
use crate::wire::Reader;

/// The most bytes of a file's first block that its inode can hold.
pub(crate) const INLINE_BYTES_MAX: usize = 1536;
/// Four full extents fill a leaf.
pub(crate) const EXTENT_BLOCKS_MAX: u64 = 61;
/// The end of the largest file.
pub(crate) const FILE_BLOCKS_MAX: u64 = FILE_BYTES_MAX / BLOCK_BYTES;
pub(crate) const INDEX_MAX: u64 = (1 << 61) - 1;
/// The flags of an extent lie above the number of its first block.
const FLAGS_SHIFT: u32 = BLOCKS_MAX.ilog2();

/// In the place of an extent's twin, this bit marks a generation.
const STAMPED: u64 = 1 << 63;

// The flags of an inode.
const METADATA: u8 = 1;
const INLINE: u8 = 2;
const ALL_STAMPED: u8 = 4;
const UNSTAMPED_IS_OLDER: u8 = 8;
const UNCOUNTED: u8 = 16;

pub(crate) type Value = SmallVec<[u8; 48]>;
pub(crate) type Item = (Key, Value);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Inode,
    /// Indexed by a hash of the attribute's key, and a count of chunks.
    Attribute,
    /// Indexed by its *last* block, so that a search for a block only ever goes forwards.
    Extent,
    Volume,
    Grave,
}

/// An owner (64 bits), a kind (3) and an index (61).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key(pub(crate) u128);

impl Key {
    pub(crate) const MIN: Self = Self(0);
    pub(crate) const MAX: Self = Self(u128::MAX);

    pub(crate) fn new(owner: u64, kind: Kind, index: u64) -> Self {
        Self(u128::from(owner) << 64 | (kind as u128) << 61 | u128::from(index))
    }

    pub(crate) fn inode(file: FileNumber) -> Self {
        Self::new(file.0, Kind::Inode, 0)
    }

    pub(crate) fn extent(file: FileNumber, last_block: u64) -> Self {
        Self::new(file.0, Kind::Extent, last_block)
    }

    pub(crate) fn volume(volume: VolumeId) -> Self {
        Self::new(volume.0.into(), Kind::Volume, 0)
    }

    pub(crate) fn grave(index: u64) -> Self {
        Self::new(u64::MAX, Kind::Grave, index)
    }

    pub(crate) fn owner(self) -> u64 {
        (self.0 >> 64) as u64
    }

    pub(crate) fn kind(self) -> Option<Kind> {
        let kinds = [Kind::Inode, Kind::Attribute, Kind::Extent, Kind::Volume, Kind::Grave];
        kinds.get((self.0 >> 61 & 7) as usize).copied()
    }

    pub(crate) fn index(self) -> u64 {
        self.0 as u64 & INDEX_MAX
    }

    /// The range of just this key.
    pub(crate) fn alone(self) -> RangeInclusive<Self> {
        self..=self
    }

    /// All keys of `file`.
    pub(crate) fn of_file(file: FileNumber) -> RangeInclusive<Self> {
        Self::inode(file)..=Self(Self::inode(file).0 | u128::from(u64::MAX))
    }

    /// From this key to the last of the same owner and kind.
    pub(crate) fn onwards(self) -> RangeInclusive<Self> {
        self..=Self(self.0 | u128::from(INDEX_MAX))
    }
}

/// Whether an item that was read from a device can be used.
pub(crate) fn is_well_formed(key: Key, value: &[u8]) -> bool {
    match key.kind() {
        Some(Kind::Inode) => key.index() == 0 && Inode::decode(value).is_ok(),
        Some(Kind::Attribute) => value.len() <= INLINE_BYTES_MAX,
        Some(Kind::Extent) => Extent::decode(key, value).is_some(),
        Some(Kind::Volume) => u32::try_from(key.owner()).is_ok() && key.index() == 0 && root(value).is_ok(),
        Some(Kind::Grave) => key.owner() == u64::MAX && root(value).is_ok(),
        None => false,
    }
}

/// The value of a volume or a grave.
pub(crate) fn root(value: &[u8]) -> Result<Pointer> {
    let pointer = Pointer::decode(&mut Reader(value)).filter(|_| value.len() == Pointer::BYTES);
    pointer.ok_or(Error::Malformed { what: "an item of the catalog" })
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Inode {
    pub(crate) file_type: FileType,
    pub(crate) size: u64,
    /// The blocks that its extents map.
    pub(crate) extent_blocks: u64,
    /// Otherwise it was changed where its map was lost, and `extent_blocks` is an estimate.
    pub(crate) is_counted: bool,
    pub(crate) changed_in: Generation,
    /// No data without a stamp of its own is newer than this. That takes in the inline data.
    pub(crate) unstamped_in: Generation,
    /// The first block without its trailing zeros, if it is here and not in an extent.
    pub(crate) inline: Option<Vec<u8>>,
    /// It only stands in for one that was lost with the node at this block. This is never stored.
    pub(crate) lost_at: Option<u64>,
}

impl Inode {
    pub(crate) fn empty(file_type: FileType, generation: Generation) -> Self {
        Self {
            file_type,
            size: 0,
            extent_blocks: 0,
            is_counted: true,
            changed_in: generation,
            unstamped_in: Generation(0),
            inline: None,
            lost_at: None,
        }
    }

    /// Whether it is known to have no extents, whatever has become of its map.
    pub(crate) fn has_no_extents(&self) -> bool {
        self.is_counted && self.extent_blocks == 0
    }

    pub(crate) fn decode(value: &[u8]) -> Result<Self> {
        let decode = || {
            let mut reader = Reader(value);
            let (flags, size, extent_blocks, changed_in) =
                (reader.u8()?, reader.u64()?, reader.u64()?, reader.u64()?);
            let unstamped_in = match flags & (ALL_STAMPED | UNSTAMPED_IS_OLDER) {
                0 => changed_in,
                ALL_STAMPED => 0,
                UNSTAMPED_IS_OLDER => reader.u64()?,
                _ => return None,
            };
            let file_type = if flags & METADATA == 0 { FileType::Data } else { FileType::Metadata };
            let inline = (flags & INLINE != 0).then(|| reader.0.to_vec());
            let sane = flags < 32
                && size <= FILE_BYTES_MAX
                && extent_blocks <= FILE_BLOCKS_MAX
                && reader.0.len() <= if inline.is_some() { INLINE_BYTES_MAX } else { 0 };
            sane.then_some(Self {
                file_type,
                size,
                extent_blocks,
                changed_in: Generation(changed_in),
                unstamped_in: Generation(unstamped_in),
                inline,
                is_counted: flags & UNCOUNTED == 0,
                lost_at: None,
            })
        };
        decode().ok_or(Error::Malformed { what: "an inode" })
    }

    pub(crate) fn item(&self, file: FileNumber) -> Item {
        let mut value = Value::new();
        let age = match self.unstamped_in {
            same if same == self.changed_in => 0,
            Generation(0) => ALL_STAMPED,
            _ => UNSTAMPED_IS_OLDER,
        };
        let flag = |flag: u8, is_set: bool| if is_set { flag } else { 0 };
        value.push(
            flag(METADATA, self.file_type == FileType::Metadata)
                | flag(INLINE, self.inline.is_some())
                | flag(UNCOUNTED, !self.is_counted)
                | age,
        );
        for field in [self.size, self.extent_blocks, self.changed_in.0] {
            value.extend_from_slice(&field.to_le_bytes());
        }
        if age == UNSTAMPED_IS_OLDER {
            value.extend_from_slice(&self.unstamped_in.0.to_le_bytes());
        }
        value.extend_from_slice(self.inline.as_deref().unwrap_or_default());
        (Key::inode(file), value)
    }

    /// No extent reaches beyond this block.
    pub(crate) fn end_block(&self) -> u64 {
        self.size.div_ceil(BLOCK_BYTES)
    }
}

/// Blocks that are consecutive both in a file and on the device.
#[derive(Clone, Debug)]
pub(crate) struct Extent<'a> {
    /// Its first block within the file.
    pub(crate) start: u64,
    pub(crate) places: Places,
    /// How its blocks are to be read. None is defined yet, and all are kept.
    pub(crate) flags: u16,
    /// The generation that put it in its file. One with a twin has no room for that.
    pub(crate) stamp: Option<Generation>,
    /// One for each block.
    pub(crate) checksums: Cow<'a, [Checksum]>,
}

impl<'a> Extent<'a> {
    /// `None` if the item is anything else.
    pub(crate) fn decode(key: Key, value: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(value);
        let (first, twin) = (reader.u64()?, reader.u64()?);
        let (flags, first) = ((first >> FLAGS_SHIFT) as u16, first % BLOCKS_MAX);
        let (stamp, twin) =
            if twin & STAMPED == 0 { (None, twin) } else { (Some(Generation(twin - STAMPED)), 0) };
        let (checksums, rest) = reader.0.as_chunks();
        let start = (key.index() + 1).checked_sub(checksums.len() as u64)?;
        let sane = key.kind() == Some(Kind::Extent)
            && key.index() < FILE_BLOCKS_MAX
            && (1..=EXTENT_BLOCKS_MAX).contains(&(checksums.len() as u64))
            && rest.is_empty()
            && twin < BLOCKS_MAX;
        let places = Places { first, twin: (twin != 0).then_some(twin) };
        sane.then_some(Self { start, places, flags, stamp, checksums: Cow::Borrowed(checksums) })
    }

    pub(crate) fn blocks(&self) -> u64 {
        self.checksums.len() as u64
    }

    pub(crate) fn end(&self) -> u64 {
        self.start + self.blocks()
    }

    /// Its part within `blocks` of the file, which may be empty.
    pub(crate) fn clip(&self, blocks: &Range<u64>) -> Extent<'_> {
        let start = blocks.start.clamp(self.start, self.end());
        let indexes =
            (start - self.start) as usize..(blocks.end.clamp(start, self.end()) - self.start) as usize;
        let checksums = Cow::Borrowed(&self.checksums[indexes]);
        Extent { start, places: self.places.skip(start - self.start), checksums, ..*self }
    }

    pub(crate) fn owned(&self) -> Extent<'static> {
        Extent { checksums: Cow::Owned(self.checksums.to_vec()), ..*self }
    }

    /// Whether `next` goes on from this one, in the file and on the device, with the same flags.
    pub(crate) fn is_continued_by(&self, next: &Extent<'_>) -> bool {
        self.end() == next.start && self.places.skip(self.blocks()) == next.places && self.flags == next.flags
    }

    /// Notes that it enters a file in `generation`.
    pub(crate) fn set_stamp(&mut self, generation: Generation) {
        self.stamp = self.places.twin.is_none().then_some(generation);
    }

    /// Adds it to `extents`, as part of the last if it goes on from that, whatever their stamps.
    pub(crate) fn join(&self, extents: &mut Vec<Extent<'static>>) {
        match extents.last_mut() {
            Some(last) if last.is_continued_by(self) => {
                last.checksums.to_mut().extend_from_slice(&self.checksums)
            }
            _ => extents.push(self.owned()),
        }
    }

    /// As many items as it takes.
    pub(crate) fn items(&self, file: FileNumber) -> impl Iterator<Item = Item> {
        (self.start..self.end()).step_by(EXTENT_BLOCKS_MAX as usize).map(move |start| {
            let part = self.clip(&(start..start + EXTENT_BLOCKS_MAX));
            let mut value = Value::new();
            let first = u64::from(part.flags) << FLAGS_SHIFT | part.places.first;
            value.extend_from_slice(&first.to_le_bytes());
            let twin = part.places.twin.or(part.stamp.map(|stamp| STAMPED | stamp.0));
            value.extend_from_slice(&twin.unwrap_or(0).to_le_bytes());
            value.extend_from_slice(part.checksums.as_flattened());
            (Key::extent(file, part.end() - 1), value)
        })
    }
}
