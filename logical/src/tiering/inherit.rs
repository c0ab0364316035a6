//! The settings in force for a file: its own, its directories', the rules' and the pool's.

use std::sync::atomic::Ordering::SeqCst;

use loris_interface::{FileId, FileNumber, FileType, Hint, Result, VolumeId};
use serde::{Deserialize, Serialize};
use wildmatch::WildMatch;

use super::catalog::{Catalog, PolicyId, check_redundancy};
use crate::index::record::Record;
use crate::index::{Index, MALFORMED, Part};
use crate::open_files::OpenFile;
use crate::plugin::Tier;
use crate::{Pool, PoolError, Redundancy, Setting};

/// The top directory of the first volume. Its settings are the pool's.
const TOP: FileId = FileId::new(VolumeId::FIRST, FileNumber::FIRST);
/// Ends a walk up hints that form a cycle, as they do in the middle of an exchange.
const DEPTH_MAX: usize = 16_384;

/// What is set on a file itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Own {
    policy: Option<PolicyId>,
    pub(crate) redundancy: Option<Redundancy>,
    /// `Some(None)` lifts a pin that would be inherited.
    pin: Option<Option<Tier>>,
}

impl Own {
    pub(crate) fn of(index: &Index, number: FileNumber) -> Result<Self> {
        let own: Self = index.get(number, Part::Settings)?.unwrap_or_default();
        if own.redundancy.is_some_and(|redundancy| redundancy.fault().is_some()) {
            Err(MALFORMED)
        } else {
            Ok(own)
        }
    }
}

/// What is in force.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Inherited {
    epoch: u64,
    /// Unless a rule says otherwise.
    pub(crate) policy: PolicyId,
    /// The rules whose patterns fit the name, as bits. Their sizes are tried at each use.
    rules: u64,
    pub(crate) redundancy: Redundancy,
    pub(crate) pin: Option<Tier>,
}

impl Inherited {
    fn with(self, own: Own) -> Self {
        Self {
            policy: own.policy.unwrap_or(self.policy),
            redundancy: own.redundancy.unwrap_or(self.redundancy),
            pin: own.pin.unwrap_or(self.pin),
            ..self
        }
    }

    pub(crate) fn policy(&self, catalog: &Catalog, size: u64) -> PolicyId {
        let fitting = catalog
            .rules
            .iter()
            .enumerate()
            .filter(|&(index, _)| self.rules >> index & 1 == 1)
            .map(|(_, rule)| rule);
        let mut sized = fitting.filter(|(rule, _)| {
            (rule.size_min.unwrap_or(0)..=rule.size_max.unwrap_or(u64::MAX)).contains(&size)
        });
        sized.next().map_or(self.policy, |&(_, policy)| policy)
    }
}

/// A hint is only a hint: one that makes no sense is none.
fn hint_in(index: &Index, file: FileId) -> Result<Option<Hint>> {
    Ok(index.attribute(file.number, Hint::KEY)?.and_then(|value| Hint::decode(&value, file.volume).ok()))
}

impl Pool {
    /// The directory and the name that a file was last given.
    pub fn hint(&self, file: FileId) -> Result<Option<Hint>> {
        hint_in(&self.volume(file.volume)?.index, file)
    }

    /// Reads only the index, so the caller may hold the lock of this or any other file.
    pub(crate) fn inherited(&self, file: &OpenFile) -> Result<Inherited> {
        let epoch = self.tiering.settings_epoch.load(SeqCst);
        let mut cached = file.inherited.lock();
        if let Some(inherited) = cached.filter(|inherited| inherited.epoch == epoch) {
            return Ok(inherited);
        }
        let catalog = self.catalog();
        let mut inherited =
            Inherited { epoch, policy: catalog.policy, rules: 0, redundancy: catalog.redundancy, pin: None };
        if catalog.has_settings || !catalog.rules.is_empty() {
            let (own, hint) = (Own::of(file.index(), file.id.number)?, hint_in(file.index(), file.id)?);
            inherited = self.passed_down(hint.as_ref().map(|hint| hint.parent), inherited)?.with(own);
            let name = String::from_utf8_lossy(hint.as_ref().map_or(&[][..], |hint| &hint.name));
            let fits = |names: &[String]| {
                names.is_empty()
                    || names.iter().any(|pattern| WildMatch::new_case_insensitive(pattern).matches(&name))
            };
            let fitting = catalog
                .rules
                .iter()
                .enumerate()
                .filter(|(_, (rule, _))| own.policy.is_none() && fits(&rule.names));
            inherited.rules = fitting.fold(0, |rules, (index, _)| rules | 1 << index);
            // History does not get to hold on to the fast tier.
            inherited.pin =
                inherited.pin.filter(|&tier| tier <= self.slowest() && !file.volume.record.lock().snapshot);
        }
        Ok(*cached.insert(inherited))
    }

