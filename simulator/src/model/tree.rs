//! One state of the reference file system. Cloning it copies no file data.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use loris_naming::Inode;

use super::{Batch, Contents, Setback};
use crate::Operation;

/// A file in the model. Unlike an inode number, it is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NodeId(pub(crate) u64);

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Body {
    File(Arc<Contents>),
    Directory(Arc<BTreeMap<String, NodeId>>),
    Symlink(Arc<str>),
    Fifo,
}

impl Body {
    pub(crate) fn kind(&self) -> &'static str {
        match self {
            Self::File(_) => "file",
            Self::Directory(_) => "directory",
            Self::Symlink(_) => "symbolic link",
            Self::Fifo => "fifo",
        }
    }
}

#[derive(Clone)]
pub(crate) struct Node {
    pub(crate) body: Body,
    pub(crate) mode: u16,
    pub(crate) xattrs: Arc<BTreeMap<String, Vec<u8>>>,
    /// The number that the real stack gave it.
    pub(crate) inode: Option<u64>,
    /// The top directory of its volume.
    pub(crate) volume: NodeId,
    /// Whether that volume is a snapshot.
    pub(crate) frozen: bool,
    /// For the top of a volume: the mode of the empty directory that it covers.
    pub(crate) covered_mode: u16,
    /// For a directory that is otherwise empty: the files in it.
    pub(crate) batch: Option<Batch>,
    /// For a file that was read back: whether the pool reports some of its data lost.
    pub(crate) lost: bool,
}

impl Node {
    pub(crate) fn new(body: Body, volume: NodeId) -> Self {
        let mode = match body {
            Body::Directory(_) => 0o755,
            Body::Symlink(_) => 0o777,
            Body::File(_) | Body::Fifo => 0o644,
        };
        Self {
            body,
            mode,
            xattrs: Arc::default(),
            inode: None,
            volume,
            frozen: false,
            covered_mode: mode,
            batch: None,
            lost: false,
        }
    }

    /// The inode that it has in the real stack.
    pub(crate) fn real(&self) -> Inode {
        Inode(self.inode.unwrap_or_default())
    }

    pub(crate) fn contents(&self) -> Option<&Arc<Contents>> {
        if let Body::File(contents) = &self.body { Some(contents) } else { None }
    }

    pub(crate) fn entries(&self) -> Option<&BTreeMap<String, NodeId>> {
        if let Body::Directory(entries) = &self.body { Some(entries) } else { None }
    }
}

/// A path's directory and last name. Paths are relative to the top, which is the empty one.
pub(crate) fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

#[derive(Clone)]
pub(crate) struct Tree {
    pub(crate) nodes: BTreeMap<NodeId, Node>,
    /// The file that the client keeps open, whether it has a name or not.
    pub(crate) held: Option<NodeId>,
    /// Whether that file has never had a name.
    pub(crate) held_is_new: bool,
    next: u64,
}

impl Tree {
    pub(crate) const TOP: NodeId = NodeId(0);

    pub(crate) fn new() -> Self {
        let top = Node::new(Body::Directory(Arc::default()), Self::TOP);
        Self { nodes: BTreeMap::from([(Self::TOP, top)]), held: None, held_is_new: false, next: 1 }
    }

    pub(crate) fn add(&mut self, node: Node) -> NodeId {
        let id = NodeId(self.next);
        self.next += 1;
        self.nodes.insert(id, node);
        id
    }

    pub(crate) fn node_mut(&mut self, id: NodeId) -> &mut Node {
        self.nodes.get_mut(&id).expect("every id in a tree names one of its nodes")
    }

    pub(crate) fn find(&self, path: &str) -> Option<NodeId> {
        if path == Operation::HELD {
            return self.held;
        }
        let mut names = path.split('/').filter(|name| !name.is_empty());
        names.try_fold(Self::TOP, |id, name| self.nodes[&id].entries()?.get(name).copied())
    }

    /// The node at a path that is known to lead to one.
    pub(crate) fn id(&self, path: &str) -> NodeId {
        self.find(path).expect("operations are performed only if their paths exist")
    }

    pub(crate) fn at(&self, path: &str) -> &Node {
        &self.nodes[&self.id(path)]
    }

    /// Makes `name` in `directory` lead to `node`, or nowhere.
    pub(crate) fn set_entry(&mut self, directory: NodeId, name: &str, node: Option<NodeId>) {
        if let Body::Directory(entries) = &mut self.node_mut(directory).body {
            match node {
                Some(node) => Arc::make_mut(entries).insert(name.to_owned(), node),
                None => Arc::make_mut(entries).remove(name),
            };
        }
    }

