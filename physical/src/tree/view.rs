//! Reading a tree as it was at one moment.

use std::ops::{ControlFlow, RangeInclusive};
use std::sync::Arc;

use loris_interface::{Error, Result};

use super::{Bounds, Child, Content, Gap, Node, Nodes};
use crate::disk::Sight;
use crate::items::Key;

/// While one exists, every edit of its tree must copy the changed nodes on its path.
pub(crate) struct View<'a> {
    pub(crate) nodes: &'a Nodes,
    pub(crate) root: Child,
    pub(crate) sight: Sight,
}

/// What is known of one key.
pub(crate) enum Lookup<T> {
    Found(T),
    Absent,
    /// With the node that lay at this block.
    Lost(u64),
}

/// Where the way down to a key ends.
pub(super) enum End {
    Node(Arc<Node>),
    Lost(Gap),
}

impl View<'_> {
    /// The leaf where `key` belongs, or the lost node on the way there, with its bounds.
    pub(super) fn descend(&self, key: Key) -> Result<(End, Bounds)> {
        let mut bounds = Bounds::ALL;
        let mut end = self.arrive(&self.root, self.nodes.root(&self.root, self.sight), bounds)?;
        while let End::Node(node) = &end
            && node.level > 0
        {
            let index = node.route(key);
            bounds = bounds.of_child(node, index);
            end = self.arrive(&node.children[index], self.nodes.child(node, index, self.sight), bounds)?;
        }
        Ok((end, bounds))
    }

    fn arrive(&self, child: &Child, loaded: Result<Arc<Node>>, bounds: Bounds) -> Result<End> {
        match (loaded, child) {
            (Err(Error::Damaged { .. }), Child::Stored(pointer)) if self.sight == Sight::Certain => {
                Ok(End::Lost(Gap::of_node(pointer, bounds)))
            }
            (loaded, _) => loaded.map(End::Node),
        }
    }

    /// Brings in the nodes on the way to `key`.
    pub(crate) fn fetch(&self, key: Key) -> Result<()> {
        self.descend(key).map(drop)
    }

    /// Whether the way to `key` ends at a lost node, for which no tombstone stands yet.
    pub(crate) fn leads_to_lost_node(&self, key: Key) -> Result<bool> {
        Ok(matches!(self.descend(key)?.0, End::Lost(_)))
    }

    /// Hands `visit` the items of `keys` and the gaps that reach into them, in order, until it breaks.
    pub(crate) fn walk(
        &self,
        keys: RangeInclusive<Key>,
        mut visit: impl FnMut(Content<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut next = Some(*keys.start());
        while let Some(from) = next.filter(|from| from <= keys.end()) {
            let (end, bounds) = self.descend(from)?;
            let flow = match end {
                End::Lost(gap) => visit(Content::Gap(gap)),
                End::Node(leaf) => (leaf.position(from)..leaf.keys.len()).try_for_each(|index| {
                    if leaf.keys[index] > *keys.end() {
                        ControlFlow::Break(())
                    } else {
                        visit(leaf.content(index))
                    }
                }),
            };
            next = bounds.below.filter(|_| flow.is_continue());
        }
        Ok(())
    }

    /// The first thing of `keys` that `pick` makes something of.
    pub(crate) fn find<T>(
        &self,
        keys: RangeInclusive<Key>,
        mut pick: impl FnMut(Content<'_>) -> Option<T>,
    ) -> Result<Option<T>> {
        let mut found = None;
        self.walk(keys, |content| {
            found = pick(content);
            if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        Ok(found)
    }

    pub(crate) fn lookup<T>(
        &self,
        key: Key,
        mut decode: impl FnMut(&[u8]) -> Result<T>,
    ) -> Result<Lookup<T>> {
        let found = self.find(key.alone(), |content| match content {
            Content::Item(_, value) => Some(decode(value).map(Lookup::Found)),
            Content::Gap(gap) => Some(Ok(Lookup::Lost(gap.block))),
        });
        found?.unwrap_or(Ok(Lookup::Absent))
    }

    /// Hands `visit` the items of `keys` in order, until it breaks. A gap is an error.
    pub(crate) fn scan(
        &self,
        keys: RangeInclusive<Key>,
        mut visit: impl FnMut(Key, &[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        let stopped = self.find(keys, |content| match content {
            Content::Item(key, value) => visit(key, value).break_value().map(Ok),
            Content::Gap(gap) => Some(Err(self.nodes.lost(gap.block))),
        });
        stopped?.unwrap_or(Ok(()))
    }

    /// The same, but gaps are passed over.
    pub(crate) fn scan_surviving(
        &self,
        keys: RangeInclusive<Key>,
        mut visit: impl FnMut(Key, &[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        self.walk(keys, |content| match content {
            Content::Item(key, value) => visit(key, value),
            Content::Gap(_) => ControlFlow::Continue(()),
        })
    }

    /// The first item of `keys`. A gap before it is an error.
    pub(crate) fn first<T>(
        &self,
        keys: RangeInclusive<Key>,
        mut decode: impl FnMut(Key, &[u8]) -> T,
    ) -> Result<Option<T>> {
        let found = self.find(keys, |content| match content {
            Content::Item(key, value) => Some(Ok(decode(key, value))),
            Content::Gap(gap) => Some(Err(self.nodes.lost(gap.block))),
        });
        found?.transpose()
    }

    /// The same, but gaps are passed over.
    pub(crate) fn first_surviving<T>(
        &self,
        keys: RangeInclusive<Key>,
        mut decode: impl FnMut(Key, &[u8]) -> T,
    ) -> Result<Option<T>> {
        self.find(keys, |content| match content {
            Content::Item(key, value) => Some(decode(key, value)),
            Content::Gap(_) => None,
        })
    }
}
