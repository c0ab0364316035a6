//! Brings nodes from the device through a bounded cache, and seals changed ones onto it.

use std::sync::Arc;

use foldhash::fast::FixedState;
use loris_interface::{DeviceKind, Error, Result};
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, Weighter};

use super::node::{Child, NODE_WHAT, Node, Pointer};
use crate::BLOCK;
use crate::checksum::{Checksum, block_checksums, checksum};
use crate::disk::{Disk, Sight};
use crate::space::Space;

/// Fixed, so that what is evicted does not depend on the machine.
const SHARDS: usize = 8;

#[derive(Clone)]
struct ByMemory;

impl Weighter<Checksum, Arc<Node>> for ByMemory {
    fn weight(&self, _: &Checksum, node: &Arc<Node>) -> u64 {
        node.memory_bytes() as u64 + 128
    }
}

pub(crate) struct Nodes {
    pub(crate) disk: Arc<Disk>,
    /// By checksum, so that no entry can ever be stale.
    cache: Cache<Checksum, Arc<Node>, ByMemory, FixedState>,
}

impl Nodes {
    pub(crate) fn new(disk: Arc<Disk>, cache_bytes: u64) -> Self {
        let options = OptionsBuilder::new()
            .shards(SHARDS)
            .weight_capacity(cache_bytes)
            .estimated_items_capacity((cache_bytes.min(1 << 32) / 5000) as usize)
            .build()
            .expect("both capacities are given");
        let cache =
            Cache::with_options(options, ByMemory, FixedState::default(), DefaultLifecycle::default());
        Self { disk, cache }
    }

    /// The node, if that takes no I/O.
    pub(super) fn cached(&self, child: &Child) -> Option<Arc<Node>> {
        match child {
            Child::Dirty(node) => Some(Arc::clone(node)),
            Child::Stored(pointer) => self.cache.get(&pointer.checksum),
        }
    }

    pub(super) fn forget(&self, pointer: &Pointer) {
        self.cache.remove(&pointer.checksum);
    }

    /// A node at `level`, if that is known.
    pub(crate) fn at_level(&self, child: &Child, level: Option<u16>, sight: Sight) -> Result<Arc<Node>> {
        match (self.root(child, sight)?, child) {
            (node, Child::Stored(pointer)) if level.is_some_and(|level| level != node.level) => {
                Err(self.malformed(pointer))
            }
            (node, _) => Ok(node),
        }
    }

    /// A node whose level is not known.
    pub(crate) fn root(&self, root: &Child, sight: Sight) -> Result<Arc<Node>> {
        match root {
            Child::Dirty(node) => Ok(Arc::clone(node)),
            Child::Stored(pointer) => self.load(pointer, None, sight),
        }
    }

    pub(crate) fn child(&self, parent: &Node, index: usize, sight: Sight) -> Result<Arc<Node>> {
        match &parent.children[index] {
            Child::Dirty(node) => Ok(Arc::clone(node)),
            Child::Stored(pointer) => {
                let siblings = if sight == Sight::Hopeful { &parent.children[index + 1..] } else { &[] };
                let node = self.load(pointer, siblings.iter().cloned(), sight)?;
                // Since levels fall, no damage can make a descent go round in circles.
                if node.level + 1 == parent.level { Ok(node) } else { Err(self.malformed(pointer)) }
            }
        }
    }

    /// A node that is about to be freed. Those that will follow it are at the end of `doomed`.
    pub(super) fn load_doomed(&self, pointer: &Pointer, doomed: &[Pointer]) -> Result<Arc<Node>> {
        let siblings = doomed.iter().rev().map(|pointer| Child::Stored(*pointer));
        self.load(pointer, siblings, Sight::Hopeful).or_else(|_| self.load(pointer, None, Sight::Certain))
    }

    pub(crate) fn malformed(&self, pointer: &Pointer) -> Error {
        self.lost(pointer.twins[0])
    }

    /// The error for whatever needs the node that lay at `block`.
    pub(crate) fn lost(&self, block: u64) -> Error {
        self.disk.damaged(NODE_WHAT, block)
    }

    /// How many nodes lie on a path from `root`. A lost root becomes a leaf.
    pub(crate) fn height(&self, root: &Child) -> Result<u64> {
        match self.root(root, Sight::Certain) {
            Err(Error::Damaged { .. }) => Ok(1),
            loaded => Ok(u64::from(loaded?.level) + 1),
        }
    }

