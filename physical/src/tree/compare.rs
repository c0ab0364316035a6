//! Passing over the subtrees that two trees share.

use std::ops::RangeInclusive;
use std::sync::Arc;

use loris_interface::Result;

use super::{Child, Node, View};
use crate::items::Key;

/// A place on the way down one tree. Its node is read only to go further.
struct Descent<'a> {
    view: &'a View<'a>,
    parent: Option<(Arc<Node>, usize)>,
    level: u16,
    /// The key at which the next subtree starts.
    next: Option<Key>,
}

impl<'a> Descent<'a> {
    fn new(view: &'a View<'a>) -> Result<Self> {
        Ok(Self { view, parent: None, level: view.nodes.root(&view.root, view.sight)?.level, next: None })
    }

    fn child(&self) -> &Child {
        self.parent.as_ref().map_or(&self.view.root, |(parent, index)| &parent.children[*index])
    }

    fn go_down(&mut self, key: Key) -> Result<()> {
        let View { nodes, root, sight } = self.view;
        let node = match &self.parent {
            Some((parent, index)) => nodes.child(parent, *index, *sight)?,
            None => nodes.root(root, *sight)?,
        };
        let index = node.route(key);
        self.next = node.keys.get(index + 1).copied().or(self.next);
        (self.level, self.parent) = (self.level - 1, Some((node, index)));
        Ok(())
    }
}

impl View<'_> {
    /// The first of `keys` that lies in no subtree which `other` has too.
    pub(crate) fn first_unshared(&self, other: &View<'_>, keys: RangeInclusive<Key>) -> Result<Option<Key>> {
        let mut next = Some(*keys.start());
        while let Some(key) = next.filter(|key| key <= keys.end()) {
            let (mut left, mut right) = (Descent::new(self)?, Descent::new(other)?);
            while !matches!((left.child(), right.child()), (Child::Stored(one), Child::Stored(two)) if one == two)
            {
                match (left.level, right.level) {
                    (0, 0) => return Ok(Some(key)),
                    (one, two) if one >= two => left.go_down(key)?,
                    _ => right.go_down(key)?,
                }
            }
            next = left.next.into_iter().chain(right.next).min();
        }
        Ok(None)
    }
}