    /// What `directory` passes to its files.
    fn passed_down(&self, mut directory: Option<FileId>, defaults: Inherited) -> Result<Inherited> {
        let mut below = Vec::new();
        let mut inherited = defaults;
        while let Some(id) = directory.filter(|_| below.len() < DEPTH_MAX) {
            if let Some(known) =
                self.tiering.directories.get(&id).filter(|known| known.epoch == defaults.epoch)
            {
                inherited = known;
                break;
            }
            let Ok(volume) = self.volume(id.volume) else { break };
            below.push((id, Own::of(&volume.index, id.number)?));
            directory = hint_in(&volume.index, id)?.map(|hint| hint.parent).filter(|&parent| parent != id);
        }
        for (id, own) in below.into_iter().rev() {
            inherited = inherited.with(own);
            self.tiering.directories.insert(id, inherited);
        }
        Ok(inherited)
    }

    /// Runs `change`, which may alter what `file` inherits, and sets in motion what follows from that.
    pub(crate) fn resettle(
        &self,
        file: &OpenFile,
        record: &Record,
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let before = self.inherited(file)?;
        change()?;
        *file.inherited.lock() = None;
        let after = self.inherited(file)?;
        let catalog = self.catalog();
        let old_policy = before.policy(&catalog, record.size);
        let placed_anew = (before.redundancy, before.pin) != (after.redundancy, after.pin);
        let governed_anew = old_policy != after.policy(&catalog, record.size) || before.pin != after.pin;
        if record.file_type == FileType::Metadata {
            if placed_anew || before.policy != after.policy {
                self.tiering.invalidate();
                self.restart_residents();
            }
            if placed_anew {
                self.sweep.request();
            }
        } else if record.data_blocks > 0 {
            if placed_anew {
                self.sweep.enqueue(file.id);
            }
            if governed_anew {
                self.hand_over(file, record, old_policy);
            }
        }
        self.options.clock.ring();
        Ok(())
    }

    /// Changes a setting of a file, or of a directory and all below it, in time that does not
    /// depend on how much that is. Existing data follows in the background.
    pub fn set(&self, file: FileId, setting: Setting) -> Result<(), PoolError> {
        let _gate = self.enter()?;
        let file = self.file(file)?;
        let state = file.state.write();
        let record = state.record()?;
        let mut own = Own::of(file.index(), file.id.number)?;
        match &setting {
            Setting::Policy(None) | Setting::Redundancy(None) if file.id == TOP => {
                return Err(PoolError::Invalid("the top of the pool has nothing to inherit from"));
            }
            Setting::Policy(Some(spec)) => {
                self.check_spec(spec)?;
                own.policy = Some(self.edit_catalog(|catalog| catalog.intern(spec))?);
            }
            Setting::Policy(None) => own.policy = None,
            &Setting::Redundancy(redundancy) => {
                redundancy.map_or(Ok(()), |redundancy| self.adopt_redundancy(redundancy))?;
                own.redundancy = redundancy;
            }
            &Setting::Pin(tier) if !self.members().in_tier(tier).any(|member| member.takes_data()) => {
                return Err(PoolError::Invalid("that tier has no working device"));
            }
            &Setting::Pin(tier) => own.pin = Some(Some(tier)),
            Setting::Unpin => own.pin = Some(None),
            Setting::InheritPin => own.pin = None,
        }
        self.resettle(&file, record, || {
            self.amend_catalog(|catalog| {
                if file.id == TOP {
                    catalog.policy = own.policy.take().unwrap_or(catalog.policy);
                    catalog.redundancy = own.redundancy.take().unwrap_or(catalog.redundancy);
                }
                catalog.has_settings |= own != Own::default();
            });
            self.tiering.invalidate();
            self.touch();
            self.or_halt(file.index().put(file.id.number, Part::Settings, &own))
        })?;
        Ok(())
    }

    /// Checks that the pool can give `redundancy`, and raises the metadata's to match.
    fn adopt_redundancy(&self, redundancy: Redundancy) -> Result<(), PoolError> {
        let members = self.members();
        check_redundancy(redundancy, &self.tier_sizes(|member| member.takes_data()))?;
        self.amend_catalog(|catalog| {
            for known in [catalog.redundancy, redundancy] {
                catalog.redundancies.extend((!catalog.redundancies.contains(&known)).then_some(known));
            }
        });
        self.flags.members_changed.store(true, SeqCst);
        members.elect_anchors(usize::from(self.catalog().tolerance()) + 1);
        self.sweep.request();
        Ok(())
    }
}
