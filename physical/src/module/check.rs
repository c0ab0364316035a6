//! Holding the trees against themselves, their data and the tables. Nothing is repaired.

use loris_interface::{FileId, FileNumber, FileType, Problem, Result, VolumeId};

use super::Physical;
use super::census::Census;
use super::forest::Forest;
use super::scrub::problem;
use crate::disk::{Remedy, Sight};
use crate::items::{self, Extent, Inode, Key, Kind};
use crate::tree::{Child, Node};

const MODE: (Sight, Remedy) = (Sight::Certain, Remedy::Report);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Tree {
    Catalog,
    Volume(VolumeId),
    /// Its nodes and data still count, but its files are only fragments.
    Grave,
}

/// The keys that a subtree may hold.
#[derive(Clone, Copy)]
struct Bounds {
    low: Key,
    below: Option<Key>,
}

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
    /// A node was lost, so the items that follow may lack their inode.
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
            checker.walk(tree, &root, None, Bounds { low: Key::MIN, below: None }, true)?;
            checker.end_file();
            next += 1;
        }
        if checker.dirty_nodes != space.dirty_nodes && checker.census.is_complete {
            checker.complain(None, "the count of changed nodes is wrong");
        }
        checker.census.compare(&mut space, checker.report);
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

    /// A shared subtree is walked for each volume that has it, for the sake of that volume's files.
    /// It `counts`, and its data is read, only the first time.
    fn walk(
        &mut self,
        tree: Tree,
        child: &Child,
        level: Option<u16>,
        bounds: Bounds,
        counts: bool,
    ) -> Result<()> {
        let (node, counts) = match child {
            Child::Dirty(node) => {
                self.dirty_nodes += 1;
                (Some(node.clone()), true)
            }
            Child::Stored(pointer) => {
                let first = counts && self.census.count_node(pointer, self.report);
                if !first && !matches!(tree, Tree::Volume(_)) {
                    return Ok(());
                }
                let report: &mut dyn FnMut(Problem) = if first { self.report } else { &mut drop };
                (self.module.audit_node(pointer, level, MODE, report)?, first)
            }
        };
        let inside = |key: &Key| bounds.low <= *key && bounds.below.is_none_or(|below| *key < below);
        let in_order = |node: &Node| {
            node.keys[usize::from(node.level > 0)..].iter().all(inside)
                && (level.is_none() || !node.keys.is_empty())
        };
        let Some(node) = node.as_ref().filter(|node| in_order(node)) else {
            if node.is_some() {
                self.complain(None, "a tree node is empty, or holds keys that belong elsewhere");
            }
            (self.census.is_complete, self.after_gap, self.current) = (false, true, None);
            return Ok(());
        };
        for (index, below) in node.children.iter().enumerate() {
            let low = if index > 0 { node.keys[index] } else { bounds.low };
            let bounds = Bounds { low, below: node.keys.get(index + 1).copied().or(bounds.below) };
            self.walk(tree, below, Some(node.level - 1), bounds, counts)?;
        }
        for (key, value) in node.items() {
            self.item(tree, key, value)?;
        }
        if counts {
            node.extents().for_each(|extent| self.census.count_data(&extent, self.report));
        }
        if let (true, Tree::Volume(volume)) = (counts, tree) {
            self.module.audit_data(node, volume, Key::MIN, MODE, &mut |file, offset, flaw| {
                let message = format!("{} (byte {offset} of file {file})", flaw.problem().message);
                (self.report)(Problem { file: Some(file), message });
            })?;
        }
        Ok(())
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
        if let Some(current) = self.current.take().filter(|it| it.mapped_blocks != it.inode.extent_blocks) {
            let (counted, mapped) = (current.inode.extent_blocks, current.mapped_blocks);
            self.complain(
                Some(current.file),
                &format!("counts {counted} blocks, but its extents map {mapped}"),
            );
        }
    }
}
