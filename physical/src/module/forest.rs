//! The roots of all trees.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use loris_interface::{Error, Result, VolumeId};

use crate::disk::Sight;
use crate::items::{self, Key};
use crate::space::{Claim, Space};
use crate::tree::{Child, Editor, Gap, Lookup, Node, Nodes, Pointer, Splice, View};

pub(super) struct Forest {
    pub(super) catalog: Child,
    /// The volumes whose item in the catalog is out of date. The leaf of each such item is changed
    /// already, so bringing it up to date needs no space.
    pub(super) changed: BTreeMap<VolumeId, Child>,
}

/// The way to a tree, which can be followed once the forest's lock is let go.
pub(super) struct Start {
    root: Child,
    /// If `root` is the catalog, the volume to look up in it.
    then: Option<VolumeId>,
}

impl Start {
    pub(super) fn view(self, nodes: &Nodes, sight: Sight) -> Result<View<'_>> {
        let view = View { nodes, root: self.root, sight };
        let Some(volume) = self.then else { return Ok(view) };
        let root = match view.lookup(Key::volume(volume), items::root)? {
            Lookup::Found(root) => Child::Stored(root),
            Lookup::Absent => return Err(Error::NoVolume(volume)),
            Lookup::Lost(block) => Child::Dirty(Arc::new(all_lost(block))),
        };
        Ok(View { root, ..view })
    }
}

/// The root of a volume that was lost with the node of the catalog at `block`.
fn all_lost(block: u64) -> Node {
    Node::tombstone(Gap::exactly(Key::MIN..=Key::MAX, block))
}

impl Forest {
    pub(super) fn new(catalog: Child) -> Self {
        Self { catalog, changed: BTreeMap::new() }
    }

    /// The way to a volume's tree, or to the catalog.
    pub(super) fn start(&self, volume: Option<VolumeId>) -> Start {
        match volume.and_then(|volume| self.changed.get(&volume)) {
            Some(root) => Start { root: root.clone(), then: None },
            None => Start { root: self.catalog.clone(), then: volume },
        }
    }

    pub(super) fn view<'a>(&self, nodes: &'a Nodes, volume: Option<VolumeId>) -> Result<View<'a>> {
        self.start(volume).view(nodes, Sight::Certain)
    }

    /// Fails with `NoSpace` unless the most that an edit of the catalog can take, times `edits`, is there.
    pub(super) fn admit_catalog(&self, editor: &Editor<'_>, edits: u64) -> Result<()> {
        editor.space.admit(Claim::Removal, edits * self.catalog_blocks(editor.nodes)?)
    }

    /// Three paths, their splits, and the leaves for the graves of the deepest tree.
    fn catalog_blocks(&self, nodes: &Nodes) -> Result<u64> {
        let height = nodes.height(&self.catalog)?;
        Ok(2 * (5 * height + 12))
    }

    /// The root of a volume, for one change that `claim` makes and that adds `blocks` of new nodes.
    /// This is what keeps a checkpoint from ever lacking space: it is refused here instead.
    pub(super) fn root_mut(
        &mut self,
        editor: &mut Editor<'_>,
        volume: VolumeId,
        claim: Claim,
        blocks: u64,
    ) -> Result<&mut Child> {
        let height = editor.nodes.height(&self.view(editor.nodes, Some(volume))?.root)?;
        // Tombstones for lost nodes nearby take a few paths more.
        let paths = if editor.nodes.disk.has_faults() { 16 } else { 10 };
        editor.space.admit(claim, blocks)?;
        // At most five paths are shadowed and five split. The second share of the catalog is left
        // for deleting a volume, which is the only cure when every node is shared.
        editor.space.admit(
            Claim::Removal,
            blocks + 2 * (paths * height + 2) + 2 * self.catalog_blocks(editor.nodes)?,
        )?;
        self.open(editor, volume)
    }

    /// Counts a volume as changed, and returns its root. One that the catalog has lost comes back,
    /// with all its files lost. The caller has been admitted.
    pub(super) fn open(&mut self, editor: &mut Editor<'_>, volume: VolumeId) -> Result<&mut Child> {
        let vacant = match self.changed.entry(volume) {
            Entry::Occupied(entry) => return Ok(entry.into_mut()),
            Entry::Vacant(vacant) => vacant,
        };
        editor.shadow(&mut self.catalog, &Key::volume(volume).alone())?;
        let found = editor.view(&self.catalog).lookup(Key::volume(volume), items::root)?;
        match found {
            Lookup::Found(root) => Ok(vacant.insert(Child::Stored(root))),
            Lookup::Absent => Err(Error::NoVolume(volume)),
            Lookup::Lost(block) => {
                put_root(editor, &mut self.catalog, volume, Pointer::default())?;
                Ok(vacant.insert(editor.plant(all_lost(block))))
            }
        }
    }

    pub(super) fn record(&mut self, editor: &mut Editor<'_>, volume: VolumeId, root: Pointer) -> Result<()> {
        put_root(editor, &mut self.catalog, volume, root)?;
        self.changed.remove(&volume);
        Ok(())
    }
}

fn put_root(editor: &mut Editor<'_>, catalog: &mut Child, volume: VolumeId, root: Pointer) -> Result<()> {
    let item = (Key::volume(volume), root.encode()[..].into());
    editor.splice(catalog, &Splice::new(item.0.alone(), &[item]))
}

impl super::Physical {
    /// Writes the changed nodes of a volume and returns its root. Readers go on meanwhile.
    pub(super) fn seal_volume(&self, space: &mut Space, volume: VolumeId) -> Result<Pointer> {
        let root = self.forest.read().view(&self.nodes, Some(volume))?.root;
        let pointer = self.nodes.seal(&root, space).map_err(|error| self.disk.fail(error))?;
        let mut forest = self.forest.write();
        if forest.changed.contains_key(&volume) {
            let mut editor = Editor { nodes: &self.nodes, space, doomed: Vec::new() };
            forest.record(&mut editor, volume, pointer).map_err(|error| self.disk.fail(error))?;
        }
        Ok(pointer)
    }
}
