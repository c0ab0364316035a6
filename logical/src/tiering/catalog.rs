//! The settings of the pool as a whole, kept in the meta index.

use std::collections::BTreeSet;
use std::sync::Arc;

use loris_interface::{FileId, FileNumber, Result, VolumeId};
use serde::{Deserialize, Serialize};

use crate::index::{MALFORMED, decode, encode};
use crate::plugin::{Context, Registry};
use crate::{Pool, PoolError, Redundancy, Rule};

/// The meta index's number for what belongs to no volume.
pub(super) const POOL_NUMBER: FileNumber = FileNumber(0);
const CATALOG_KEY: &[u8] = b"catalog";
const SPECS_MAX: usize = 1024;
pub(super) const RULES_MAX: usize = 64;
const RULE_BYTES_MAX: usize = 4096;
const DAMAGED_MAX: usize = 1000;

/// A policy specification, by its place in the catalog.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct PolicyId(pub(crate) u16);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Catalog {
    pub(crate) specs: Vec<String>,
    pub(crate) policy: PolicyId,
    pub(crate) redundancy: Redundancy,
    pub(crate) rules: Vec<(Rule, PolicyId)>,
    /// The other redundancies that some file or directory may have.
    pub(crate) redundancies: Vec<Redundancy>,
    /// Some file has had a setting of its own. Until then, nobody need look at parents.
    pub(crate) has_settings: bool,
    pub(crate) last_volume: VolumeId,
    pub(crate) damaged: BTreeSet<FileId>,
}

impl Catalog {
    pub(crate) fn new(policy: &str, redundancy: Redundancy) -> Self {
        Self { specs: vec![policy.to_owned()], redundancy, ..Self::default() }
    }

    pub(crate) fn check_spec(spec: &str, registry: &Registry, context: &Context) -> Result<(), PoolError> {
        let build = std::panic::AssertUnwindSafe(|| registry.build(spec, context).map(drop));
        Ok(std::panic::catch_unwind(build)
            .map_err(|_| PoolError::Invalid("the policy panicked as it was built"))??)
    }

    pub(crate) fn all_redundancies(&self) -> impl Iterator<Item = Redundancy> {
        self.redundancies.iter().copied().chain([self.redundancy])
    }

    /// That of the most redundant file, which the metadata must match.
    pub(crate) fn tolerance(&self) -> u8 {
        self.all_redundancies().map(Redundancy::tolerance).max().unwrap_or(0)
    }

    pub(crate) fn spec(&self, policy: PolicyId) -> &str {
        self.specs.get(usize::from(policy.0)).map_or("", String::as_str)
    }

    pub(super) fn intern(&mut self, spec: &str) -> Result<PolicyId, PoolError> {
        let index = self.specs.iter().position(|known| known == spec).unwrap_or(self.specs.len());
        if index >= SPECS_MAX {
            return Err(PoolError::Invalid(
                "a pool can have been given at most 1024 different policy specifications",
            ));
        }
        self.specs.extend((index == self.specs.len()).then(|| spec.to_owned()));
        Ok(PolicyId(index as u16))
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        let catalog: Self = decode(bytes)?;
        let sound = catalog.rules.len() <= RULES_MAX
            && catalog.all_redundancies().all(|redundancy| redundancy.fault().is_none());
        if sound { Ok(catalog) } else { Err(MALFORMED) }
    }
}

/// Whether tiers with these numbers of devices can give `redundancy`.
pub(crate) fn check_redundancy(redundancy: Redundancy, tier_sizes: &[usize]) -> Result<(), PoolError> {
    if let Some(fault) = redundancy.fault() {
        return Err(PoolError::Invalid(fault));
    }
    let (needed, in_one_tier) = match redundancy {
        Redundancy::Single => (1, false),
        Redundancy::Stripe { .. } => (2, true),
        Redundancy::Mirror { copies } => (copies.into(), false),
        Redundancy::Parity { parity, .. } => (usize::from(parity) + 2, true),
    };
    let available =
        if in_one_tier { tier_sizes.iter().copied().max().unwrap_or(0) } else { tier_sizes.iter().sum() };
    if available >= needed {
        Ok(())
    } else {
        Err(PoolError::TooFewDevices { redundancy, needed, available, in_one_tier })
    }
}

