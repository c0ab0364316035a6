//! Working out from the trees alone what the tables should hold.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use loris_interface::{Error, Result, VolumeId};
use parking_lot::Mutex;

use super::census::Census;
use crate::BLOCK;
use crate::disk::Sight;
use crate::items::{self, Key, Kind};
use crate::space::{LostNodes, Recount, Tally};
use crate::tree::{Bounds, Child, Node, Nodes, Pointer};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tree {
    Catalog,
    Volume(VolumeId),
    /// Its nodes and data still count, but its files are only fragments.
    Grave,
}

/// A lost node, where it was first met.
pub(super) struct LostNode {
    pub(super) tree: Tree,
    pub(super) first: Key,
    pub(super) pointer: Pointer,
}

/// Each node comes up once.
pub(super) enum Visit<'a> {
    /// Before it is read.
    Stored(&'a Pointer),
    Read(&'a Node),
}

/// What a walk of all trees found. The blocks that only lost nodes name are not in the tally.
pub(super) struct Count {
    pub(super) tally: Tally,
    pub(super) lost: Vec<LostNode>,
}

/// Walks `catalog` and its trees, of which those in `changed` have newer roots. No block is freed meanwhile.
pub(super) fn count(
    nodes: &Nodes,
    area: Range<u64>,
    catalog: Child,
    changed: &BTreeMap<VolumeId, Child>,
    visit: &mut dyn FnMut(Visit<'_>) -> Result<()>,
) -> Result<Count> {
    let (mut census, mut lost) = (Census::new("", area), Vec::new());
    let mut stack = vec![(Tree::Catalog, catalog, None, Bounds::ALL)];
    while let Some((tree, child, level, bounds)) = stack.pop() {
        if let Child::Stored(pointer) = &child {
            if !census.count_node(pointer, &mut drop) {
                continue;
            }
            visit(Visit::Stored(pointer))?;
        }
        let node = match (nodes.at_level(&child, level, Sight::Certain), child) {
            (Err(Error::Damaged { .. }), Child::Stored(pointer)) => {
                lost.push(LostNode { tree, first: bounds.low, pointer });
                continue;
            }
            (loaded, _) => loaded?,
        };
        visit(Visit::Read(&node))?;
        node.extents().for_each(|extent| census.count_data(&extent, &mut drop));
        for (index, below) in node.children.iter().enumerate().rev() {
            stack.push((tree, below.clone(), Some(node.level - 1), bounds.of_child(&node, index)));
        }
        for (key, value) in node.items().filter(|_| tree == Tree::Catalog) {
            let volume = VolumeId(key.owner() as u32);
            let (tree, newer) = match key.kind() {
                Some(Kind::Volume) => (Tree::Volume(volume), changed.get(&volume).cloned()),
                Some(Kind::Grave) => (Tree::Grave, None),
                _ => continue,
            };
            stack.push((tree, newer.unwrap_or(Child::Stored(items::root(value)?)), None, Bounds::ALL));
        }
    }
    Ok(Count { tally: census.tally(), lost })
}

/// The trees of the last prepared checkpoint. Their blocks are busy for as long as the space is held.
pub(super) struct LastPrepared {
    nodes: Arc<Nodes>,
    area: Range<u64>,
    catalog: Mutex<Pointer>,
}

impl LastPrepared {
    pub(super) fn new(nodes: Arc<Nodes>, area: Range<u64>, catalog: Pointer) -> Self {
        Self { nodes, area, catalog: Mutex::new(catalog) }
    }

    pub(super) fn set(&self, catalog: Pointer) {
        *self.catalog.lock() = catalog;
    }

    pub(super) fn count(&self) -> Result<Count> {
        let catalog = Child::Stored(*self.catalog.lock());
        count(&self.nodes, self.area.clone(), catalog, &BTreeMap::new(), &mut |_| Ok(()))
    }
}

impl Recount for LastPrepared {
    fn recount(&self, lost_nodes: LostNodes) -> Option<Tally> {
        let (Count { tally, lost }, disk) = (self.count().ok()?, &self.nodes.disk);
        if lost.is_empty() {
            return Some(tally);
        } else if lost_nodes == LostNodes::Spare {
            return None;
        }
        for block in lost.iter().flat_map(|node| node.pointer.twins).filter(|block| self.area.contains(block))
        {
            disk.write_in_place(block, &[0; BLOCK]).ok()?;
        }
        disk.flush().ok().map(|()| tally)
    }
}
