//! The settings of the pool as a whole, kept in the meta index.

use std::collections::BTreeSet;
use std::sync::Arc;

use loris_interface::{FileId, FileNumber, Result, VolumeId};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use crate::checkpoint::{Checkpointer, Exclusive};
use crate::error::PoolError;
use crate::index::{Index, MALFORMED, decode, encode};
use crate::plugin::{Context, Registry, Tier};
use crate::settings::{Redundancy, Rule};

/// The meta index's number for what belongs to no volume.
pub(crate) const POOL_NUMBER: FileNumber = FileNumber(0);
const CATALOG_KEY: &[u8] = b"catalog";
const SPECS_MAX: usize = 1024;
pub(crate) const RULES_MAX: usize = 64;
const RULE_BYTES_MAX: usize = 4096;
const DAMAGED_MAX: usize = 1000;
/// Among the damaged files, stands for those that did not fit the list and are marked nowhere else.
pub(crate) const UNLISTED: FileId = FileId::new(VolumeId(0), POOL_NUMBER);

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
    /// Files with damage that their ranges do not show, and as many of the others as fit.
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

    /// Whether no more damaged files can be listed.
    pub(crate) fn has_full_list(&self) -> bool {
        self.damaged.len() >= DAMAGED_MAX
    }

    pub(crate) fn spec(&self, policy: PolicyId) -> &str {
        self.specs.get(usize::from(policy.0)).map_or("", String::as_str)
    }

    pub(crate) fn intern(&mut self, spec: &str) -> Result<PolicyId, PoolError> {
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

/// The settings in force for one file.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Inherited {
    /// They hold until the count of changes to settings moves on from this.
    pub(crate) epoch: u64,
    /// Unless a rule says otherwise.
    pub(crate) policy: PolicyId,
    /// The rules whose patterns fit the name, as bits. Their sizes are tried at each use.
    pub(crate) rules: u64,
    pub(crate) redundancy: Redundancy,
    /// Its tolerance, unless it is the pool's default.
    pub(crate) due: Option<u8>,
    pub(crate) pin: Option<Tier>,
}

impl Inherited {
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

/// Refuses rules that are past the limits, or can match nothing.
pub(crate) fn check_rules(rules: &[Rule]) -> Result<(), PoolError> {
    let too_long = |rule: &Rule| rule.names.iter().map(|name| name.len() + 1).sum::<usize>() > RULE_BYTES_MAX;
    if rules.len() > RULES_MAX || rules.iter().any(too_long) {
        return Err(PoolError::Invalid("a pool has at most 64 rules, each with at most 4 KiB of patterns"));
    }
    if rules.iter().any(|rule| rule.size_min.zip(rule.size_max).is_some_and(|(least, most)| least > most)) {
        return Err(PoolError::Invalid(
            "a rule's smallest size is above its largest, so it can match nothing",
        ));
    }
    Ok(())
}

/// The owner of the catalog. Changes are made in memory, and saved at the next cut.
pub(crate) struct CatalogStore {
    checkpointer: Arc<Checkpointer>,
    current: RwLock<Arc<Catalog>>,
    /// As the meta index has it.
    saved: Mutex<Option<Arc<Catalog>>>,
}

impl CatalogStore {
    /// For a new pool.
    pub(crate) fn new(checkpointer: Arc<Checkpointer>, catalog: Catalog) -> Self {
        Self { checkpointer, current: RwLock::new(Arc::new(catalog)), saved: Mutex::new(None) }
    }

    pub(crate) fn load(checkpointer: Arc<Checkpointer>, meta_index: &Index) -> Result<Self> {
        let bytes = meta_index.attribute(POOL_NUMBER, CATALOG_KEY)?.ok_or(MALFORMED)?;
        let store = Self::new(checkpointer, Catalog::decode(&bytes)?);
        *store.saved.lock() = Some(store.get());
        Ok(store)
    }

    pub(crate) fn save(&self, guard: &Exclusive<'_>, meta_index: &Index) -> Result<()> {
        let catalog = self.get();
        if self.saved.lock().replace(catalog.clone()).is_some_and(|saved| Arc::ptr_eq(&saved, &catalog)) {
            return Ok(());
        }
        meta_index.set_attribute(guard, POOL_NUMBER, CATALOG_KEY, Some(&encode(&*catalog)?))
    }

    pub(crate) fn get(&self) -> Arc<Catalog> {
        self.current.read().clone()
    }

    /// That of the most redundant file.
    pub(crate) fn tolerance(&self) -> u8 {
        self.current.read().tolerance()
    }

    /// The highest tolerance among the other redundancies that are in use, if any is.
    pub(crate) fn tolerance_beside(&self, redundancy: Redundancy) -> Option<u8> {
        let catalog = self.current.read();
        catalog.all_redundancies().filter(|&other| other != redundancy).map(Redundancy::tolerance).max()
    }

    /// The default.
    pub(crate) fn redundancy(&self) -> Redundancy {
        self.current.read().redundancy
    }

    /// Changes the catalog, unless `change` fails.
    pub(crate) fn edit<T, E>(&self, change: impl FnOnce(&mut Catalog) -> Result<T, E>) -> Result<T, E> {
        let mut current = self.current.write();
        let mut catalog = Catalog::clone(&current);
        let result = change(&mut catalog)?;
        if catalog != **current {
            *current = Arc::new(catalog);
            self.checkpointer.touch();
        }
        Ok(result)
    }

    pub(crate) fn amend(&self, change: impl FnOnce(&mut Catalog)) {
        let Ok(()) = self.edit(|catalog| {
            change(catalog);
            Ok::<_, std::convert::Infallible>(())
        });
    }

    pub(crate) fn note_volume_id(&self, volume: VolumeId) {
        self.amend(|catalog| catalog.last_volume = catalog.last_volume.max(volume));
    }

    /// Lists a file whose ranges show that part of it cannot be read, if the list has room to spare.
    pub(crate) fn list_damage(&self, file: FileId) {
        if self.get().damaged.len() < DAMAGED_MAX / 2 {
            self.note_damage(file);
        }
    }

    /// Remembers, for `status`, that part of a file could not be read.
    pub(crate) fn note_damage(&self, file: FileId) {
        let catalog = self.get();
        let is_known = |file| catalog.damaged.contains(&file);
        let entry = if catalog.has_full_list() { UNLISTED } else { file };
        if !is_known(file) && !is_known(entry) {
            tracing::error!(%file, "part of a file has no readable copy");
            self.amend(|catalog| catalog.damaged.extend([entry]));
        }
    }

    pub(crate) fn forget_damage(&self, file: FileId) {
        if self.get().damaged.contains(&file) {
            self.amend(|catalog| catalog.damaged.retain(|&other| other != file));
        }
    }
}
