//! Reading a tree as it was at one moment.

use std::ops::{ControlFlow, RangeInclusive};
use std::sync::Arc;

use loris_interface::Result;

use super::{Child, Node, Nodes};
use crate::disk::Sight;
use crate::items::Key;

/// While one exists, every edit of its tree must copy the changed nodes on its path.
pub(crate) struct View<'a> {
    pub(crate) nodes: &'a Nodes,
    pub(crate) root: Child,
    pub(crate) sight: Sight,
}

impl View<'_> {
    /// The leaf where `key` belongs, and the key at which the next leaf starts.
    fn leaf(&self, key: Key) -> Result<(Arc<Node>, Option<Key>)> {
        let (mut node, mut next) = (self.nodes.root(&self.root, self.sight)?, None);
        while node.level > 0 {
            let index = node.route(key);
            next = node.keys.get(index + 1).copied().or(next);
            node = self.nodes.child(&node, index, self.sight)?;
        }
        Ok((node, next))
    }

    pub(crate) fn get<T>(&self, key: Key, decode: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>> {
        let (leaf, _) = self.leaf(key)?;
        leaf.keys.binary_search(&key).ok().map(|index| decode(leaf.item(index).1)).transpose()
    }

    /// Hands `visit` the items of `keys` in order, until it breaks.
    pub(crate) fn scan(
        &self,
        keys: RangeInclusive<Key>,
        mut visit: impl FnMut(Key, &[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut next = Some(*keys.start());
        while let Some(from) = next.filter(|from| from <= keys.end()) {
            let leaf;
            (leaf, next) = self.leaf(from)?;
            for index in leaf.keys.partition_point(|&key| key < from)..leaf.keys.len() {
                let (key, value) = leaf.item(index);
                if key > *keys.end() || visit(key, value).is_break() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// The first item of `keys`.
    pub(crate) fn first<T>(
        &self,
        keys: RangeInclusive<Key>,
        mut decode: impl FnMut(Key, &[u8]) -> T,
    ) -> Result<Option<T>> {
        let mut found = None;
        self.scan(keys, |key, value| {
            found = Some(decode(key, value));
            ControlFlow::Break(())
        })?;
        Ok(found)
    }
}
