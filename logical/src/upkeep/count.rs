//! Counting the placements of a volume from its records: for one of format 1, and to verify the counts.

use std::collections::BTreeSet;
use std::sync::Arc;

use loris_interface::{Progress, Result, VolumeId};
use parking_lot::Mutex;

use super::FILES_PER_STEP;
use crate::base::Base;
use crate::catalog::CatalogStore;
use crate::checkpoint::Checkpointer;
use crate::volumes::{Volume, Volumes};
use crate::warnings::Warnings;

#[derive(Default)]
struct State {
    /// Those that are to be verified.
    doubted: BTreeSet<VolumeId>,
    /// Those whose index could not be read to its end.
    unreadable: BTreeSet<VolumeId>,
}

pub(crate) struct Counter {
    checkpointer: Arc<Checkpointer>,
    catalog: Arc<CatalogStore>,
    volumes: Arc<Volumes>,
    warnings: Arc<Warnings>,
    driver: Mutex<()>,
    state: Mutex<State>,
}

impl Counter {
    pub(crate) fn new(base: &Base) -> Self {
        let Base { checkpointer, catalog, volumes, warnings, .. } = base.clone();
        Self { checkpointer, catalog, volumes, warnings, driver: Mutex::default(), state: Mutex::default() }
    }

    /// Has the counts of the writable volumes verified. A snapshot starts with those of its source.
    pub(crate) fn verify_all(&self) {
        let is_due = |volume: &Arc<Volume>| !volume.with(|record| record.snapshot);
        let doubted = self.volumes.all().into_iter().filter(is_due).map(|volume| volume.id);
        let mut state = self.state.lock();
        (state.doubted, state.unreadable) = (doubted.collect(), BTreeSet::new());
    }

    fn next_volume(&self) -> Option<Arc<Volume>> {
        let state = self.state.lock();
        self.volumes.all().into_iter().find(|volume| {
            !state.unreadable.contains(&volume.id)
                && (state.doubted.contains(&volume.id) || volume.placements().is_none())
        })
    }

    pub(crate) fn is_pending(&self) -> bool {
        self.next_volume().is_some()
    }

    pub(crate) fn step(&self) -> Progress {
        let Some((_driver, volume)) = self.driver.try_lock().zip(self.next_volume()) else {
            return Progress::Idle;
        };
        match self.advance(&volume) {
            Ok(None) => {}
            Ok(Some(was_wrong)) => {
                self.state.lock().doubted.remove(&volume.id);
                if was_wrong {
                    self.warnings.add(format!(
                        "the counts of volume {} were wrong, and have been put right: run `loris check`",
                        volume.id
                    ));
                }
            }
            Err(_) if self.checkpointer.halted().is_some() => return Progress::Idle,
            Err(error) => {
                self.warnings.add(format!("volume {} cannot be counted: {error}", volume.id));
                self.state.lock().unreadable.insert(volume.id);
            }
        }
        Progress::Worked
    }

    fn advance(&self, volume: &Volume) -> Result<Option<bool>> {
        let Some(next) = volume.recount_position() else {
            self.begin(volume);
            return Ok(None);
        };
        // So that no device is waited for while all changes are held off.
        for number in volume.index.numbers(next, FILES_PER_STEP)? {
            volume.index.record(number)?;
        }
        let _guard = self.checkpointer.exclude()?;
        self.volumes.recount(volume, FILES_PER_STEP)
    }

    fn begin(&self, volume: &Volume) {
        let catalog = self.catalog.get();
        // Records of format 1 do not say which files have a redundancy of their own.
        if volume.placements().is_none() && catalog.has_settings && !catalog.redundancies.is_empty() {
            self.volumes.amend_facts(volume, |facts| {
                (facts.sweep.is_wanted, facts.sweep.has_old_dues) = (true, true);
                facts.redundancies = catalog.redundancies[..].into();
            });
        }
        self.volumes.begin_recount(volume);
    }
}
