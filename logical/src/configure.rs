//! Changing settings, and telling the policies and the sweep what follows from that.

use std::sync::Arc;

use loris_interface::{BLOCK_BYTES, Clock, FileId, FileNumber, FileType, Result, VolumeId};

use crate::base::Base;
use crate::catalog::{CatalogStore, Inherited, check_redundancy, check_rules};
use crate::checkpoint::{Changing, Checkpointer};
use crate::error::PoolError;
use crate::inherit::{Inheritance, Own};
use crate::layout::tolerance;
use crate::ledger::{Conversion, Depth, Ledger};
use crate::members::Roster;
use crate::policies::Policies;
use crate::settings::{Redundancy, Rule, Setting};
use crate::sweep_queue::SweepQueue;
use crate::volumes::{FileState, OpenFile, Volumes};

/// The top directory of the first volume stands for the pool.
const TOP: FileId = FileId::new(VolumeId::FIRST, FileNumber::FIRST);

pub(crate) struct Configurator {
    clock: Arc<dyn Clock>,
    roster: Arc<Roster>,
    checkpointer: Arc<Checkpointer>,
    catalog: Arc<CatalogStore>,
    volumes: Arc<Volumes>,
    inheritance: Arc<Inheritance>,
    ledger: Arc<Ledger>,
    sweep_queue: Arc<SweepQueue>,
    policies: Arc<Policies>,
}

impl Configurator {
    pub(crate) fn new(base: &Base, policies: Arc<Policies>) -> Self {
        let Base { clock, roster, checkpointer, catalog, volumes, inheritance, ledger, sweep_queue, .. } =
            base.clone();
        Self { clock, roster, checkpointer, catalog, volumes, inheritance, ledger, sweep_queue, policies }
    }

    /// Makes a `change` that may alter the settings in force for `file` and all below it.
    pub(crate) fn resettle(
        &self,
        guard: &Changing<'_>,
        file: &OpenFile,
        state: &mut FileState,
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let record = state.record()?;
        let before = self.inheritance.of(file)?;
        change()?;
        *file.inherited.lock() = None;
        let after = self.inheritance.of(file)?;
        let catalog = self.catalog.get();
        let old_policy = before.policy(&catalog, record.size);
        let placed_anew =
            (before.redundancy, before.due, before.pin) != (after.redundancy, after.due, after.pin);
        let governed_anew = old_policy != after.policy(&catalog, record.size) || before.pin != after.pin;
        if record.file_type == FileType::Metadata {
            if placed_anew || before.policy != after.policy {
                self.inheritance.invalidate();
                self.policies.request_introductions();
            }
            if placed_anew {
                self.request_passes(file, &before, &after);
            }
        } else if record.data_blocks > 0 {
            if placed_anew {
                self.sweep_queue.enqueue(file.id);
            }
            if governed_anew {
                self.policies.hand_over(file, record, old_policy);
            }
            if record.protection.due != after.due {
                let mut record = record.clone();
                record.protection.due = after.due;
                self.volumes.save(guard, file, state, Some(record))?;
            }
        }
        self.clock.ring();
        Ok(())
    }

    /// Has the sweep go through the volumes that have files below `directory`.
    fn request_passes(&self, directory: &OpenFile, before: &Inherited, after: &Inherited) {
        let is_raised =
            before.due != after.due && after.redundancy.tolerance() >= before.redundancy.tolerance();
        for volume in self.volumes.all() {
            if volume.id == directory.id.volume || self.inheritance.is_below(volume.id, directory.id) {
                self.volumes.amend_sweep(&volume, |sweep| {
                    sweep.is_wanted = true;
                    sweep.has_old_dues |= is_raised;
                });
            }
        }
    }

