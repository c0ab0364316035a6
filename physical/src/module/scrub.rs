//! Verifying every copy of everything, a little at a time, beside other work.

use std::sync::Arc;

use loris_interface::{BLOCK_BYTES, Error, FileId, FileNumber, Problem, Result, ScrubStep, VolumeId};

use super::Physical;
use super::lookup::DATA_WHAT;
use crate::BLOCK;
use crate::disk::{Flaw, Remedy, Sight};
use crate::items::{Extent, Key};
use crate::space::Position;
use crate::superblock::Slot;
use crate::tree::{Child, NODE_WHAT, Node, Pointer, View};
use crate::wire::Reader;

const STEP_BYTES: u64 = 1 << 20;

/// What is verified next, in this order.
#[derive(Clone, Copy)]
enum Cursor {
    Superblocks,
    /// The bitmap (0) or the reference counts (1).
    Table(u8, Position),
    /// A volume's tree, or the catalog.
    Tree(Option<VolumeId>, Key),
}

impl Cursor {
    fn encode(self) -> Vec<u8> {
        let (tag, first, second) = match self {
            Self::Superblocks => return Vec::new(),
            Self::Table(table, (depth, index)) => (table, depth as u32, index.into()),
            Self::Tree(None, key) => (2, 0, key.0),
            Self::Tree(Some(volume), key) => (3, volume.0, key.0),
        };
        [&[tag][..], &first.to_le_bytes(), &second.to_le_bytes()].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let Some(tag) = reader.u8() else { return Some(Self::Superblocks) };
        let (first, second) = (reader.u32()?, reader.u128()?);
        match tag {
            0 | 1 => Some(Self::Table(tag, (first as usize, second.try_into().ok()?))),
            2 => Some(Self::Tree(None, Key(second))),
            3 => Some(Self::Tree(Some(VolumeId(first)), Key(second))),
            _ => None,
        }
    }
}

/// A problem that no one file accounts for.
pub(super) fn problem(message: impl ToString) -> Problem {
    Problem { file: None, message: message.to_string() }
}

impl Flaw {
    pub(super) fn problem(&self) -> Problem {
        let outlook = if self.lost { "no good copy is on this device" } else { "its twin is good" };
        problem(format!("{}; {outlook}", self.error))
    }
}

impl Physical {
    pub(super) fn scrub_from(&self, cursor: &[u8]) -> Result<ScrubStep> {
        let mut cursor = Some(Cursor::decode(cursor).ok_or(Error::Invalid("not a scrub cursor"))?);
        let (mut step, repaired) = (ScrubStep::default(), self.disk.health().repaired_blocks);
        // Changed leaves of tiny files verify nothing, so the leaves are counted as well as the bytes.
        for _ in 0..STEP_BYTES / BLOCK_BYTES {
            let Some(at) = cursor.filter(|_| step.verified_bytes < STEP_BYTES * 7 / 8) else { break };
            cursor = match at {
                Cursor::Superblocks => {
                    step.problems.extend(self.audit_superblocks(Remedy::Repair));
                    step.verified_bytes += 2 * BLOCK_BYTES;
                    Some(Cursor::Table(0, (0, 0)))
                }
                Cursor::Table(table, page) => Some(self.scrub_table(table, page, &mut step)),
                Cursor::Tree(volume, key) => self.scrub_tree(volume, key, &mut step)?,
            };
        }
        if self.disk.health().repaired_blocks != repaired {
            self.disk.flush()?;
        }
        Ok(ScrubStep { next: cursor.map(Cursor::encode), ..step })
    }

    /// Holds both copies of the newest superblock against what they should be.
    pub(super) fn audit_superblocks(&self, remedy: Remedy) -> Vec<Problem> {
        let checkpoints = self.checkpoint.lock();
        let expected = checkpoints.durable.encode();
        let (slot, mut found) = (Slot::decode(&expected), vec![0; expected.len()]);
        let mut is_bad = |&block: &u64| {
            let sound = self.disk.read(block, &mut found).is_ok() && Slot::decode(&found) == slot;
            !(sound || (remedy == Remedy::Repair && self.disk.repair(block, &expected)))
        };
        let bad = checkpoints.durable.places().into_iter().filter(&mut is_bad);
        bad.map(|block| problem(self.disk.damaged("a copy of the superblock", block))).collect()
    }

    fn scrub_table(&self, number: u8, from: Position, step: &mut ScrubStep) -> Cursor {
        let mut space = self.space.lock();
        let table = if number == 0 { &mut space.bitmap } else { &mut space.references };
        match table.audit(from, Remedy::Repair) {
            Ok(Some(audited)) => {
                step.verified_bytes += 2 * BLOCK_BYTES;
                step.problems.extend(audited.flaw.map(|flaw| flaw.problem()));
                return Cursor::Table(number, audited.next);
            }
            Ok(None) => {}
            Err(error) => step.problems.push(problem(error)),
        }
        if number == 0 { Cursor::Table(1, (0, 0)) } else { Cursor::Tree(None, Key::MIN) }
    }

