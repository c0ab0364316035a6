//! Commands that make or delete a whole batch, at little cost to the model.

use loris_naming::{Caller, Inode, NamingError};

use crate::model::{Batch, NodeId, Shape};
use crate::{Cuts, Operation, Outcome, Simulation};

/// A bulk command is cut about as often as so many single calls would be.
const ITEMS_CUT: u32 = 16;

impl Simulation {
    /// Puts `count` items into the empty directory at `path`, or as many as there is room for.
    pub(crate) fn grow(&mut self, path: &str, shape: Shape, tag: u32, count: u32) -> Result<Outcome, String> {
        let tree = self.history.current();
        let is_new = |id: &NodeId| tree.nodes[id].batch.is_none() && !tree.nodes[id].frozen;
        let Some(id) = tree.find(path).filter(is_new).filter(|_| Batch::is_at(path) && !self.faulty) else {
            return Ok(Outcome::Skipped);
        };
        self.serve(&Operation::Sync)?;
        self.history.begin_batch(id, Batch { shape, tag, least: 0, most: 0, synced: 0 });
        self.in_bulk(id, count, |simulation| {
            for item in 0..count {
                let outcome = simulation.add_item(path, id, item)?;
                if outcome != Outcome::Done {
                    return Ok(outcome);
                }
            }
            Ok(Outcome::Done)
        })
    }

    /// Deletes the batch at `path` from its end, down to `keep` items. A sparse file goes whole.
    pub(crate) fn shrink(&mut self, path: &str, keep: u32) -> Result<Outcome, String> {
        let tree = self.history.current();
        let found = tree.find(path).filter(|id| !tree.nodes[id].frozen && !self.faulty);
        let Some((id, batch)) = found.and_then(|id| Some((id, tree.nodes[&id].batch?))) else {
            return Ok(Outcome::Skipped);
        };
        let keep = if batch.is_sparse() { 0 } else { keep.min(batch.most) };
        let files = if batch.is_sparse() { batch.most.min(1) } else { batch.most };
        self.serve(&Operation::Sync)?;
        self.history.batch_mut(id).least = keep;
        self.in_bulk(id, files - keep, |simulation| {
            for item in (keep..files).rev() {
                simulation.delete_item(id, item)?;
                simulation.examine_cuts()?;
            }
            Ok(Outcome::Done)
        })
    }

    /// Runs `work` with fewer cuts, and makes the count that it leaves durable.
    fn in_bulk(
        &mut self,
        id: NodeId,
        items: u32,
        work: impl FnOnce(&mut Self) -> Result<Outcome, String>,
    ) -> Result<Outcome, String> {
        let before = *self.history.batch_mut(id);
        if let Cuts::OneIn(requests @ 2..) = self.cuts {
            self.rack.record(Cuts::OneIn(requests.saturating_mul(1 + items / ITEMS_CUT)));
        }
        let outcome = work(self)?;
        self.rack.record(self.cuts);
        self.serve(&Operation::Sync)?;
        let batch = self.history.batch_mut(id);
        let count = match (before.most, &outcome) {
            (0, Outcome::Done) => items,
            (0, _) => batch.most.saturating_sub(1),
            _ => before.least,
        };
        (batch.least, batch.most, batch.synced) = (count, count, batch.synced.min(count));
        if before.most == 0 {
            batch.synced = count;
        }
        Ok(outcome)
    }

    fn add_item(&mut self, path: &str, id: NodeId, item: u32) -> Result<Outcome, String> {
        self.history.batch_mut(id).most = item + 1;
        let (batch, directory) = (*self.history.batch_mut(id), self.inode_of(id));
        let (naming, name) = (self.stack.naming().clone(), batch.name(item));
        let is_first = item == 0 || !batch.is_sparse();
        let opened = match is_first {
            true => naming.create(directory, name.as_bytes(), 0o644, &Caller::ROOT),
            false => naming.lookup(directory, name.as_bytes()),
        };
        let refused = |simulation: &mut Self, error: NamingError| {
            let judged = simulation.judge_lack_of_room(path, 4 * batch.item_bytes(), &error);
            judged.map_err(|complaint| format!("at item {item}, {complaint}"))
        };
        let file = match opened {
            Ok(attributes) => attributes.inode,
            Err(error) => return refused(self, error),
        };
        if batch.item_bytes() > 0
            && let Err(error) = naming.write(file, batch.offset(item), &batch.data(item, batch.blocks()))
        {
            let outcome = refused(self, error)?;
            return if is_first { self.delete_item(id, item).map(|()| outcome) } else { Ok(outcome) };
        }
        let syncs =
            matches!(batch.shape, Shape::Sparse { fsync_every } if (item + 1).is_multiple_of(fsync_every));
        if syncs {
            naming.fsync(file).map_err(|error| format!("the fsync of item {item} failed: {error}"))?;
        }
        // Cuts made during the call precede its promise.
        self.examine_cuts()?;
        if syncs {
            self.history.batch_mut(id).least = item + 1;
        }
        Ok(Outcome::Done)
    }

    fn delete_item(&mut self, id: NodeId, item: u32) -> Result<(), String> {
        let name = self.history.batch_mut(id).name(item);
        let deleted = self.stack.naming().unlink(self.inode_of(id), name.as_bytes());
        deleted.map_err(|error| format!("item {item} cannot be deleted: {error}"))
    }

    fn inode_of(&self, id: NodeId) -> Inode {
        self.history.current().nodes[&id].real()
    }
}
