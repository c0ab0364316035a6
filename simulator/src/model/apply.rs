//! What each operation does to the reference tree, once it is known to be allowed.

use std::collections::BTreeMap;
use std::sync::Arc;

use loris_naming::{Allocation, RenameMode};

use super::{Body, Contents, Node, NodeId, Tree, split};
use crate::Operation;

impl Tree {
    pub(crate) fn apply(&mut self, operation: &Operation) {
        match operation {
            Operation::Create(path) => _ = self.make(path, Body::File(Arc::default())),
            Operation::MakeDirectory(path) => _ = self.make(path, Body::Directory(Arc::default())),
            Operation::MakeFifo(path) => _ = self.make(path, Body::Fifo),
            Operation::Symlink { path, target } => {
                self.make(path, Body::Symlink(target.as_str().into()));
            }
            Operation::Link { from, to } => {
                self.name(to, self.find(from));
                self.held_is_new &= from != Operation::HELD;
            }
            Operation::Unlink(path) | Operation::RemoveDirectory(path) => self.name(path, None),
            Operation::Rename { from, to, mode } => self.rename(from, to, *mode),
            Operation::Write { path, offset, length, tag } => {
                self.contents(path).write(*offset, &Operation::pattern(*tag, *offset, *length));
            }
            Operation::Truncate { path, size } => self.contents(path).truncate(*size),
            Operation::Allocate { path, offset, length, how } => {
                let (contents, end) = (self.contents(path), offset + length);
                if !matches!(how, Allocation::Reserve { .. }) {
                    contents.punch(*offset..end);
                }
                if let Allocation::Reserve { keep_size: false } | Allocation::Zero { keep_size: false } = how
                {
                    contents.truncate(contents.size().max(end));
                }
            }
            Operation::CopyRange { from, from_offset, to, to_offset, length } => {
                let data = self.at(from).contents().map(|contents| contents.read(*from_offset, *length));
                self.contents(to).write(*to_offset, &data.unwrap_or_default());
            }
            Operation::SetMode { path, mode } => self.node_mut(self.id(path)).mode = *mode,
            Operation::SetXattr { path, name, length, tag } => {
                self.xattrs(path).insert(name.clone(), Operation::pattern(*tag, 0, *length));
            }
            Operation::RemoveXattr { path, name } => drop(self.xattrs(path).remove(name)),
            Operation::Hold(path) => (self.held, self.held_is_new) = (self.find(path), false),
            Operation::HoldNew(directory) => {
                let node = Node::new(Body::File(Arc::default()), self.at(directory).volume);
                (self.held, self.held_is_new) = (Some(self.add(node)), true);
            }
            Operation::Release => self.held = None,
            Operation::CreateVolume(path) => {
                let top = self.make(path, Body::Directory(Arc::default()));
                self.node_mut(top).volume = top;
            }
            Operation::Snapshot { from, to } => self.copy_volume(from, to, true),
            Operation::CloneVolume { from, to } => self.copy_volume(from, to, false),
            Operation::DeleteVolume(path) => {
                self.held = self.held.filter(|held| self.nodes[held].volume != self.id(path));
                self.name(path, None);
            }
            Operation::Read { .. } | Operation::Fsync(_) | Operation::Sync => {}
        }
        if matches!(
            operation,
            Operation::Unlink(_)
                | Operation::RemoveDirectory(_)
                | Operation::Rename { .. }
                | Operation::Release
                | Operation::DeleteVolume(_)
                | Operation::Snapshot { .. }
                | Operation::CloneVolume { .. }
        ) {
            self.collect_garbage();
        }
    }

    /// The files whose contents must be durable before the names that `operation` gives them.
    pub(crate) fn contents_needed_by(&self, operation: &Operation) -> Vec<NodeId> {
        match operation {
            Operation::Rename { from, to, mode } => match self.find(to) {
                Some(target) if target == self.id(from) => Vec::new(),
                Some(target) if *mode == RenameMode::Exchange => vec![self.id(from), target],
                Some(_) => vec![self.id(from)],
                None => Vec::new(),
            },
            Operation::Link { from, .. } if from == Operation::HELD => vec![self.id(from)],
            _ => Vec::new(),
        }
    }

    fn name(&mut self, path: &str, node: Option<NodeId>) {
        let (directory, name) = split(path);
        self.set_entry(self.id(directory), name, node);
    }

    fn make(&mut self, path: &str, body: Body) -> NodeId {
        let id = self.add(Node::new(body, self.at(split(path).0).volume));
        self.name(path, Some(id));
        id
    }

    fn rename(&mut self, from: &str, to: &str, mode: RenameMode) {
        let (source, target) = (self.find(from), self.find(to));
        if source != target {
            let destination = self.id(split(to).0);
            self.name(from, target.filter(|_| mode == RenameMode::Exchange));
            self.set_entry(destination, split(to).1, source);
        }
    }

    fn contents(&mut self, path: &str) -> &mut Contents {
        match &mut self.node_mut(self.id(path)).body {
            Body::File(contents) => Arc::make_mut(contents),
            _ => unreachable!("operations on contents are admitted only for files"),
        }
    }

    fn xattrs(&mut self, path: &str) -> &mut BTreeMap<String, Vec<u8>> {
        Arc::make_mut(&mut self.node_mut(self.id(path)).xattrs)
    }

    fn copy_volume(&mut self, from: &str, to: &str, frozen: bool) {
        let source = self.id(from);
        let originals: Vec<_> = self.nodes.iter().filter(|(_, node)| node.volume == source).collect();
        let originals: Vec<_> = originals.into_iter().map(|(id, node)| (*id, node.clone())).collect();
        let copies: BTreeMap<_, _> =
            originals.iter().map(|(id, node)| (*id, self.add(node.clone()))).collect();
        let volume = copies[&source];
        for (id, original) in &originals {
            let copy = self.node_mut(copies[id]);
            (copy.inode, copy.volume, copy.frozen, copy.covered_mode) = (None, volume, frozen, copy.mode);
            for (name, child) in original.entries().into_iter().flatten() {
                // Of a volume within, a copy has only the empty directory that it covers.
                let child = copies.get(child).copied().unwrap_or_else(|| {
                    let mode = self.nodes[child].covered_mode;
                    self.add(Node { mode, frozen, ..Node::new(Body::Directory(Arc::default()), volume) })
                });
                self.set_entry(copies[id], name, Some(child));
            }
        }
        self.name(to, Some(volume));
    }
}
