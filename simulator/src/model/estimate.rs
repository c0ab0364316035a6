//! How much metadata a tree takes, judged without asking the pool.

use super::{Body, Node, Shape, Tree};

/// A file's record, its attributes and its first extent, in pages that are part empty.
const FILE_BYTES: u64 = 320;
const EXTENT_BYTES: u64 = 96;
/// The least that a directory, or a long attribute, takes.
const PAGE_BYTES: u64 = 4096;
/// The roots of a volume's trees.
const VOLUME_BYTES: u64 = 8 * PAGE_BYTES;

impl Tree {
    /// About what the nodes that `count` take on one device, if no volume shares any with another.
    pub(crate) fn metadata_bytes(&self, counts: impl Fn(&Node) -> bool) -> u64 {
        let counted = self.nodes.iter().filter(|(_, node)| counts(node));
        let once: u64 =
            counted.map(|(id, node)| node_bytes(node) + u64::from(node.volume == *id) * VOLUME_BYTES).sum();
        // A device stores each block of metadata twice.
        2 * once
    }
}

/// A name is kept in its directory, and again as the file's hint.
fn name_bytes(length: usize) -> u64 {
    3 * length as u64
}

fn node_bytes(node: &Node) -> u64 {
    let body = match &node.body {
        Body::File(contents) => contents.data_bytes() / PAGE_BYTES * EXTENT_BYTES,
        Body::Directory(entries) if entries.is_empty() => 0,
        Body::Directory(entries) => {
            PAGE_BYTES + entries.keys().map(|name| name_bytes(name.len())).sum::<u64>()
        }
        Body::Symlink(_) => PAGE_BYTES,
        Body::Fifo => 0,
    };
    let xattrs: u64 = node.xattrs.values().map(|value| PAGE_BYTES + value.len() as u64).sum();
    let batch = node.batch.map_or(0, |batch| {
        let item = match batch.shape {
            Shape::Files { name_bytes: length, file_bytes } => {
                FILE_BYTES + name_bytes(length.into()) + file_bytes / 128
            }
            Shape::Sparse { .. } => EXTENT_BYTES,
        };
        PAGE_BYTES + u64::from(batch.most) * item
    });
    FILE_BYTES + body + xattrs + batch
}
