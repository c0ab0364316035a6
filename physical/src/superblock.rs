//! The root of a checkpoint.

use loris_interface::{BLOCK_BYTES, DeviceId, DeviceKind, Generation, Identity, LABEL_BYTES_MAX, PoolId};

use crate::BLOCK;
use crate::checksum::checksum_of_parts;
use crate::layout::{BLOCKS_MAX, DEVICE_BYTES_MIN, slot_blocks};
use crate::space::{Entry, Roots};
use crate::tree::Pointer;
use crate::wire::Reader;

pub(crate) const MAGIC: [u8; 8] = *b"LORISDEV";
/// What every commit writes. Version 1 differs only in that it has fewer kinds of items and flags.
pub(crate) const VERSION: u32 = 2;
/// Among the features that a reader may ignore: a lost page of a table has been given up.
const GIVEN_UP: u64 = 1;
/// The magic, the version, the length and the checksum, which every later version keeps in place.
const ENVELOPE_BYTES: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Superblock {
    /// As it was read, so that mending a copy upgrades nothing.
    pub(crate) version: u32,
    pub(crate) identity: Identity,
    pub(crate) blocks: u64,
    pub(crate) generation: Generation,
    pub(crate) catalog: Pointer,
    pub(crate) space: Roots,
    pub(crate) label: Vec<u8>,
}

/// What a slot holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Slot {
    /// Something that never was a superblock.
    Foreign,
    /// One that is torn, corrupt or unreadable.
    Damaged,
    Newer {
        version: u32,
        features: u64,
        verified: bool,
    },
    Sound(Box<Superblock>),
}

impl Superblock {
    /// The first block of each of its two copies.
    pub(crate) fn places(&self) -> [u64; 2] {
        slot_blocks(self.blocks, self.generation.0 % 2)
    }

    /// Its bytes, in whole blocks.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(BLOCK);
        bytes.extend(MAGIC);
        bytes.extend(self.version.to_le_bytes());
        bytes.resize(ENVELOPE_BYTES, 0);
        // No feature that a reader must know is defined yet.
        bytes.extend([0; 8]);
        bytes.extend(if self.space.has_given_up { GIVEN_UP } else { 0 }.to_le_bytes());
        bytes.extend(self.identity.pool.0.to_le_bytes());
        let kind = u64::from(self.identity.kind == DeviceKind::Hdd);
        for field in [self.identity.device.0, kind, self.blocks, self.generation.0, self.space.data_cursor] {
            bytes.extend(field.to_le_bytes());
        }
        bytes.extend(self.catalog.encode());
        for entry in [self.space.bitmap, self.space.references] {
            bytes.extend(entry.to_words().map(u64::to_le_bytes).as_flattened());
        }
        bytes.extend(&self.label);
        seal(&mut bytes);
        bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
        bytes
    }

    fn decode_fields(version: u32, mut reader: Reader<'_>) -> Option<Self> {
        let (ignorable_features, pool, device) = (reader.u64()?, reader.u128()?, reader.u64()?);
        let kind = match reader.u64()? {
            0 => DeviceKind::Ssd,
            1 => DeviceKind::Hdd,
            _ => return None,
        };
        let (blocks, generation, data_cursor) = (reader.u64()?, reader.u64()?, reader.u64()?);
        let catalog = Pointer::decode(&mut reader)?;
        let mut entry =
            || Some(Entry::from_words([reader.u64()?, reader.u64()?, reader.u64()?, reader.u64()?]));
        let space = Roots {
            bitmap: entry()?,
            references: entry()?,
            data_cursor,
            has_given_up: ignorable_features & GIVEN_UP != 0,
        };
        let sane = (DEVICE_BYTES_MIN / BLOCK_BYTES..=BLOCKS_MAX).contains(&blocks)
            && generation < 1 << 63
            && space.bitmap.total <= blocks
            && reader.0.len() <= LABEL_BYTES_MAX;
        let identity = Identity { pool: PoolId(pool), device: DeviceId(device), kind };
        let (generation, label) = (Generation(generation), reader.0.to_vec());
        sane.then_some(Self { version, identity, blocks, generation, catalog, space, label })
    }
}

/// Fills in the length and the checksum of a superblock that is all of `bytes`.
pub(crate) fn seal(bytes: &mut [u8]) {
    let length = bytes.len() as u32;
    bytes[12..16].copy_from_slice(&length.to_le_bytes());
    let sum = checksum_of_parts(&[&bytes[..16], &bytes[ENVELOPE_BYTES..]]);
    bytes[16..ENVELOPE_BYTES].copy_from_slice(&sum);
}

/// How long the superblock that starts with `block` claims to be.
pub(crate) fn claimed_bytes(block: &[u8]) -> Option<usize> {
    let mut reader = Reader(block.strip_prefix(&MAGIC)?);
    reader.u32().and(reader.u32()).map(|length| length as usize)
}

impl Slot {
    pub(crate) fn decode(bytes: &[u8]) -> Self {
        let Some(rest) = bytes.strip_prefix(&MAGIC) else { return Self::Foreign };
        let decode = || {
            let mut reader = Reader(rest);
            let (version, length, sum) = (reader.u32()?, reader.u32()?, reader.array()?);
            let body = bytes.get(ENVELOPE_BYTES..length as usize);
            let body = body.filter(|body| checksum_of_parts(&[&bytes[..16], body]) == sum);
            let features = reader.u64()?;
            if version > VERSION || (body.is_some() && features != 0) {
                return Some(Self::Newer { version, features, verified: body.is_some() });
            }
            let fields = body.filter(|_| version != 0)?.get(8..)?;
            Superblock::decode_fields(version, Reader(fields))
                .map(|superblock| Self::Sound(Box::new(superblock)))
        };
        decode().unwrap_or(Self::Damaged)
    }
}
