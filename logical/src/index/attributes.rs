//! Attributes in an index. A value too long for one entry goes on in numbered tails.

use loris_btree::{get, insert, remove};
use loris_interface::{FileNumber, Result};

use super::{Index, Key, MALFORMED, Part, key, keys_with_prefix};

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
        let view = self.view();
        let Some(mut value) = get(&view, &key(number, Part::Attribute, name))? else { return Ok(None) };
        let (tails, _) = split_head(&value)?;
        value.drain(..2);
        for piece in 0..tails {
            value.extend(get(&view, &tail_key(number, name, piece))?.ok_or(MALFORMED)?);
        }
        Ok(Some(value))
    }

    pub(crate) fn set_attribute(&self, number: FileNumber, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        let mut view = self.view_mut();
        let head_key = key(number, Part::Attribute, name);
        let old_tails =
            get(&view, &head_key)?.map_or(Ok(0), |head| split_head(&head).map(|split| split.0))?;
        let mut tails = 0u16;
        if let Some(value) = value {
            let mut pieces = value.chunks(PIECE_BYTES);
            let first = pieces.next().unwrap_or_default();
            for piece in pieces {
                insert(&mut view, &tail_key(number, name, tails), piece)?;
                tails += 1;
            }
            insert(&mut view, &head_key, &[&tails.to_le_bytes(), first].concat())?;
        } else {
            remove(&mut view, &head_key)?;
        }
        (tails..old_tails).try_for_each(|piece| remove(&mut view, &tail_key(number, name, piece)).map(drop))
    }

    pub(crate) fn attribute_keys(&self, number: FileNumber, prefix: &[u8]) -> Result<Vec<Vec<u8>>> {
        let start = key(number, Part::Attribute, prefix);
        let keys = keys_with_prefix(&self.view(), &start, usize::MAX)?;
        Ok(keys.iter().map(|key| key[start.len() - prefix.len()..].to_vec()).collect())
    }
}
