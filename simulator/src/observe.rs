//! Reads a whole pool back into a tree that the model can be held against.

use std::collections::BTreeMap;
use std::sync::Arc;

use loris_interface::Error;
use loris_logical::{CopyLocation, DeviceState};
use loris_naming::{Attributes, Inode, Kind, Naming, NamingError};
use loris_stack::Stack;
use rustix::io::Errno;

use crate::model::{Batch, Body, Contents, Node, NodeId, Tree};

/// Files up to this size are read from end to end, and larger ones by seeking their data.
const DENSE_BYTES_MAX: u64 = 128 << 10;
const READ_BYTES_MAX: u64 = 1 << 20;
/// Small, so that listings have to resume.
const LISTED_ENTRIES: usize = 7;

/// Leaves the directories of batches empty, and marks the files that the pool reports lost.
pub(crate) fn observe(stack: &Stack) -> Result<Tree, String> {
    let is_degraded = stack.pool().status().devices.iter().any(|device| device.state == DeviceState::Missing);
    let mut observer =
        Observer { stack, is_degraded, naming: stack.naming(), tree: Tree::new(), seen: BTreeMap::new() };
    observer.visit(Inode::ROOT, "")?;
    match observer.seen.iter().find(|(_, seen)| seen.links != seen.names) {
        Some((inode, seen)) => {
            Err(format!("inode {inode} counts {} links and has {}", seen.links, seen.names))
        }
        None => Ok(observer.tree),
    }
}

/// Whether reading `file` failed for want of a device, as the pool itself says.
pub(crate) fn is_lost(stack: &Stack, file: Inode, error: &NamingError) -> bool {
    error.errno() == Errno::IO.raw_os_error()
        && stack.pool().locate(file.file()).is_ok_and(|location| location.lost_bytes > 0)
}

/// Whether only a lagging mirror is left of part of `file`, which then reads as it did before.
pub(crate) fn is_behind(stack: &Stack, file: Inode) -> bool {
    let devices = stack.pool().status().devices;
    let is_there = |name: &&String| {
        devices.iter().any(|device| device.name == **name && device.state != DeviceState::Missing)
    };
    let is_current = |copy: &CopyLocation| {
        !copy.behind
            && copy.devices.iter().filter(is_there).count() + usize::from(copy.parity) >= copy.devices.len()
    };
    let ranges = stack.pool().locate(file.file()).map(|location| location.ranges).unwrap_or_default();
    ranges
        .iter()
        .any(|range| range.copies.iter().any(|copy| copy.behind) && !range.copies.iter().any(is_current))
}

struct Seen {
    id: NodeId,
    links: u32,
    names: u32,
}

struct Observer<'a> {
    stack: &'a Stack,
    is_degraded: bool,
    naming: &'a Naming,
    tree: Tree,
    seen: BTreeMap<Inode, Seen>,
}

impl Observer<'_> {
    fn visit(&mut self, inode: Inode, path: &str) -> Result<NodeId, String> {
        if let Some(seen) = self.seen.get_mut(&inode) {
            seen.names += 1;
            return Ok(seen.id);
        }
        let failed = |error| format!("{path} cannot be read: {error}");
        let attributes = self.naming.attributes(inode).map_err(failed)?;
        let node = self.node(&attributes).map_err(failed)?;
        let id = if inode == Inode::ROOT { Tree::TOP } else { self.tree.add(node.clone()) };
        *self.tree.node_mut(id) = node;
        let is_directory = attributes.kind == Kind::Directory;
        self.seen.insert(inode, Seen { id, links: attributes.links, names: 1 + u32::from(is_directory) });
        let mut cookie = (is_directory && !Batch::is_at(path)).then_some(0);
        while let Some(after) = cookie {
            let entries = self.naming.read_directory(inode, after, LISTED_ENTRIES).map_err(failed)?;
            cookie = entries.last().map(|entry| entry.cookie);
            for entry in entries {
                let name = String::from_utf8_lossy(&entry.name);
                let found = self.naming.lookup(inode, &entry.name).map_err(failed)?;
                if (found.inode, found.kind) != (entry.inode, entry.kind) {
                    return Err(format!("{path}/{name} is listed as one file and looked up as another"));
                }
                let child = self.visit(entry.inode, &format!("{path}/{name}"))?;
                self.tree.set_entry(id, &name, Some(child));
                self.seen
                    .entry(inode)
                    .and_modify(|seen| seen.names += u32::from(entry.kind == Kind::Directory));
            }
        }
        Ok(id)
    }

    fn node(&self, attributes: &Attributes) -> Result<Node, NamingError> {
        let Attributes { inode, kind, mode, size, .. } = *attributes;
        let mut lost = kind == Kind::File && self.is_degraded && is_behind(self.stack, inode);
        let body = match kind {
            Kind::File => match self.contents(inode, size) {
                Err(error) if is_lost(self.stack, inode, &error) => {
                    lost = true;
                    Body::File(Arc::default())
                }
                contents => Body::File(Arc::new(contents?)),
            },
            Kind::Directory => Body::Directory(Arc::default()),
            Kind::Symlink => Body::Symlink(String::from_utf8_lossy(&self.naming.read_link(inode)?).into()),
            Kind::Fifo => Body::Fifo,
            _ => return Err(NamingError::Invalid("no such kind of file was made")),
        };
        let mut xattrs = BTreeMap::new();
        for name in self.naming.list_xattrs(inode)? {
            xattrs.insert(String::from_utf8_lossy(&name).into_owned(), self.naming.xattr(inode, &name)?);
        }
        let frozen =
            matches!(self.naming.check_writable(inode), Err(NamingError::Storage(Error::Snapshot(_))));
        Ok(Node {
            mode,
            xattrs: Arc::new(xattrs),
            inode: Some(inode.0),
            frozen,
            lost,
            ..Node::new(body, Tree::TOP)
        })
    }

    fn contents(&self, inode: Inode, size: u64) -> Result<Contents, NamingError> {
        let (mut contents, mut offset) = (Contents::default(), 0);
        while offset < size {
            let mut end = size;
            if size > DENSE_BYTES_MAX {
                offset = match self.naming.seek_data(inode, offset) {
                    Err(NamingError::PastEnd) => break,
                    other => other?,
                };
                end = self.naming.seek_hole(inode, offset)?.min(offset + READ_BYTES_MAX);
            }
            let mut data = vec![0xa5; (end - offset) as usize];
            if data.is_empty() || self.naming.read(inode, offset, &mut data)? != data.len() {
                return Err(NamingError::Invalid("a read within the file was short"));
            }
            contents.write(offset, &data);
            offset = end;
        }
        contents.truncate(size);
        Ok(contents)
    }
}