    fn scrub_tree(&self, volume: Option<VolumeId>, key: Key, step: &mut ScrubStep) -> Result<Option<Cursor>> {
        match self.observe(volume, |view| self.scrub_leaf(view, volume, key)) {
            Ok((found, next)) => {
                step.verified_bytes += found.verified_bytes;
                step.bad_blocks.extend(found.bad_blocks);
                step.problems.extend(found.problems);
                if let Some(next) = next {
                    return Ok(Some(Cursor::Tree(volume, next)));
                }
            }
            Err(Error::NoVolume(_)) => {}
            Err(error) => return Err(error),
        }
        let Some(from) = volume.map_or(Some(0), |volume| volume.0.checked_add(1)) else { return Ok(None) };
        let next = self.list_volumes(VolumeId(from), 1).map_err(|error| step.problems.push(problem(error)));
        Ok(next.unwrap_or_default().pop().map(|volume| Cursor::Tree(Some(volume), Key::MIN)))
    }

    /// Verifies the leaf where `key` belongs, its data, and the branches that start with it. Returns
    /// the key at which the next leaf starts.
    fn scrub_leaf(
        &self,
        view: &View<'_>,
        volume: Option<VolumeId>,
        key: Key,
    ) -> Result<(ScrubStep, Option<Key>)> {
        let (mut step, mode) = (ScrubStep::default(), (view.sight, Remedy::Repair));
        let (mut child, mut low, mut next, mut level) = (view.root.clone(), Key::MIN, None, None);
        let leaf = loop {
            let node = match child {
                Child::Stored(pointer) if low == key || level == Some(0) => {
                    step.verified_bytes += 2 * BLOCK_BYTES;
                    self.audit_node(&pointer, level, mode, &mut |found| step.problems.push(found))?
                }
                _ => match self.nodes.root(&child, view.sight) {
                    Err(error) if view.sight == Sight::Hopeful => return Err(error),
                    loaded => loaded.map_err(|error| step.problems.push(problem(error))).ok(),
                },
            };
            let Some(node) = node.filter(|node| level.is_none_or(|level| level == node.level)) else {
                return Ok((step, next));
            };
            if node.level == 0 {
                break node;
            }
            let index = node.route(key);
            low = if index > 0 { node.keys[index] } else { low };
            next = node.keys.get(index + 1).copied().or(next);
            (child, level) = (node.children[index].clone(), Some(node.level - 1));
        };
        let Some(volume) = volume else { return Ok((step, next)) };
        step.verified_bytes +=
            self.audit_data(&leaf, volume, key, mode, &mut |file, offset, flaw| match flaw.lost {
                true => step.bad_blocks.push((file, offset)),
                false => step.problems.push(Problem { file: Some(file), ..flaw.problem() }),
            })?;
        Ok((step, next))
    }

    /// Reads both twins of a node, past the cache. `None` if it is lost.
    pub(super) fn audit_node(
        &self,
        pointer: &Pointer,
        level: Option<u16>,
        mode: (Sight, Remedy),
        report: &mut dyn FnMut(Problem),
    ) -> Result<Option<Arc<Node>>> {
        let mut block = vec![0; BLOCK];
        if let Some(flaw) =
            self.disk.audit(NODE_WHAT, pointer.places(), &[pointer.checksum], &mut block, mode)?.pop()
        {
            report(flaw.problem());
            if flaw.lost {
                return Ok(None);
            }
        }
        let node = Node::decode(&block).filter(|node| level.is_none_or(|level| level == node.level));
        if node.is_none() {
            report(problem(self.nodes.malformed(pointer)));
        }
        Ok(node.map(Arc::new))
    }

    /// Reads every copy of the data that a leaf maps from `from` on, and returns how many bytes that was.
    pub(super) fn audit_data(
        &self,
        leaf: &Node,
        volume: VolumeId,
        from: Key,
        mode: (Sight, Remedy),
        report: &mut dyn FnMut(FileId, u64, Flaw),
    ) -> Result<u64> {
        let items: Vec<_> = leaf.items().filter(|(key, _)| *key >= from).collect();
        let (mut buffer, mut bytes) = (Vec::new(), 0);
        for items in items.chunk_by(|(left, _), (right, _)| left.owner() == right.owner()) {
            let (file, mut runs) = (FileId::new(volume, FileNumber(items[0].0.owner())), Vec::new());
            items
                .iter()
                .filter_map(|(key, value)| Extent::decode(*key, value))
                .for_each(|part| part.join(&mut runs));
            for run in runs {
                buffer.resize(run.checksums.len() * BLOCK, 0);
                for flaw in self.disk.audit(DATA_WHAT, run.places, &run.checksums, &mut buffer, mode)? {
                    report(file, (run.start + flaw.index as u64) * BLOCK_BYTES, flaw);
                }
                bytes += (buffer.len() * run.places.each().count()) as u64;
            }
        }
        Ok(bytes)
    }
}
