//! Making a module's own structures sound.
//!
//! A bad copy is rewritten in place with what it should hold. All else is an ordinary change, which
//! leaves the last checkpoint intact.

use loris_interface::{Error, Problem, Result, VolumeId};

use super::Physical;
use super::lookup::{DATA_WHAT, mapped_blocks};
use super::recount::{Count, LostNode, Tree, Visit, count};
use super::scrub::problem;
use crate::checksum::Checksum;
use crate::disk::{Flaw, Places, Remedy, Sight};
use crate::items::Key;
use crate::space::{Claim, Corrections, Table};
use crate::tree::{Content, NODE_WHAT, Splice};

/// How often a repair puts up with nodes that are lost at one look and can be read at the next.
const IDLE_ROUNDS_MAX: u32 = 3;

type Report<'a> = &'a mut dyn FnMut(Problem);

impl Physical {
    pub(super) fn repair_all(&self, report: Report<'_>) -> Result<()> {
        self.disk.check_running()?;
        if self.checkpoint.lock().prepared.is_some() {
            return Err(Error::Invalid("the last checkpoint has not been released"));
        }
        let bad = self.audit_superblocks(Remedy::Report);
        if !bad.is_empty() && self.audit_superblocks(Remedy::Repair).is_empty() {
            bad.into_iter().for_each(|copy| report(problem(format!("{}; wrote it again", copy.message))));
        }
        let _gate = self.gate.read();
        // This comes first, because any other read would mend a twin unreported.
        let found = self.count_present(&mut |visit| self.mend_twins(visit, report))?;
        self.with_space(|space| {
            mend_table(&mut space.bitmap, report)?;
            mend_table(&mut space.references, report)
        })?;
        // Half done, the tables would not count what lost nodes name, which must never be committed.
        let corrections = self.rebuild_tables(found, report).map_err(|error| self.disk.fail(error))?;
        for (blocks, what) in [
            (corrections.leaked, "freed the blocks that nothing names"),
            (corrections.marked_free, "marked the blocks in use that were marked free"),
            (corrections.miscounted, "corrected the reference counts that were wrong"),
        ] {
            if blocks > 0 {
                report(self.remark(&format!("{what} ({blocks})")));
            }
        }
        self.disk.flush()
    }

    /// The tables must be right before the first edit, and again once no lost node is left.
    fn rebuild_tables(&self, mut found: Count, report: Report<'_>) -> Result<Corrections> {
        let (durable, mut corrections) = (self.last_prepared.count()?.tally.bitmap, Corrections::default());
        let mut idle_rounds = 0;
        loop {
            self.with_space(|space| space.rebuild(&found.tally, &durable, &mut corrections))?;
            let Some(first) = found.lost.first() else { return Ok(corrections) };
            idle_rounds += u32::from(!self.excise_all(&found.lost, report)?);
            if idle_rounds > IDLE_ROUNDS_MAX {
                return Err(self.nodes.malformed(&first.pointer));
            }
            found = self.count_present(&mut |visit| match visit {
                Visit::Stored(_) => self.mend_twins(visit, report),
                Visit::Read(_) => Ok(()),
            })?;
        }
    }

    fn remark(&self, message: &str) -> Problem {
        problem(format!("{}: {message}", self.disk.device.name()))
    }

    fn count_present(&self, visit: &mut dyn FnMut(Visit<'_>) -> Result<()>) -> Result<Count> {
        let space = self.space.lock();
        let forest = self.forest.read();
        count(&self.nodes, space.area(), forest.catalog.clone(), &forest.changed, visit)
    }

    fn mend_twins(&self, visit: Visit<'_>, report: Report<'_>) -> Result<()> {
        let (what, blocks): (_, Vec<(Places, Checksum)>) = match visit {
            Visit::Stored(pointer) => (NODE_WHAT, vec![(pointer.places(), pointer.checksum)]),
            Visit::Read(node) => {
                let blocks = mapped_blocks(node).map(|(block, _)| block);
                (DATA_WHAT, blocks.filter(|(places, _)| places.twin.is_some()).collect())
            }
        };
        let mut flawed = Vec::new();
        self.disk.audit_scattered(what, &blocks, (Sight::Certain, Remedy::Report), |index, _, flaw| {
            flawed.extend(flaw.map(|flaw| (index, flaw.lost, rewritten(flaw))));
        })?;
        for (index, is_lost, remark) in flawed {
            let mut is_mended =
                is_lost && matches!(visit, Visit::Stored(pointer) if self.nodes.restore(pointer));
            if !is_lost {
                let mode = (Sight::Certain, Remedy::Repair);
                self.disk.audit_scattered(what, &blocks[index..=index], mode, |_, _, flaw| {
                    is_mended = flaw.is_none()
                })?;
            }
            if is_mended {
                report(remark);
            }
        }
        Ok(())
    }

    /// Takes lost nodes out of every tree that has them there, and says whether that changed anything.
    fn excise_all(&self, lost: &[LostNode], report: Report<'_>) -> Result<bool> {
        let volumes = if lost.is_empty() { Vec::new() } else { self.list_volumes(VolumeId(0), usize::MAX)? };
        let mut has_changed = false;
        for node in lost {
            match node.tree {
                Tree::Catalog => has_changed |= self.excise_at(None, node.first, report)?,
                Tree::Volume(_) => {
                    for &volume in &volumes {
                        has_changed |= self.excise_at(Some(volume), node.first, report)?;
                    }
                }
                Tree::Grave => {}
            }
        }
        if lost.iter().any(|node| node.tree == Tree::Grave) {
            // The next rebuild frees all that they held.
            self.edit(|editor, forest| {
                forest.admit_catalog(editor, 1)?;
                editor.splice(&mut forest.catalog, &Splice::new(Key::grave(0).onwards(), &[]))
            })?;
            report(self.remark("dropped a lost tree node of something that had been deleted"));
            has_changed = true;
        }
        Ok(has_changed)
    }

    /// Puts a tombstone in the place of the lost node on the way to `key`, if there is one.
    fn excise_at(&self, volume: Option<VolumeId>, key: Key, report: Report<'_>) -> Result<bool> {
        if !self.forest.read().view(&self.nodes, volume)?.leads_to_lost_node(key)? {
            return Ok(false);
        }
        let gap = self.edit(|editor, forest| {
            let root = match volume {
                Some(volume) => forest.root_mut(editor, volume, Claim::Removal, 0)?,
                None => forest.admit_catalog(editor, 1).map(|()| &mut forest.catalog)?,
            };
            editor.shadow(root, &key.alone())?;
            editor.view(root).find(key.alone(), |content| match content {
                Content::Gap(gap) => Some(gap),
                Content::Item(..) => None,
            })
        })?;
        if let Some(gap) = gap {
            let files = gap
                .files(volume)
                .map(|files| format!(", which mapped files {} to {}", files.start(), files.end()));
            report(problem(format!(
                "{}; gave it up{}",
                self.nodes.lost(gap.block),
                files.unwrap_or_default()
            )));
        }
        Ok(true)
    }
}

fn rewritten(flaw: &Flaw) -> Problem {
    problem(format!("{}; wrote it again", flaw.error))
}

fn mend_table(table: &mut Table, report: Report<'_>) -> Result<()> {
    let mut from = (0, 0);
    while let Some(audited) = table.audit(from, Remedy::Report)? {
        if audited.flaw.is_some() || !audited.summarised {
            table.audit(from, Remedy::Repair)?;
            report(
                audited
                    .flaw
                    .as_ref()
                    .map_or(problem("corrected the summary of a page of a space table"), rewritten),
            );
        }
        from = audited.next;
    }
    Ok(())
}
