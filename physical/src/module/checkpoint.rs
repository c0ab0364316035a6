//! The three phases of a checkpoint.

use loris_interface::{Error, Generation, LABEL_BYTES_MAX, Result};

use super::Physical;
use crate::superblock::{Superblock, VERSION};
use crate::tree::Child;

pub(super) struct Checkpoints {
    /// The newest that is durable.
    pub(super) durable: Superblock,
    /// From `prepare` until `release`.
    pub(super) prepared: Option<Superblock>,
}

impl Checkpoints {
    pub(super) fn new(durable: Superblock) -> Self {
        Self { durable, prepared: None }
    }
}

impl Physical {
    /// All three phases, under the last label.
    pub(super) fn take_checkpoint(&self) -> Result<()> {
        let mut checkpoints = self.checkpoint.lock();
        let label = checkpoints.durable.label.clone();
        self.prepare_checkpoint(&mut checkpoints)?;
        self.commit_checkpoint(&mut checkpoints, &label)?;
        self.release_checkpoint(&mut checkpoints);
        Ok(())
    }

    pub(super) fn prepare_checkpoint(&self, checkpoints: &mut Checkpoints) -> Result<Generation> {
        self.disk.check_running()?;
        if checkpoints.prepared.is_some() {
            return Err(Error::Invalid("the last checkpoint has not been released"));
        }
        let mut gate = self.gate.write();
        let generation = *gate;
        let (catalog, space) = self.with_space(|space| {
            let mut seal = || {
                let volumes: Vec<_> = self.forest.read().changed.keys().copied().collect();
                for volume in volumes {
                    self.seal_volume(space, volume)?;
                }
                let catalog = self.forest.read().catalog.clone();
                let catalog = self.nodes.seal(&catalog, space)?;
                self.forest.write().catalog = Child::Stored(catalog);
                let roots = space.prepare()?;
                self.last_prepared.set(catalog);
                Ok((catalog, roots))
            };
            seal().map_err(|error| self.disk.fail(error))
        })?;
        checkpoints.prepared =
            Some(Superblock { version: VERSION, generation, catalog, space, ..checkpoints.durable.clone() });
        gate.0 += 1;
        Ok(generation)
    }

    pub(super) fn commit_checkpoint(&self, checkpoints: &mut Checkpoints, label: &[u8]) -> Result<()> {
        self.disk.check_running()?;
        if label.len() > LABEL_BYTES_MAX {
            return Err(Error::TooLarge { what: "the label of a checkpoint", limit: LABEL_BYTES_MAX as u64 });
        }
        let prepared =
            checkpoints.prepared.as_ref().ok_or(Error::Invalid("no checkpoint has been prepared"))?;
        let superblock = Superblock { label: label.to_vec(), ..prepared.clone() };
        let (bytes, [front, back]) = (superblock.encode(), superblock.places());
        let relabels = superblock.generation == checkpoints.durable.generation;
        if !relabels {
            self.disk.send_gathered()?;
            self.disk.flush()?;
        }
        self.disk.write_in_place(front, &bytes)?;
        if relabels {
            // These slots hold a committed checkpoint, so they must not both be at risk at once.
            self.disk.flush()?;
        }
        self.disk.write_in_place(back, &bytes)?;
        self.disk.flush()?;
        checkpoints.durable = superblock;
        Ok(())
    }

    /// Does nothing unless the prepared checkpoint has been committed.
    pub(super) fn release_checkpoint(&self, checkpoints: &mut Checkpoints) {
        let Checkpoints { durable, prepared } = checkpoints;
        if prepared.take_if(|prepared| prepared.generation == durable.generation).is_some() {
            let mut space = self.space.lock();
            space.release();
            self.publish(&space);
        }
    }
}
