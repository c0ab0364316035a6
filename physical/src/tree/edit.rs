//! Changing a tree. There is one operation: put some items in the place of a range of keys.
//!
//! It first makes the paths to both ends of the range its own, which can fail but changes no item,
//! and then edits them, which cannot fail. Subtrees between the two paths are cut off unread.

use std::mem;
use std::ops::RangeInclusive;
use std::sync::Arc;

use loris_interface::{Error, Result};

use super::node::{CAPACITY_BYTES, ITEM_HEADER_BYTES};
use super::{Bounds, Child, Content, Gap, Node, Nodes, Pointer};
use crate::disk::Sight;
use crate::items::{Extent, Item, Key};
use crate::space::Space;

/// A leaf that grows by this much at once has a file being written in order.
const STREAMING_BYTES: usize = 1800;

#[derive(Clone)]
pub(crate) struct Splice<'a> {
    pub(crate) keys: RangeInclusive<Key>,
    /// In order, and within `keys`.
    pub(crate) items: &'a [Item],
    /// An extent at either end of `keys` whose blocks live on in `items`. All others are let go.
    pub(crate) kept: Option<Key>,
    /// Takes the place of `keys` instead of any items.
    pub(crate) tombstone: Option<Gap>,
}

impl<'a> Splice<'a> {
    pub(crate) fn new(keys: RangeInclusive<Key>, items: &'a [Item]) -> Self {
        Self { keys, items, kept: None, tombstone: None }
    }

    /// The most blocks that putting `items` in a tree can take, beyond the two paths.
    pub(crate) fn blocks_for(items: &[Item]) -> u64 {
        let bytes: usize = items.iter().map(|(_, value)| ITEM_HEADER_BYTES + value.len()).sum();
        // Any two new leaves side by side hold more than one block, and branches add little.
        (5 * bytes / CAPACITY_BYTES) as u64
    }
}

/// Which ends of the range lie within a node.
#[derive(Clone, Copy)]
struct Ends {
    low: bool,
    high: bool,
}

/// What an edit did to a node, for its parent to act on.
#[derive(Clone, Copy)]
struct Outcome {
    shrank: bool,
    appended: bool,
}

pub(crate) struct Editor<'a> {
    pub(crate) nodes: &'a Nodes,
    pub(crate) space: &'a mut Space,
    /// Stored subtrees that have been cut off, and still hold their references.
    pub(crate) doomed: Vec<Pointer>,
}

fn dirty(child: &mut Child) -> &mut Node {
    match child {
        Child::Dirty(node) => Arc::make_mut(node),
        Child::Stored(_) => unreachable!("a path is shadowed before it is edited"),
    }
}

