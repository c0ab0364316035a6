//! Draws operations: mostly valid, on few names, so that they meet each other.

use loris_interface::BLOCK_BYTES;
use loris_naming::{Allocation, RenameMode};
use rand::Rng;
use rand::seq::IteratorRandom;

use super::everything::copies_max;
use super::{Generator, Mix};
use crate::Operation;
use crate::model::{Body, Node, NodeId, Tree};

const NAMES: [&str; 8] = ["a", "b", "c", "d", "e", "f", "g.log", "h.log"];
const XATTRS: [&str; 3] = ["user.one", "user.two", "user.three"];
const NODES_MAX: usize = 48;
const VOLUMES_MAX: usize = 5;

impl Generator {
    pub(super) fn operation(&mut self, tree: &Tree) -> Option<Operation> {
        let fills = matches!(self.profile.mix, Mix::Pressure | Mix::Full);
        let crowded = tree.data_bytes() > self.profile.data_bytes_max || tree.nodes.len() > NODES_MAX;
        let has_volumes = !matches!(self.profile.mix, Mix::Files | Mix::Pressure);
        match self.random.random_range(0..100) {
            0..30 if crowded => self.removal(tree),
            0..45 if fills => self.bulk(tree),
            0..55 => self.contents(tree),
            55..68 => self.durability(tree),
            68..73 => self.attribute(tree),
            73..77 => self.removal(tree),
            77..80 if has_volumes => self.volume(tree),
            80..84 if self.profile.mix == Mix::Volumes => self.volume(tree),
            _ => self.naming(tree),
        }
    }

    pub(super) fn path(&mut self, tree: &Tree, wanted: impl Fn(NodeId, &Node) -> bool) -> Option<String> {
        // Among dozens of snapshots, hardly a call would meet a file that can change.
        let writable = self.profile.mix == Mix::Everything && self.random.random_ratio(7, 8);
        let wanted = |id: NodeId, node: &Node| wanted(id, node) && !(writable && node.frozen);
        let paths = tree.paths().into_iter().filter(|(_, id)| wanted(*id, &tree.nodes[id]));
        paths.map(|(path, _)| path).choose(&mut self.random)
    }

    fn file(&mut self, tree: &Tree) -> Option<(String, u64)> {
        let path = match tree.held {
            Some(_) if self.random.random_ratio(1, 4) => Operation::HELD.to_owned(),
            _ => self.path(tree, |_, node| node.contents().is_some())?,
        };
        let size = tree.at(&path).contents()?.size();
        Some((path, size))
    }

    /// A name, free or not, in some directory. Long ones make directories span pages.
    fn place(&mut self, tree: &Tree) -> Option<String> {
        let directory = self.path(tree, |_, node| node.entries().is_some())?;
        let name = match self.random.random_range(0..4) {
            0 => format!("{:x<255}", self.random.random::<u8>()),
            _ => self.pick(&NAMES).to_owned(),
        };
        Some(if directory.is_empty() { name } else { format!("{directory}/{name}") })
    }

    fn tag(&mut self) -> u32 {
        self.last_tag += 1;
        if self.random.random_ratio(1, 30) { 0 } else { self.last_tag }
    }

    fn length(&mut self) -> u64 {
        let limit = self.pick(&[100, 5000, 5000, 20_000, 70_000, self.profile.write_bytes_max]);
        let length = self.random.random_range(1..=limit);
        if self.random.random_ratio(1, 3) { length.next_multiple_of(BLOCK_BYTES) } else { length }
    }

    fn offset(&mut self, size: u64) -> u64 {
        let within = self.random.random_range(0..=size.min(2 * self.profile.write_bytes_max));
        match self.random.random_range(0..40) {
            0 => self.pick(&[1 << 20, 1 << 32, 1 << 50]) - self.random.random_range(0..10_000),
            1..4 => size + self.random.random_range(0..20_000),
            4..8 => size.saturating_sub(self.length()),
            8..16 => size,
            16..22 => 0,
            22..32 => within - within % BLOCK_BYTES,
            _ => within,
        }
    }

    /// Fills files, and reads them whole, as policies need in order to act.
    fn bulk(&mut self, tree: &Tree) -> Option<Operation> {
        let length =
            self.random.random_range(self.profile.write_bytes_max / 2..=self.profile.write_bytes_max);
        match self.file(tree).filter(|_| self.random.random_ratio(2, 3)) {
            Some((path, size)) if self.random.random_ratio(2, 3) => {
                Some(Operation::Read { path, offset: self.offset(size), length: self.length() })
            }
            Some((path, offset)) => Some(Operation::Write { path, offset, length, tag: self.tag() }),
            None => {
                let path = self.place(tree)?;
                let write = Operation::write(&path, 0, length, self.tag());
                self.planned.push(write.into());
                Some(Operation::Create(path))
            }
        }
    }

