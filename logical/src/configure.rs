//! Changing settings, and telling the policies and the sweep what follows from that.

use std::sync::Arc;

use loris_interface::{Clock, FileId, FileNumber, FileType, Result, VolumeId};

use crate::base::Base;
use crate::catalog::{CatalogStore, check_redundancy, check_rules};
use crate::checkpoint::{Changing, Checkpointer};
use crate::error::PoolError;
use crate::index::record::Record;
use crate::inherit::{Inheritance, Own};
use crate::ledger::{Depth, Ledger};
use crate::members::Roster;
use crate::policies::Policies;
use crate::settings::{Redundancy, Rule, Setting};
use crate::sweep_queue::SweepQueue;
use crate::volumes::{OpenFile, Volumes};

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
        file: &OpenFile,
        record: &Record,
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let before = self.inheritance.of(file)?;
        change()?;
        *file.inherited.lock() = None;
        let after = self.inheritance.of(file)?;
        let catalog = self.catalog.get();
        let old_policy = before.policy(&catalog, record.size);
        let placed_anew = (before.redundancy, before.pin) != (after.redundancy, after.pin);
        let governed_anew = old_policy != after.policy(&catalog, record.size) || before.pin != after.pin;
        if record.file_type == FileType::Metadata {
            if placed_anew || before.policy != after.policy {
                self.inheritance.invalidate();
                self.policies.request_introductions();
            }
            if placed_anew {
                self.sweep_queue.request_pass();
            }
        } else if record.data_blocks > 0 {
            if placed_anew {
                self.sweep_queue.enqueue(file.id);
            }
            if governed_anew {
                self.policies.hand_over(file, record, old_policy);
            }
        }
        self.clock.ring();
        Ok(())
    }

    pub(crate) fn set(&self, file: FileId, setting: &Setting) -> Result<(), PoolError> {
        let guard = self.checkpointer.enter()?;
        let file = self.volumes.file(file)?;
        let state = file.state.write();
        let record = state.record()?;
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
                redundancy.map_or(Ok(()), |redundancy| self.adopt_redundancy(&guard, redundancy))?;
                own.redundancy = redundancy;
            }
            &Setting::Pin(tier) if !self.roster.members().in_tier(tier).any(|member| member.takes_data()) => {
                return Err(PoolError::Invalid("that tier has no working device"));
            }
            &Setting::Pin(tier) => own.pin = Some(Some(tier)),
            Setting::Unpin => own.pin = Some(None),
            Setting::InheritPin => own.pin = None,
        }
        Ok(self.resettle(&file, record, || {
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
    fn adopt_redundancy(&self, _: &Changing<'_>, redundancy: Redundancy) -> Result<(), PoolError> {
        check_redundancy(redundancy, &self.roster.members().tier_sizes(|member| member.takes_data()))?;
        self.catalog.amend(|catalog| {
            for known in [catalog.redundancy, redundancy] {
                catalog.redundancies.extend((!catalog.redundancies.contains(&known)).then_some(known));
            }
        });
        self.checkpointer.involve_everyone();
        self.sweep_queue.request_pass();
        Ok(())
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