    /// Every path and what it leads to: the top first, and each directory before its entries.
    pub(crate) fn paths(&self) -> Vec<(String, NodeId)> {
        let mut paths = vec![(String::new(), Self::TOP)];
        let mut next = 0;
        while let Some((path, id)) = paths.get(next).cloned() {
            let separator = if path.is_empty() { "" } else { "/" };
            let entries = self.nodes[&id].entries().into_iter().flatten();
            paths.extend(entries.map(|(name, id)| (format!("{path}{separator}{name}"), *id)));
            next += 1;
        }
        paths
    }

    /// One path of `id`, for a complaint.
    pub(crate) fn path_of(&self, id: NodeId) -> String {
        self.paths().into_iter().find(|(_, other)| *other == id).map(|(path, _)| path).unwrap_or_default()
    }

    /// `tops`, and all that is below them.
    pub(crate) fn reachable(&self, tops: impl IntoIterator<Item = NodeId>) -> BTreeSet<NodeId> {
        let (mut reached, mut waiting) = (BTreeSet::new(), Vec::from_iter(tops));
        while let Some(id) = waiting.pop() {
            reached.insert(id);
            waiting.extend(self.nodes[&id].entries().into_iter().flat_map(BTreeMap::values));
        }
        reached
    }

    /// Forgets what has no name and is not held.
    pub(crate) fn collect_garbage(&mut self) {
        let live = self.reachable([Self::TOP].into_iter().chain(self.held));
        self.nodes.retain(|id, _| live.contains(id));
    }

    pub(crate) fn volumes(&self) -> usize {
        self.nodes.iter().filter(|(id, node)| node.volume == **id).count()
    }

    pub(crate) fn batches(&self) -> impl Iterator<Item = (NodeId, Batch)> {
        self.nodes.iter().filter_map(|(id, node)| Some((*id, node.batch?)))
    }

    /// Lets each batch have any count that `setback` may leave.
    pub(crate) fn loosen_batches(&mut self, setback: Setback) {
        for batch in self.nodes.values_mut().filter_map(|node| node.batch.as_mut()) {
            match setback {
                Setback::None => {}
                Setback::Log => batch.least = batch.least.min(batch.synced),
                Setback::Lag => (batch.least, batch.most, batch.synced) = (0, u32::MAX, 0),
            }
        }
    }

    /// What it costs to read the batches of the nodes that `count`.
    pub(crate) fn weight(&self, counts: impl Fn(&Node) -> bool) -> u64 {
        let batches = self.nodes.values().filter(|node| counts(node)).filter_map(|node| node.batch);
        batches.map(|batch| batch.weight()).sum()
    }

    pub(crate) fn data_bytes(&self) -> u64 {
        self.nodes.values().filter_map(Node::contents).map(|contents| contents.data_bytes()).sum()
    }

    /// If `found` has the same names for the same files, each with its path here and its id there.
    pub(crate) fn pair_with(&self, found: &Self) -> Result<BTreeMap<NodeId, (String, NodeId)>, String> {
        let mut pairs = BTreeMap::new();
        for (path, id) in self.paths() {
            let other = found.find(&path).ok_or_else(|| format!("/{path} is missing"))?;
            let (ours, theirs) = (&self.nodes[&id], &found.nodes[&other]);
            match (&ours.body, &theirs.body) {
                (Body::Directory(expected), Body::Directory(entries)) => {
                    if let Some(name) = entries.keys().find(|name| !expected.contains_key(*name)) {
                        return Err(format!("{name} should not be in /{path}"));
                    }
                }
                (Body::File(_), Body::File(_)) => {}
                (expected, body) if expected == body => {}
                (expected, body) => {
                    return Err(format!(
                        "/{path} is a {}, and not the {} expected",
                        body.kind(),
                        expected.kind()
                    ));
                }
            }
            if ours.inode.is_some() && ours.inode != theirs.inode {
                return Err(format!("/{path} is inode {:?}, not {:?}", theirs.inode, ours.inode));
            }
            if ours.frozen != theirs.frozen {
                return Err(format!("/{path} is {}", if theirs.frozen { "read-only" } else { "writable" }));
            }
            pairs.entry(id).or_insert((path, other));
        }
        Ok(pairs)
    }
}
