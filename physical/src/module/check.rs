//! Holding the trees against themselves, their data and the tables. Nothing is repaired.

use std::sync::Arc;

use loris_interface::{FileId, FileNumber, FileType, Problem, Result, VolumeId};

use super::Physical;
use super::census::Census;
use super::forest::Forest;
use super::lookup::{DATA_WHAT, mapped_blocks};
use super::recount::Tree;
use super::scrub::problem;
use crate::BLOCK;
use crate::disk::{Remedy, Sight};
use crate::items::{self, Extent, Inode, Key, Kind};
use crate::tree::{Bounds, Child, Content, NODE_WHAT, Node, Pointer};

const MODE: (Sight, Remedy) = (Sight::Certain, Remedy::Report);

/// The file whose items are being read.
struct Current {
    file: FileId,
    inode: Inode,
    mapped_blocks: u64,
    next_block: u64,
}

struct Checker<'a> {
    module: &'a Physical,
    forest: &'a Forest,
    report: &'a mut dyn FnMut(Problem),
    census: Census,
    /// Found in the catalog, and yet to be walked.
    roots: Vec<(Tree, Child)>,
    current: Option<Current>,
    /// Some items were not seen, so those that follow may lack their inode.
    after_gap: bool,
    dirty_nodes: u64,
}

impl Physical {
    pub(super) fn check_all(&self, report: &mut dyn FnMut(Problem)) -> Result<()> {
        self.audit_superblocks(Remedy::Report).into_iter().for_each(&mut *report);
        let mut space = self.space.lock();
        let forest = self.forest.read();
        let mut checker = Checker {
            module: self,
            forest: &forest,
            report,
            census: Census::new(self.disk.device.name(), space.area()),
            roots: vec![(Tree::Catalog, forest.catalog.clone())],
            current: None,
            after_gap: false,
            dirty_nodes: 0,
        };
        let mut next = 0;
        while let Some((tree, root)) = checker.roots.get(next).cloned() {
            checker.walk(tree, &root, None, Bounds::ALL, None)?;
            checker.end_file();
            checker.after_gap = false;
            next += 1;
        }
        if checker.dirty_nodes != space.dirty_nodes && checker.census.is_complete {
            checker.complain(None, "the count of changed nodes is wrong");
        }
        checker.census.compare(&mut space, checker.report);
        self.publish_recovery(&space);
        Ok(())
    }
}

