//! The part of a scrub that goes through the trees, in order of key.
//!
//! A node is marked once all that lies below it has been verified, and is passed over in every
//! other volume. A good block of data is marked if more than one extent names it. A bad one is not,
//! so each file that has it reads it again, and is named.

use std::sync::Arc;

use loris_interface::{BLOCK_BYTES, Error, FileId, Problem, Result, ScrubFindings, VolumeId};

use super::Physical;
use super::lookup::{DATA_WHAT, mapped_blocks};
use crate::disk::{Remedy, Sight};
use crate::items::Key;
use crate::space::Mark;
use crate::tree::{Bounds, Child, Content, Gap, NODE_WHAT, Node, Pointer};

/// A step takes up nothing more beyond this, which brings it to about a mebibyte.
const STEP_BYTES: u64 = 7 << 17;
/// Changed nodes and shared ones verify nothing, so nodes are counted as well as bytes.
const STEP_VISITS: u64 = 256;
const NODE_BYTES: u64 = 2 * BLOCK_BYTES;

/// One step of a scrub.
pub(super) struct Step<'a> {
    module: &'a Physical,
    pub(super) findings: ScrubFindings,
    pub(super) visits: u64,
    /// The blocks of data that it has marked, shared or not.
    marked: Vec<u64>,
    /// The tree that it is in: that of a volume, or the catalog.
    volume: Option<VolumeId>,
    sight: Sight,
    /// All keys before this one are done. `None` at the end of the tree.
    at: Option<Key>,
}

/// A node as a scrub found it. `None` if it is lost.
type Audited = Option<Arc<Node>>;

