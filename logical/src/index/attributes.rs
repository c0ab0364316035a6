//! Attributes in an index. A value too long for one entry goes on in numbered tails.

use loris_btree::get;
use loris_interface::{FileNumber, Result};

use super::{Index, Key, MALFORMED, Part, key, keys_with_prefix};
use crate::checkpoint::Changing;

const PIECE_BYTES: usize = 1024;

fn tail_key(number: FileNumber, name: &[u8], piece: u16) -> Key {
    key(number, Part::AttributeTail, &[name, &piece.to_be_bytes()].concat())
}

/// The number of tails, and the first piece.
fn split_head(head: &[u8]) -> Result<(u16, &[u8])> {
    head.split_first_chunk().map(|(tails, piece)| (u16::from_le_bytes(*tails), piece)).ok_or(MALFORMED)
}

impl Index {
    pub(crate) fn attribute(&self, number: FileNumber, name: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut reader = self.reader();
        let mut entry = |key: Key| reader.run(|view| get(view, &key));
        let Some(mut value) = entry(key(number, Part::Attribute, name))? else { return Ok(None) };
        let (tails, _) = split_head(&value)?;
        value.drain(..2);
        for piece in 0..tails {
            value.extend(entry(tail_key(number, name, piece))?.ok_or(MALFORMED)?);
        }
        Ok(Some(value))
    }

    pub(crate) fn set_attribute(
        &self,
        guard: &Changing<'_>,
        number: FileNumber,
        name: &[u8],
        value: Option<&[u8]>,
    ) -> Result<()> {
        self.prepare_attribute(number, name, value)?.apply(guard)
    }

    /// Reads all that setting an attribute needs, so that a lost page refuses it as a whole.
    pub(crate) fn prepare_attribute<'a>(
        &'a self,
        number: FileNumber,
        name: &'a [u8],
        value: Option<&'a [u8]>,
    ) -> Result<AttributeChange<'a>> {
        let mut reader = self.reader();
        let mut entry = |key: Key| reader.run(|view| get(view, &key));
        let head = entry(key(number, Part::Attribute, name))?;
        let old_tails = head.map_or(Ok(0), |head| split_head(&head).map(|split| split.0))?;
        let new_tails = (value.map_or(0, <[u8]>::len).saturating_sub(1) / PIECE_BYTES) as u16;
        (0..old_tails.max(new_tails)).try_for_each(|piece| entry(tail_key(number, name, piece)).map(drop))?;
        Ok(AttributeChange { index: self, number, name, value, old_tails })
    }

    pub(crate) fn attribute_keys(&self, number: FileNumber, prefix: &[u8]) -> Result<Vec<Vec<u8>>> {
        let start = key(number, Part::Attribute, prefix);
        let keys = self.reader().run(|view| keys_with_prefix(view, &start, &start, usize::MAX))?;
        Ok(keys.iter().map(|key| key[start.len() - prefix.len()..].to_vec()).collect())
    }
}

/// The setting or removal of an attribute whose pages have been read.
pub(crate) struct AttributeChange<'a> {
    index: &'a Index,
    number: FileNumber,
    name: &'a [u8],
    value: Option<&'a [u8]>,
    old_tails: u16,
}

impl AttributeChange<'_> {
    pub(crate) fn apply(self, guard: &Changing<'_>) -> Result<()> {
        let Self { index, number, name, value, old_tails } = self;
        let (mut writer, head_key) = (index.writer(guard), key(number, Part::Attribute, name));
        let mut tails = 0u16;
        if let Some(value) = value {
            let mut pieces = value.chunks(PIECE_BYTES);
            let first = pieces.next().unwrap_or_default();
            for piece in pieces {
                writer.insert(&tail_key(number, name, tails), piece)?;
                tails += 1;
            }
            writer.insert(&head_key, &[&tails.to_le_bytes(), first].concat())?;
        } else {
            writer.remove(&head_key)?;
        }
        (tails..old_tails).try_for_each(|piece| writer.remove(&tail_key(number, name, piece)).map(drop))
    }
}