    /// Rewrites both twins of a node from the cache, and says whether it could. A lock keeps it in use.
    pub(crate) fn restore(&self, pointer: &Pointer) -> bool {
        let mut block = Vec::new();
        self.cache.get(&pointer.checksum).inspect(|node| node.encode(&mut block));
        checksum(&block) == pointer.checksum && self.disk.repair_all(pointer.places(), &block)
    }

    /// Reads a node, and in the same request those of its `siblings` that lie right behind it.
    /// With certain sight, `Damaged` means that the node is lost.
    fn load(
        &self,
        pointer: &Pointer,
        siblings: impl IntoIterator<Item = Child>,
        sight: Sight,
    ) -> Result<Arc<Node>> {
        if let Some(node) = self.cache.get(&pointer.checksum) {
            return Ok(node);
        }
        let ahead = if self.disk.kind == DeviceKind::Hdd { 31 } else { 7 };
        let mut checksums = vec![pointer.checksum];
        let behind =
            (pointer.twins[0] + 1..).zip(siblings).take(ahead).map_while(|(block, sibling)| match sibling {
                Child::Stored(next) if next.twins[0] == block && !self.cache.contains_key(&next.checksum) => {
                    Some(next.checksum)
                }
                _ => None,
            });
        checksums.extend(behind);
        let mut bytes = vec![0; checksums.len() * BLOCK];
        match sight {
            Sight::Hopeful => {
                self.disk.read_verified(NODE_WHAT, pointer.places(), &checksums, &mut bytes, sight)?
            }
            Sight::Certain => {
                self.disk.read_insistently(NODE_WHAT, pointer.places(), &checksums, &mut bytes)?
            }
        }
        let mut nodes = checksums.into_iter().zip(bytes.chunks(BLOCK)).map(|(checksum, block)| {
            Node::decode(block).map(Arc::new).inspect(|node| self.cache.insert(checksum, Arc::clone(node)))
        });
        let wanted = nodes.next().flatten();
        nodes.for_each(drop);
        wanted.ok_or_else(|| self.malformed(pointer))
    }

    /// Writes the changed nodes of a tree, which is left as it is for its readers.
    pub(crate) fn seal(&self, root: &Child, space: &mut Space) -> Result<Pointer> {
        match root {
            Child::Stored(pointer) => Ok(*pointer),
            Child::Dirty(node) => Ok(self.seal_siblings(vec![Arc::clone(node)], space)?[0]),
        }
    }

    /// Siblings are written side by side, so that one request can read them back.
    fn seal_siblings(&self, mut nodes: Vec<Arc<Node>>, space: &mut Space) -> Result<Vec<Pointer>> {
        let mut bytes = Vec::with_capacity(nodes.len() * BLOCK);
        for node in &mut nodes {
            if node.level > 0 {
                let (places, dirty): (Vec<&mut Child>, Vec<Arc<Node>>) =
                    (Arc::make_mut(node).children.iter_mut())
                        .filter_map(|child| match child.clone() {
                            Child::Dirty(node) => Some((child, node)),
                            Child::Stored(_) => None,
                        })
                        .unzip();
                for (child, pointer) in places.into_iter().zip(self.seal_siblings(dirty, space)?) {
                    *child = Child::Stored(pointer);
                }
            }
            node.encode(&mut bytes);
        }
        let mut pointers = vec![Pointer::default(); nodes.len()];
        block_checksums(&bytes, |index, checksum| pointers[index].checksum = checksum);
        let mut done = 0;
        for (places, blocks) in space.allocate(nodes.len() as u64, true)? {
            self.disk.write_places(places, &bytes[done * BLOCK..][..blocks as usize * BLOCK])?;
            for (skip, pointer) in (0..blocks).zip(&mut pointers[done..]) {
                let places = places.skip(skip);
                pointer.twins = [places.first, places.twin.unwrap_or(places.first)];
            }
            done += blocks as usize;
        }
        space.dirty_nodes -= nodes.len() as u64;
        pointers.iter().zip(nodes).for_each(|(pointer, node)| self.cache.insert(pointer.checksum, node));
        Ok(pointers)
    }
}