impl Checker<'_> {
    fn complain(&mut self, file: Option<FileId>, message: &str) {
        let subject = file.map(|file| format!("file {file} ")).unwrap_or_default();
        (self.report)(Problem {
            file,
            message: format!("{}: {subject}{message}", self.module.disk.device.name()),
        });
    }

    /// A subtree counts, and its data is read, only the first time. It is walked `again` for the sake
    /// of the files that reach beyond these bounds, and only as far as they go.
    fn walk(
        &mut self,
        tree: Tree,
        child: &Child,
        level: Option<u16>,
        bounds: Bounds,
        mut again: Option<Bounds>,
    ) -> Result<()> {
        let node = match child {
            Child::Dirty(node) => {
                self.dirty_nodes += 1;
                Some(node.clone())
            }
            Child::Stored(pointer) if again.is_none() && self.census.count_node(pointer, self.report) => {
                self.audit_node(pointer, level)?
            }
            Child::Stored(_) => {
                let shared = *again.get_or_insert(bounds);
                let is_inside =
                    shared.low.owner() < bounds.low.owner() && bounds.last().owner() < shared.last().owner();
                if is_inside || !matches!(tree, Tree::Volume(_)) {
                    self.pass_over(bounds.low);
                    return Ok(());
                }
                self.module.nodes.at_level(child, level, Sight::Certain).ok()
            }
        };
        let in_order = |node: &Node| {
            node.keys[usize::from(node.level > 0)..].iter().all(|&key| bounds.contains(key))
                && node
                    .contents()
                    .all(|content| !matches!(content, Content::Gap(gap) if !bounds.contains(gap.last)))
                && (level.is_none() || !node.keys.is_empty())
        };
        let Some(node) = node.as_ref().filter(|node| in_order(node)) else {
            if node.is_some() {
                self.complain(None, "a tree node is empty, or holds keys that belong elsewhere");
            }
            self.census.is_complete = false;
            self.pass_over(bounds.low);
            return Ok(());
        };
        for (index, below) in node.children.iter().enumerate() {
            self.walk(tree, below, Some(node.level - 1), bounds.of_child(node, index), again)?;
        }
        for content in node.contents() {
            match content {
                Content::Item(key, value) => self.item(tree, key, value)?,
                Content::Gap(gap) => self.pass_over(gap.first),
            }
        }
        if again.is_none() {
            node.extents().for_each(|extent| self.census.count_data(&extent, self.report));
            if let Tree::Volume(volume) = tree {
                self.audit_data(node, volume)?;
            }
        }
        Ok(())
    }

    /// The items from `first` on are not seen, up to the next that is.
    fn pass_over(&mut self, first: Key) {
        self.after_gap = true;
        if let Some(current) = self.current.as_mut().filter(|current| current.file.number.0 == first.owner())
        {
            current.inode.is_counted = false;
        }
    }

    /// Reads both twins of a node, past the cache. `None` if it is lost.
    fn audit_node(&mut self, pointer: &Pointer, level: Option<u16>) -> Result<Option<Arc<Node>>> {
        let mut block = vec![0; BLOCK];
        let flaws =
            self.module.disk.audit(NODE_WHAT, pointer.places(), &[pointer.checksum], &mut block, MODE)?;
        for flaw in flaws {
            (self.report)(flaw.problem_for_repair());
            if flaw.lost {
                return Ok(None);
            }
        }
        let node = Node::decode(&block).filter(|node| level.is_none_or(|level| level == node.level));
        if node.is_none() {
            (self.report)(problem(self.module.nodes.malformed(pointer)));
        }
        Ok(node.map(Arc::new))
    }

    fn audit_data(&mut self, leaf: &Node, volume: VolumeId) -> Result<()> {
        let (blocks, owners): (Vec<_>, Vec<_>) = mapped_blocks(leaf).unzip();
        let audited = self.module.disk.audit_scattered(DATA_WHAT, &blocks, MODE, |index, _, flaw| {
            let Some(flaw) = flaw else { return };
            let (file, offset) = (FileId::new(volume, owners[index].0), owners[index].1);
            let message = format!("{} (byte {offset} of file {file})", flaw.problem().message);
            (self.report)(Problem { file: Some(file), message });
        });
        audited.map(drop)
    }

    fn item(&mut self, tree: Tree, key: Key, value: &[u8]) -> Result<()> {
        match (tree, key.kind()) {
            (Tree::Catalog, Some(Kind::Volume)) => {
                let volume = VolumeId(key.owner() as u32);
                let root =
                    self.forest.changed.get(&volume).cloned().unwrap_or(Child::Stored(items::root(value)?));
                self.roots.push((Tree::Volume(volume), root));
            }
            (Tree::Catalog, Some(Kind::Grave)) => {
                self.roots.push((Tree::Grave, Child::Stored(items::root(value)?)))
            }
            (Tree::Volume(volume), Some(Kind::Inode)) => {
                self.end_file();
                let (file, inode) = (FileId::new(volume, FileNumber(key.owner())), Inode::decode(value)?);
                if inode
                    .inline
                    .as_ref()
                    .is_some_and(|inline| inline.len() as u64 > inode.size || inode.size == 0)
                {
                    self.complain(Some(file), "has inline data beyond its size");
                }
                let next_block = u64::from(inode.inline.is_some());
                self.current = Some(Current { file, inode, mapped_blocks: 0, next_block });
                self.after_gap = false;
            }
            (Tree::Volume(volume), Some(Kind::Attribute | Kind::Extent)) => {
                self.part_of_file(FileId::new(volume, FileNumber(key.owner())), Extent::decode(key, value));
            }
            (Tree::Grave, _) => {}
            _ => (self.report)(problem(format!(
                "{}: an item is in the wrong tree",
                self.module.disk.device.name()
            ))),
        }
        Ok(())
    }

    fn part_of_file(&mut self, file: FileId, extent: Option<Extent<'_>>) {
        let Some(current) = self.current.as_mut().filter(|current| current.file == file) else {
            if !std::mem::replace(&mut self.after_gap, true) {
                self.complain(Some(file), "has extents or attributes but no inode");
            }
            return;
        };
        let Some(extent) = extent else { return };
        let fits = current.next_block <= extent.start && extent.end() <= current.inode.end_block();
        let twinned_rightly = extent.places.twin.is_some() == (current.inode.file_type == FileType::Metadata);
        current.next_block = extent.end();
        current.mapped_blocks += extent.blocks();
        if !fits {
            self.complain(Some(file), "has extents that overlap or lie beyond its size");
        }
        if extent.flags != 0 {
            self.complain(Some(file), "has an extent with unknown flags: upgrade Loris");
        }
        if !twinned_rightly {
            self.complain(Some(file), "has an extent with the wrong number of copies");
        }
    }

    fn end_file(&mut self) {
        if let Some(current) =
            self.current.take().filter(|it| it.inode.is_counted && it.mapped_blocks != it.inode.extent_blocks)
        {
            let (counted, mapped) = (current.inode.extent_blocks, current.mapped_blocks);
            self.complain(
                Some(current.file),
                &format!("counts {counted} blocks, but its extents map {mapped}"),
            );
        }
    }
}