impl Pool {
    pub(crate) fn catalog(&self) -> Arc<Catalog> {
        self.tiering.catalog.read().clone()
    }

    /// Changes the catalog, unless `change` fails.
    pub(crate) fn edit_catalog<T>(
        &self,
        change: impl FnOnce(&mut Catalog) -> Result<T, PoolError>,
    ) -> Result<T, PoolError> {
        let mut current = self.tiering.catalog.write();
        let mut catalog = Catalog::clone(&current);
        let result = change(&mut catalog)?;
        if catalog != **current {
            *current = Arc::new(catalog);
            self.touch();
        }
        Ok(result)
    }

    pub(crate) fn amend_catalog(&self, change: impl FnOnce(&mut Catalog)) {
        let _infallible = self.edit_catalog(|catalog| {
            change(catalog);
            Ok(())
        });
    }

    pub(crate) fn load_catalog(&self) -> Result<()> {
        let catalog = Arc::new(Catalog::decode(
            &self.meta_index.attribute(POOL_NUMBER, CATALOG_KEY)?.ok_or(MALFORMED)?,
        )?);
        *self.tiering.saved_catalog.lock() = Some(catalog.clone());
        *self.tiering.catalog.write() = catalog;
        Ok(())
    }

    pub(crate) fn save_catalog(&self) -> Result<()> {
        let catalog = self.catalog();
        if self
            .tiering
            .saved_catalog
            .lock()
            .replace(catalog.clone())
            .is_some_and(|saved| Arc::ptr_eq(&saved, &catalog))
        {
            return Ok(());
        }
        self.meta_index.set_attribute(POOL_NUMBER, CATALOG_KEY, Some(&encode(&*catalog)?))
    }

    pub(crate) fn note_volume_id(&self, volume: VolumeId) {
        self.amend_catalog(|catalog| catalog.last_volume = catalog.last_volume.max(volume));
    }

    /// Remembers, for `status`, that part of a file could not be read.
    pub(crate) fn note_damage(&self, file: FileId) {
        let catalog = self.catalog();
        if catalog.damaged.len() < DAMAGED_MAX && !catalog.damaged.contains(&file) {
            tracing::error!(%file, "part of a file has no readable copy");
            self.amend_catalog(|catalog| catalog.damaged.extend([file]));
        }
    }

    pub(crate) fn forget_damage(&self, file: FileId) {
        if self.catalog().damaged.contains(&file) {
            self.amend_catalog(|catalog| catalog.damaged.retain(|&other| other != file));
        }
    }

    pub(crate) fn forget_volume(&self, volume: VolumeId) {
        self.amend_catalog(|catalog| catalog.damaged.retain(|file| file.volume != volume));
        self.tiering.stash.clear();
        self.tiering.invalidate();
    }

    /// The rules, in the order in which they are tried.
    pub fn rules(&self) -> Vec<Rule> {
        self.catalog().rules.iter().map(|(rule, _)| rule.clone()).collect()
    }

    /// Replaces the rules: at most 64, each with at most 4 KiB of patterns.
    pub fn set_rules(&self, rules: Vec<Rule>) -> Result<(), PoolError> {
        let _gate = self.enter()?;
        let too_long =
            |rule: &Rule| rule.names.iter().map(|name| name.len() + 1).sum::<usize>() > RULE_BYTES_MAX;
        if rules.len() > RULES_MAX || rules.iter().any(too_long) {
            return Err(PoolError::Invalid(
                "a pool has at most 64 rules, each with at most 4 KiB of patterns",
            ));
        }
        if rules.iter().any(|rule| rule.size_min.zip(rule.size_max).is_some_and(|(least, most)| least > most))
        {
            return Err(PoolError::Invalid(
                "a rule's smallest size is above its largest, so it can match nothing",
            ));
        }
        rules.iter().try_for_each(|rule| self.check_spec(&rule.policy))?;
        self.edit_catalog(|catalog| {
            let interned =
                rules.into_iter().map(|rule| catalog.intern(&rule.policy).map(|policy| (rule, policy)));
            catalog.rules = interned.collect::<Result<_, _>>()?;
            Ok(())
        })?;
        self.tiering.invalidate();
        self.restart_residents();
        Ok(())
    }
}