impl Editor<'_> {
    /// Adds a changed node.
    pub(crate) fn plant(&mut self, node: Node) -> Child {
        self.space.dirty_nodes += 1;
        Child::Dirty(Arc::new(node))
    }

    /// Makes the paths to both ends of `keys` changed nodes, so that a splice of them cannot fail.
    /// A lost node on them becomes a tombstone.
    pub(crate) fn shadow(&mut self, root: &mut Child, keys: &RangeInclusive<Key>) -> Result<()> {
        if let Child::Stored(_) = root {
            let loaded = self.nodes.root(root, Sight::Certain);
            self.own_or_excise(root, loaded, Bounds::ALL, 0)?;
        }
        for &key in &[*keys.start(), *keys.end()][usize::from(keys.start() == keys.end())..] {
            let (mut node, mut bounds) = (dirty(root), Bounds::ALL);
            while node.level > 0 {
                let index = node.route(key);
                bounds = bounds.of_child(node, index);
                if let Child::Stored(_) = node.children[index] {
                    let loaded = self.nodes.child(node, index, Sight::Certain);
                    self.own_or_excise(&mut node.children[index], loaded, bounds, node.level - 1)?;
                }
                node = dirty(&mut node.children[index]);
            }
        }
        Ok(())
    }

    fn own_or_excise(
        &mut self,
        child: &mut Child,
        loaded: Result<Arc<Node>>,
        bounds: Bounds,
        level: u16,
    ) -> Result<()> {
        if let (Err(Error::Damaged { .. }), Child::Stored(pointer)) = (&loaded, &*child) {
            *child = self.excise(pointer, Gap::of_node(pointer, bounds), level)?;
            return Ok(());
        }
        self.own(child, loaded?)
    }

    /// Turns `child` into a changed copy of `node`, which is what it points to.
    fn own(&mut self, child: &mut Child, node: Arc<Node>) -> Result<()> {
        let Child::Stored(pointer) = *child else { return Ok(()) };
        if self.space.is_shared(pointer.twins[0])? {
            for below in &node.children {
                if let Child::Stored(below) = below {
                    self.space.share(below.places(), 1);
                }
            }
            node.extents().for_each(|extent| self.space.share(extent.places, extent.blocks()));
        } else {
            self.nodes.forget(&pointer);
        }
        self.space.unshare(pointer.places(), 1);
        self.space.dirty_nodes += 1;
        *child = Child::Dirty(node);
        Ok(())
    }

    pub(crate) fn splice(&mut self, root: &mut Child, splice: &Splice<'_>) -> Result<()> {
        self.shadow(root, &splice.keys)?;
        // If this fails, the worst that can follow is that more keys count as lost.
        _ = self.excise_neighbours(root, &splice.keys);
        let outcome = self.edit(dirty(root), splice, Ends { low: true, high: true });
        while let Child::Dirty(node) = root {
            let node = Arc::make_mut(node);
            if node.bytes() > CAPACITY_BYTES {
                let below = mem::take(node);
                *node = Node::branch(below.level + 1, vec![Key::MIN], vec![self.plant(below)]);
                self.mend(node, 0, outcome);
            } else if node.children.len() == 1 {
                self.space.dirty_nodes -= 1;
                *root = node.children.remove(0);
            } else {
                if node.keys.is_empty() {
                    node.level = 0;
                }
                break;
            }
        }
        Ok(())
    }

    fn edit(&mut self, node: &mut Node, splice: &Splice<'_>, ends: Ends) -> Outcome {
        if node.level == 0 {
            return self.edit_leaf(node, splice);
        }
        let count = node.keys.len();
        let low = ends.low.then(|| node.route(*splice.keys.start()));
        let high = ends.high.then(|| node.route(*splice.keys.end()));
        let mut appended = high == Some(count - 1);
        if let Some(index) = low.filter(|_| low == high) {
            let outcome = self.edit(dirty(&mut node.children[index]), splice, ends);
            self.mend(node, index, outcome);
            return Outcome { shrank: node.keys.len() < count, appended: appended && outcome.appended };
        }
        let between = low.map_or(0, |low| low + 1)..high.unwrap_or(count);
        let high = high.map(|_| between.start);
        node.keys.drain(between.clone());
        node.children.drain(between).for_each(|child| self.doom(child));
        let (left, right) = splice.items.split_at(match (low, high) {
            (Some(_), Some(high)) => splice.items.partition_point(|(key, _)| *key < node.keys[high]),
            (Some(_), None) => splice.items.len(),
            (None, _) => 0,
        });
        let sides =
            [(high, right, Ends { low: false, high: true }), (low, left, Ends { low: true, high: false })];
        // Both children are edited before either is mended, since mending moves them.
        let outcomes = sides.map(|(index, items, ends)| {
            let splice = Splice { items, ..splice.clone() };
            index.map(|index| (index, self.edit(dirty(&mut node.children[index]), &splice, ends)))
        });
        for (index, outcome) in outcomes.into_iter().flatten() {
            appended &= outcome.appended;
            self.resize(node, index, outcome);
        }
        let first = low.or(high).unwrap_or(0);
        self.merge(node, first + 1);
        self.merge(node, first);
        Outcome { shrank: node.keys.len() < count, appended }
    }

    fn edit_leaf(&mut self, leaf: &mut Node, splice: &Splice<'_>) -> Outcome {
        let before = leaf.bytes();
        leaf.part_tombstone(*splice.keys.start());
        if let Some(after) = splice.keys.end().0.checked_add(1) {
            leaf.part_tombstone(Key(after));
        }
        let start = leaf.keys.partition_point(|key| key < splice.keys.start());
        let end = leaf.keys.partition_point(|key| key <= splice.keys.end());
        for index in start..end {
            if let Content::Item(key, value) = leaf.content(index)
                && let Some(extent) = Extent::decode(key, value).filter(|_| splice.kept != Some(key))
            {
                self.space.unshare(extent.places, extent.blocks());
            }
        }
        let at_end = end == leaf.keys.len();
        match splice.tombstone {
            Some(gap) => leaf.put_tombstones(start..end, &[gap]),
            None => leaf.replace(start..end, splice.items),
        }
        Outcome {
            shrank: leaf.bytes() < before,
            appended: at_end || leaf.bytes() >= before + STREAMING_BYTES,
        }
    }

    fn mend(&mut self, parent: &mut Node, index: usize, outcome: Outcome) {
        self.resize(parent, index, outcome);
        if outcome.shrank {
            self.merge(parent, index);
        }
    }

    /// Removes a changed child that is empty, and splits one that is too large.
    fn resize(&mut self, parent: &mut Node, index: usize, outcome: Outcome) {
        let child = dirty(&mut parent.children[index]);
        if child.keys.is_empty() {
            parent.keys.remove(index);
            parent.children.remove(index);
            self.space.dirty_nodes -= 1;
        } else if child.bytes() > CAPACITY_BYTES {
            let (siblings, after) = (child.split(outcome.appended), index + 1..index + 1);
            parent.keys.splice(after.clone(), siblings.iter().map(|sibling| sibling.keys[0]));
            parent.children.splice(after, siblings.into_iter().map(|sibling| self.plant(sibling)));
        }
    }

    /// Joins a small changed child with a neighbour. That is never worth I/O or a failure.
    fn merge(&mut self, parent: &mut Node, index: usize) {
        let Some(Child::Dirty(child)) = parent.children.get(index) else { return };
        let (bytes, level) = (child.bytes(), child.level);
        if bytes > CAPACITY_BYTES / 3 {
            return;
        }
        for other in [index.wrapping_sub(1), index + 1] {
            let neighbour = parent.children.get(other).and_then(|child| self.nodes.cached(child));
            let fits =
                |node: &Arc<Node>| node.level == level && node.bytes() + bytes <= CAPACITY_BYTES * 7 / 8;
            if neighbour.filter(fits).is_some_and(|node| self.own(&mut parent.children[other], node).is_ok())
            {
                let right = index.max(other);
                let absorbed = mem::take(dirty(&mut parent.children.remove(right)));
                dirty(&mut parent.children[right - 1]).absorb(parent.keys.remove(right), absorbed);
                self.space.dirty_nodes -= 1;
                return;
            }
        }
    }

    /// Lets go of a subtree: of its changed nodes at once, and of its stored ones by [`Self::reap`].
    pub(crate) fn doom(&mut self, child: Child) {
        match child {
            Child::Stored(pointer) => self.doomed.push(pointer),
            Child::Dirty(node) => {
                self.space.dirty_nodes -= 1;
                self.let_go(&node);
            }
        }
    }

    fn let_go(&mut self, node: &Node) {
        node.children.iter().rev().for_each(|child| self.doom(child.clone()));
        node.extents().for_each(|extent| self.space.unshare(extent.places, extent.blocks()));
    }

    /// Drops the last doomed pointer. If nothing else names its node, that is freed and its children
    /// are doomed in turn: depth first, so the list stays short. An error changes nothing.
    pub(crate) fn reap(&mut self) -> Result<()> {
        let Some((&pointer, before)) = self.doomed.split_last() else { return Ok(()) };
        let node = match self.space.is_shared(pointer.twins[0])? {
            true => None,
            false => match self.nodes.load_doomed(&pointer, before) {
                Err(Error::Damaged { .. }) => return self.abandon(&pointer).map(|()| _ = self.doomed.pop()),
                loaded => Some(loaded?),
            },
        };
        self.doomed.pop();
        if let Some(node) = node {
            self.nodes.forget(&pointer);
            self.let_go(&node);
        }
        self.space.unshare(pointer.places(), 1);
        Ok(())
    }
}