    fn contents(&mut self, tree: &Tree) -> Option<Operation> {
        let (path, size) = self.file(tree)?;
        let (offset, length) = (self.offset(size), self.length());
        Some(match self.random.random_range(0..20) {
            0..9 => Operation::Write { path, offset, length, tag: self.tag() },
            9..14 => Operation::Read { path, offset, length },
            14..16 => Operation::Truncate { path, size: offset },
            16..18 => {
                let keep_size = self.random.random();
                let how =
                    [Allocation::Punch, Allocation::Reserve { keep_size }, Allocation::Zero { keep_size }];
                Operation::Allocate { path, offset, length, how: self.pick(&how) }
            }
            _ => self.copy(tree, path, size)?,
        })
    }

    /// A copy that is shared whole or copied whole. One that is part of each is two operations.
    fn copy(&mut self, tree: &Tree, from: String, size: u64) -> Option<Operation> {
        let (to, to_size) = self.file(tree).filter(|(to, _)| tree.find(to) != tree.find(&from))?;
        let (mut from_offset, mut to_offset) = (self.offset(size).min(size), self.offset(to_size));
        let mut length = self.length().min(size - from_offset);
        if from_offset % BLOCK_BYTES == to_offset % BLOCK_BYTES || self.random.random() {
            from_offset -= from_offset % BLOCK_BYTES;
            to_offset -= to_offset % BLOCK_BYTES;
            length = (size - from_offset).min(self.profile.write_bytes_max);
            if from_offset + length < size || to_offset + length < to_size {
                length -= length % BLOCK_BYTES;
            }
        }
        (length > 0).then_some(Operation::CopyRange { from, from_offset, to, to_offset, length })
    }

    fn durability(&mut self, tree: &Tree) -> Option<Operation> {
        Some(match self.random.random_range(0..12) {
            0 => Operation::Sync,
            1..4 => Operation::Fsync(self.path(tree, |_, _| true)?),
            _ => Operation::Fsync(self.file(tree)?.0),
        })
    }

    fn attribute(&mut self, tree: &Tree) -> Option<Operation> {
        let path = self.path(tree, |_, node| matches!(node.body, Body::File(_) | Body::Directory(_)))?;
        let name = self.pick(&XATTRS).to_owned();
        Some(match self.random.random_range(0..4) {
            0 => Operation::SetMode { path, mode: self.random.random_range(0..=0o777) },
            1 => Operation::RemoveXattr { path, name },
            _ => Operation::SetXattr {
                path,
                name,
                length: self.pick(&[0, 9, 40, 700, 5000, 65536]),
                tag: self.tag(),
            },
        })
    }

    fn removal(&mut self, tree: &Tree) -> Option<Operation> {
        let path = self.path(tree, |id, _| id != Tree::TOP)?;
        let node = tree.at(&path);
        Some(match node.entries().is_some() != self.random.random_ratio(1, 20) {
            true if node.volume == tree.id(&path) => Operation::DeleteVolume(path),
            true => Operation::RemoveDirectory(path),
            false => Operation::Unlink(path),
        })
    }

    fn volume(&mut self, tree: &Tree) -> Option<Operation> {
        let (from, to) = (self.path(tree, |id, node| node.volume == id)?, self.place(tree)?);
        let volumes = tree.volumes();
        Some(match self.random.random_range(0..5) {
            _ if volumes >= VOLUMES_MAX.max(self.profile.strains.volumes_max) => {
                Operation::DeleteVolume(Some(from).filter(|top| !top.is_empty())?)
            }
            0 => Operation::CreateVolume(to),
            1..4 if copies_max(tree, &from) == 0 => return None,
            1 | 2 => Operation::Snapshot { from, to },
            3 => Operation::CloneVolume { from, to },
            _ => Operation::DeleteVolume(Some(from).filter(|top| !top.is_empty())?),
        })
    }

    fn naming(&mut self, tree: &Tree) -> Option<Operation> {
        let to = self.place(tree)?;
        Some(match self.random.random_range(0..24) {
            0..8 => Operation::Create(to),
            8..10 => Operation::MakeDirectory(to),
            10 if self.random.random() => Operation::MakeFifo(to),
            10 => Operation::Symlink { path: to, target: "t".repeat(self.pick(&[1, 60, 4000])) },
            11..13 => Operation::Link { from: self.file(tree)?.0, to },
            13 => Operation::Hold(self.file(tree)?.0),
            14 => Operation::HoldNew(self.path(tree, |_, node| node.entries().is_some())?),
            15 => Operation::Release,
            16 => Operation::Link { from: Operation::HELD.to_owned(), to },
            choice => {
                let from = self.path(tree, |id, _| id != Tree::TOP)?;
                let to = if choice < 20 { self.path(tree, |id, _| id != Tree::TOP)? } else { to };
                let modes =
                    [RenameMode::Replace, RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange];
                (from != to).then(|| Operation::Rename { from, to, mode: self.pick(&modes) })?
            }
        })
    }
}
