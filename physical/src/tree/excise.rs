//! Taking lost nodes out of a tree.

use std::ops::RangeInclusive;

use loris_interface::Result;

use super::view::End;
use super::{Child, Editor, Gap, Node, Pointer, Splice, View};
use crate::disk::Sight;
use crate::items::Key;

impl<'a> Editor<'a> {
    pub(crate) fn view(&self, root: &Child) -> View<'a> {
        View { nodes: self.nodes, root: root.clone(), sight: Sight::Certain }
    }

    /// A subtree of height `level` to stand in for a lost node: a tombstone under single branches.
    pub(super) fn excise(&mut self, pointer: &Pointer, gap: Gap, level: u16) -> Result<Child> {
        self.abandon(pointer)?;
        let leaf = self.plant(Node::tombstone(gap));
        Ok((1..=level)
            .fold(leaf, |below, level| self.plant(Node::branch(level, vec![gap.first], vec![below]))))
    }

    /// Drops a pointer to a lost node. What only it names stays in use until a repair, and so do its
    /// own blocks, which the next node would otherwise be given.
    pub(super) fn abandon(&mut self, pointer: &Pointer) -> Result<()> {
        if self.space.is_shared(pointer.twins[0])? {
            self.space.unshare(pointer.places(), 1);
        } else {
            let error = self.nodes.lost(pointer.twins[0]);
            tracing::warn!(%error, "the blocks below it stay in use until `loris check --repair`");
        }
        Ok(())
    }

    /// Makes the keys of `gap` a tombstone in each leaf that they belong to.
    pub(crate) fn entomb(&mut self, root: &mut Child, mut gap: Gap) -> Result<()> {
        loop {
            self.shadow(root, &gap.first.alone())?;
            let last = self.view(root).descend(gap.first)?.1.last().min(gap.last);
            let tombstone = Some(Gap { last, ..gap });
            self.splice(root, &Splice { tombstone, ..Splice::new(gap.first..=last, &[]) })?;
            if last == gap.last {
                return Ok(());
            }
            gap = Gap::exactly(Key(last.0 + 1)..=gap.last, gap.block);
        }
    }

    /// The keys of a leaf that is emptied pass to a neighbour, and would count as lost if that is.
    /// So a lost neighbour becomes a tombstone first. A device without faults is spared the reads.
    pub(super) fn excise_neighbours(&mut self, root: &mut Child, keys: &RangeInclusive<Key>) -> Result<()> {
        if !self.nodes.disk.has_faults() {
            return Ok(());
        }
        for end in [*keys.start(), *keys.end()] {
            let (End::Node(leaf), bounds) = self.view(root).descend(end)? else { continue };
            if leaf.keys.iter().all(|key| keys.contains(key)) {
                for key in bounds.low.0.checked_sub(1).map(Key).into_iter().chain(bounds.below) {
                    if !keys.contains(&key) && self.view(root).leads_to_lost_node(key)? {
                        self.shadow(root, &key.alone())?;
                    }
                }
            }
        }
        Ok(())
    }
}