    pub(crate) fn set(&self, file: FileId, setting: &Setting) -> Result<(), PoolError> {
        let guard = self.checkpointer.enter()?;
        let file = self.volumes.file(file)?;
        let mut state = file.state.write();
        state.record()?;
        let _room = self.ledger.reserve(Depth::Remap, 0)?;
        let mut own = Own::of(file.index(), file.id.number)?;
        match setting {
            Setting::Policy(None) | Setting::Redundancy(None) if file.id == TOP => {
                return Err(PoolError::Invalid("the top of the pool has nothing to inherit from"));
            }
            Setting::Policy(Some(spec)) => {
                self.policies.check_spec(spec)?;
                own.policy = Some(self.catalog.edit(|catalog| catalog.intern(spec))?);
            }
            Setting::Policy(None) => own.policy = None,
            &Setting::Redundancy(redundancy) => {
                redundancy.map_or(Ok(()), |redundancy| self.adopt_redundancy(&guard, &file, redundancy))?;
                // A pass shows whether the old one is still in use.
                self.volumes.amend_sweep(&file.volume, |sweep| sweep.is_wanted |= own.redundancy.is_some());
                own.redundancy = redundancy;
            }
            &Setting::Pin(tier) if !self.roster.members().in_tier(tier).any(|member| member.takes_data()) => {
                return Err(PoolError::Invalid("that tier has no working device"));
            }
            &Setting::Pin(tier) => own.pin = Some(Some(tier)),
            Setting::Unpin => own.pin = Some(None),
            Setting::InheritPin => own.pin = None,
        }
        Ok(self.resettle(&guard, &file, &mut state, || {
            self.catalog.amend(|catalog| {
                if file.id == TOP {
                    catalog.policy = own.policy.take().unwrap_or(catalog.policy);
                    catalog.redundancy = own.redundancy.take().unwrap_or(catalog.redundancy);
                }
                catalog.has_settings |= own != Own::default();
            });
            self.inheritance.invalidate();
            self.checkpointer.touch();
            self.checkpointer.or_halt(own.store(&guard, &file))
        })?)
    }

    /// Checks that the pool can give `redundancy`, and notes that some file may have it.
    fn adopt_redundancy(
        &self,
        _: &Changing<'_>,
        file: &OpenFile,
        redundancy: Redundancy,
    ) -> Result<(), PoolError> {
        check_redundancy(redundancy, &self.roster.members().tier_sizes(|member| member.takes_data()))?;
        self.catalog.amend(|catalog| {
            for known in [catalog.redundancy, redundancy] {
                catalog.redundancies.extend((!catalog.redundancies.contains(&known)).then_some(known));
            }
        });
        self.volumes.amend_facts(&file.volume, |facts| {
            let is_known = facts.redundancies.contains(&redundancy);
            facts.redundancies.extend((file.id != TOP && !is_known).then_some(redundancy));
            // A pass that is under way may be past this file, and must not think that it has seen all.
            facts.sweep.is_wanted |= facts.sweep.next.is_some();
        });
        self.checkpointer.involve_everyone();
        Ok(())
    }

    /// Adds to `sum` what it takes at the least to convert `file`, if it gets its redundancy from `top`.
    pub(crate) fn estimate_conversion(
        &self,
        file: FileId,
        top: FileId,
        to: Redundancy,
        sum: &mut Conversion,
    ) -> Result<()> {
        self.volumes.reading(file, |file| {
            let state = file.state.read();
            let (record, members) = (state.record()?, self.roster.members());
            // Shared data is counted for the file that had it first, and a snapshot's for its source.
            let is_shared = file.volume.with(|record| record.origin.is_some())
                || !file.index().origins(file.id.number)?.is_empty();
            if is_shared || !self.inheritance.takes_redundancy_from(file.id, top)? {
                return Ok(());
            }
            for &(holding, blocks) in &record.protection.holdings {
                let Some(tolerance) = tolerance(record.layouts(holding.current()), &members) else {
                    continue;
                };
                let bytes = blocks.saturating_mul(BLOCK_BYTES);
                sum.data_bytes = sum.data_bytes.saturating_add(bytes);
                let lacking_bytes = bytes.saturating_mul(to.tolerance().saturating_sub(tolerance).into());
                sum.lacking_bytes = sum.lacking_bytes.saturating_add(lacking_bytes);
            }
            Ok(())
        })
    }

    pub(crate) fn set_rules(&self, rules: Vec<Rule>) -> Result<(), PoolError> {
        let _guard = self.checkpointer.enter()?;
        check_rules(&rules)?;
        rules.iter().try_for_each(|rule| self.policies.check_spec(&rule.policy))?;
        let texts = rules.iter().flat_map(|rule| rule.names.iter().chain([&rule.policy]));
        let _room = self.ledger.reserve(Depth::Remap, texts.map(|text| 2 * text.len() as u64).sum())?;
        self.catalog.edit(|catalog| {
            let interned =
                rules.into_iter().map(|rule| catalog.intern(&rule.policy).map(|policy| (rule, policy)));
            interned.collect::<Result<_, _>>().map(|rules| catalog.rules = rules)
        })?;
        self.inheritance.invalidate();
        self.policies.request_introductions();
        Ok(())
    }
}
