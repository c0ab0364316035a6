//! Attributes, which lie next to their inode.
//!
//! Those whose keys hash alike form a *bucket*: a list of keys and values, cut into chunks that
//! are items of the tree. Nearly every bucket is one attribute in one chunk.

use std::ops::{ControlFlow, RangeInclusive};

use loris_interface::{
    ATTRIBUTE_KEY_BYTES_MAX, ATTRIBUTE_VALUE_BYTES_MAX, Error, FileId, FileNumber, Result,
};

use super::Physical;
use crate::checksum::checksum;
use crate::items::{INDEX_MAX, Item, Key, Kind};
use crate::space::Claim;
use crate::tree::{Splice, View};
use crate::wire::Reader;

/// Four fill a leaf.
const CHUNK_BYTES: usize = 1000;
const CHUNK_INDEX_MAX: u64 = 0xfff;

type Attribute<'a> = (&'a [u8], &'a [u8]);

fn bucket_keys(file: FileNumber, key: &[u8]) -> RangeInclusive<Key> {
    let hash = u128::from_le_bytes(checksum(key)) as u64 & INDEX_MAX;
    let at = |index| Key::new(file.0, Kind::Attribute, index);
    at(hash & !CHUNK_INDEX_MAX)..=at(hash | CHUNK_INDEX_MAX)
}

/// The items of the bucket for `key`, when it holds `attributes`.
pub(super) fn bucket_items(file: FileNumber, key: &[u8], attributes: &[Attribute<'_>]) -> Result<Vec<Item>> {
    let mut bytes = Vec::new();
    for (key, value) in attributes {
        bytes.extend_from_slice(&(key.len() as u16).to_le_bytes());
        bytes.extend_from_slice(&(value.len() as u32).to_le_bytes());
        bytes.extend_from_slice(key);
        bytes.extend_from_slice(value);
    }
    let limit = (CHUNK_INDEX_MAX + 1) * CHUNK_BYTES as u64;
    check_length("the size of the attributes whose keys hash alike", bytes.len(), limit as usize)?;
    let keys = (bucket_keys(file, key).start().0..).map(Key);
    Ok(keys.zip(bytes.chunks(CHUNK_BYTES).map(Into::into)).collect())
}

fn parse(bucket: &[u8]) -> Result<Vec<Attribute<'_>>> {
    let (mut reader, mut attributes) = (Reader(bucket), Vec::new());
    while !reader.0.is_empty() {
        let mut next = || {
            let (key_bytes, value_bytes) = (reader.u16()?, reader.u32()?);
            Some((reader.bytes(key_bytes.into())?, reader.bytes(value_bytes as usize)?))
        };
        attributes.push(next().ok_or(Error::Malformed { what: "an attribute" })?);
    }
    Ok(attributes)
}

pub(super) fn check_length(what: &'static str, length: usize, limit: usize) -> Result<()> {
    if length > limit { Err(Error::TooLarge { what, limit: limit as u64 }) } else { Ok(()) }
}

impl View<'_> {
    fn bucket(&self, keys: RangeInclusive<Key>) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.scan(keys, |_, chunk| {
            bytes.extend_from_slice(chunk);
            ControlFlow::Continue(())
        })?;
        Ok(bytes)
    }

    pub(super) fn attribute(&self, file: FileId, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.inode(file)?;
        let bucket = self.bucket(bucket_keys(file.number, key))?;
        Ok(parse(&bucket)?.into_iter().find(|(found, _)| *found == key).map(|(_, value)| value.to_vec()))
    }

    pub(super) fn attribute_keys(&self, file: FileId, prefix: &[u8]) -> Result<Vec<Vec<u8>>> {
        self.inode(file)?;
        let (mut keys, mut rest) = (Vec::new(), Key::new(file.number.0, Kind::Attribute, 0).onwards());
        while let Some(first) = self.first(rest.clone(), |key, _| key)? {
            let last = Key(first.0 | u128::from(CHUNK_INDEX_MAX));
            let bucket = self.bucket(first..=last)?;
            let found = parse(&bucket)?.into_iter().filter(|(key, _)| key.starts_with(prefix));
            keys.extend(found.map(|(key, _)| key.to_vec()));
            rest = Key(last.0 + 1)..=*rest.end();
        }
        keys.sort_unstable();
        Ok(keys)
    }
}

impl Physical {
    pub(super) fn change_attribute(&self, file: FileId, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        if key.is_empty() {
            return Err(Error::Invalid("an attribute key is empty"));
        }
        check_length("an attribute key", key.len(), ATTRIBUTE_KEY_BYTES_MAX)?;
        check_length("an attribute value", value.map_or(0, <[u8]>::len), ATTRIBUTE_VALUE_BYTES_MAX)?;
        let _gate = self.gate.read();
        if self.observe_file(file, |view| view.attribute(file, key))?.as_deref() == value {
            return Ok(());
        }
        let keys = bucket_keys(file.number, key);
        self.edit(|editor, forest| {
            let view = forest.view(editor.nodes, Some(file.volume))?;
            let (inode, bucket) = (view.inode(file)?, view.bucket(keys.clone())?);
            drop(view);
            let mut attributes = parse(&bucket)?;
            attributes.retain(|(other, _)| *other != key);
            attributes.extend(value.map(|value| (key, value)));
            let items = bucket_items(file.number, key, &attributes)?;
            let claim = value.map_or(Claim::Removal, |_| inode.file_type.into());
            let root = forest.root_mut(editor, file.volume, claim, Splice::blocks_for(&items))?;
            editor.splice(root, &Splice::new(keys, &items))
        })
    }
}