impl<'a> Step<'a> {
    pub(super) fn new(module: &'a Physical) -> Self {
        let findings = ScrubFindings::default();
        Self {
            module,
            findings,
            visits: 0,
            marked: Vec::new(),
            volume: None,
            sight: Sight::Hopeful,
            at: None,
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.findings.step.verified_bytes < STEP_BYTES && self.visits < STEP_VISITS
    }

    /// Drops the marks of data that will not come up again.
    pub(super) fn finish(mut self) -> ScrubFindings {
        if !self.marked.is_empty() {
            let mut space = self.module.space.lock();
            self.marked.retain(|&block| !space.is_shared(block).unwrap_or(false));
            self.module.publish_recovery(&space);
            let mut verified = self.module.verified.lock();
            self.marked.iter().for_each(|&block| verified.clear(Mark::Block, block));
        }
        self.findings
    }

    /// Goes on through a tree from `from`, and returns the key at which it stopped short of the end.
    pub(super) fn scrub_tree(&mut self, volume: Option<VolumeId>, from: Key) -> Result<Option<Key>> {
        (self.volume, self.at) = (volume, Some(from));
        // A second look goes on from where the first met damage.
        let outcome = self.module.observe(volume, |view| {
            self.sight = view.sight;
            self.subtree(&view.root, None, Bounds::ALL)
        });
        match outcome {
            Err(Error::NoVolume(_)) => Ok(None),
            outcome => outcome.map(|()| self.at),
        }
    }

    fn has(&self, mark: Mark, child: &Child) -> bool {
        matches!(child, Child::Stored(pointer) if self.module.verified.lock().has(mark, pointer.twins[0]))
    }

    fn set(&self, mark: Mark, child: &Child) {
        if let Child::Stored(pointer) = child {
            self.module.verified.lock().set(mark, pointer.twins[0]);
        }
    }

    fn pass(&mut self, bounds: Bounds) {
        self.at = self.at.zip(bounds.below).map(|(at, below)| at.max(below));
    }

    fn subtree(&mut self, child: &Child, level: Option<u16>, bounds: Bounds) -> Result<()> {
        if self.has(Mark::Subtree, child) {
            self.pass(bounds);
            return Ok(());
        }
        let node = if self.has(Mark::Block, child) {
            self.load(child, level)?
        } else {
            self.audit(&[child], level)?.remove(0)
        };
        let Some(branch) = node.clone().filter(|node| node.level > 0) else {
            return self.leaves(&[(child, bounds)], vec![node]);
        };
        if matches!(child, Child::Stored(_)) && !self.has(Mark::Block, child) {
            self.findings.step.verified_bytes += NODE_BYTES;
            self.set(Mark::Block, child);
        }
        let first = self.at.map_or(branch.children.len(), |at| branch.route(at));
        let children = branch.children.iter().enumerate().skip(first);
        let children: Vec<_> =
            children.map(|(index, below)| (below, bounds.of_child(&branch, index))).collect();
        if branch.level == 1 {
            self.row_of_leaves(&children)?;
        } else {
            for (index, &(below, bounds)) in children.iter().enumerate() {
                if index > 0 && !self.has_room() {
                    break;
                }
                self.subtree(below, Some(branch.level - 1), bounds)?;
            }
        }
        self.visits += 1;
        // The tree may have changed behind the cursor, so having come to its end is not enough.
        if branch.children.iter().rev().all(|below| self.has(Mark::Subtree, below)) {
            self.set(Mark::Subtree, child);
        }
        Ok(())
    }

    /// Reads as many leaves at once as would fill the step, to judge by those before them.
    fn row_of_leaves(&mut self, row: &[(&Child, Bounds)]) -> Result<()> {
        let is_ahead = |step: &Self, bounds: &Bounds| step.at.is_some_and(|at| at <= bounds.last());
        let mut count = 1;
        loop {
            let due =
                row.iter().filter(|(leaf, bounds)| is_ahead(self, bounds) && !self.has(Mark::Subtree, leaf));
            let batch: Vec<_> = due.take(count).copied().collect();
            if batch.is_empty() {
                row.last().into_iter().for_each(|&(_, bounds)| self.pass(bounds));
                return Ok(());
            }
            let before = self.findings.step.verified_bytes;
            let nodes = self.audit(&batch.iter().map(|(leaf, _)| *leaf).collect::<Vec<_>>(), Some(0))?;
            self.leaves(&batch, nodes)?;
            let after = self.findings.step.verified_bytes;
            if !self.has_room() {
                return Ok(());
            }
            count = (STEP_BYTES - after).div_ceil(((after - before) / batch.len() as u64).max(NODE_BYTES))
                as usize;
        }
    }

    /// Verifies the data of as many leaves as the step has room for, and at least of one.
    fn leaves(&mut self, leaves: &[(&Child, Bounds)], nodes: Vec<Audited>) -> Result<()> {
        let (mut blocks, mut owners, mut taken) = (Vec::new(), Vec::new(), 0);
        for node in &nodes {
            let verified = self.module.verified.lock();
            for (block, owner) in node.iter().flat_map(|node| mapped_blocks(node)) {
                if !verified.has(Mark::Block, block.0.first) {
                    blocks.push(block);
                    owners.push(owner);
                }
            }
            taken += 1;
            let copies: usize = blocks.iter().map(|(places, _)| places.each().count()).sum();
            if self.findings.step.verified_bytes + copies as u64 * BLOCK_BYTES >= STEP_BYTES {
                break;
            }
        }
        let (step, volume) = (&mut self.findings.step, self.volume.unwrap_or_default());
        let mut good = Vec::new();
        let bytes = self.module.disk.audit_scattered(
            DATA_WHAT,
            &blocks,
            (self.sight, Remedy::Repair),
            |index, _, flaw| {
                let (file, offset) = (FileId::new(volume, owners[index].0), owners[index].1);
                match flaw {
                    None => good.push(blocks[index].0.first),
                    Some(flaw) if flaw.lost => step.bad_blocks.push((file, offset)),
                    Some(flaw) => step.problems.push(Problem { file: Some(file), ..flaw.problem() }),
                }
            },
        )?;
        step.verified_bytes += bytes;
        let mut verified = self.module.verified.lock();
        good.iter().for_each(|&block| verified.set(Mark::Block, block));
        drop(verified);
        self.marked.append(&mut good);
        for (&(child, bounds), node) in leaves.iter().zip(nodes).take(taken) {
            self.end_leaf(child, bounds, node);
        }
        Ok(())
    }

    /// The same for a lost node of any level.
    fn end_leaf(&mut self, child: &Child, bounds: Bounds, node: Audited) {
        let mut gaps = Vec::new();
        if let Child::Stored(pointer) = child {
            self.findings.step.verified_bytes += NODE_BYTES;
            gaps.extend(node.is_none().then(|| Gap::of_node(pointer, bounds)));
        }
        for content in node.iter().flat_map(|node| node.contents()) {
            if let Content::Gap(gap) = content {
                gaps.push(gap);
            }
        }
        self.findings.unmapped.extend(gaps.iter().filter_map(|gap| gap.files(self.volume)));
        self.set(Mark::Subtree, child);
        self.pass(bounds);
        self.visits += 1;
    }

    /// Reads both twins of the stored ones, past the cache.
    fn audit(&mut self, children: &[&Child], level: Option<u16>) -> Result<Vec<Audited>> {
        let stored: Vec<(usize, &Pointer)> = (children.iter().enumerate())
            .filter_map(
                |(index, child)| {
                    if let Child::Stored(pointer) = child { Some((index, pointer)) } else { None }
                },
            )
            .collect();
        let blocks: Vec<_> = stored.iter().map(|(_, pointer)| (pointer.places(), pointer.checksum)).collect();
        let mut nodes = vec![None; children.len()];
        self.module.disk.audit_scattered(
            NODE_WHAT,
            &blocks,
            (self.sight, Remedy::Repair),
            |index, bytes, flaw| {
                let (index, pointer) = stored[index];
                if flaw.is_some_and(|flaw| flaw.lost) {
                    self.module.nodes.restore(pointer);
                    return;
                }
                self.findings.step.problems.extend(flaw.map(|flaw| flaw.problem()));
                nodes[index] = Node::decode(bytes)
                    .filter(|node| level.is_none_or(|level| level == node.level))
                    .map(Arc::new);
            },
        )?;
        let or_load = |(node, child): (Audited, &&Child)| {
            node.map_or_else(|| self.load(child, level), |node| Ok(Some(node)))
        };
        nodes.into_iter().zip(children).map(or_load).collect()
    }

    /// Gets a node as any reader would, who alone decides whether it is lost.
    fn load(&self, child: &Child, level: Option<u16>) -> Result<Audited> {
        match self.module.nodes.at_level(child, level, self.sight) {
            Err(Error::Damaged { .. }) if self.sight == Sight::Certain => Ok(None),
            loaded => loaded.map(Some),
        }
    }
}
