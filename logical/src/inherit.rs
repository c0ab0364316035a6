//! The settings in force for a file: its own, its directories', the rules' and the pool's.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use loris_interface::{FileId, FileNumber, Hint, Result, VolumeId};
use serde::{Deserialize, Serialize};
use wildmatch::WildMatch;

use crate::catalog::{CatalogStore, Inherited, PolicyId};
use crate::checkpoint::Changing;
use crate::index::{Index, MALFORMED, Part, SteadyCache, steady_cache};
use crate::members::{Roster, TierIds};
use crate::plugin::Tier;
use crate::settings::Redundancy;
use crate::volumes::{OpenFile, Volumes};

const DIRECTORIES_CACHED: usize = 8192;
/// Ends a walk up hints that form a cycle, as they do in the middle of an exchange.
const DEPTH_MAX: usize = 16_384;

/// What is set on a file itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Own {
    pub(crate) policy: Option<PolicyId>,
    pub(crate) redundancy: Option<Redundancy>,
    /// `Some(None)` lifts a pin that would be inherited.
    pub(crate) pin: Option<Option<Tier>>,
}

impl Own {
    pub(crate) fn of(index: &Index, number: FileNumber) -> Result<Self> {
        let own: Self = index.get(number, Part::Settings)?.unwrap_or_default();
        if own.redundancy.is_some_and(|redundancy| redundancy.fault().is_some()) {
            Err(MALFORMED)
        } else {
            Ok(own.renumbered(index.tier_ranks()))
        }
    }

    pub(crate) fn store(self, guard: &Changing<'_>, file: &OpenFile) -> Result<()> {
        file.index().put(guard, file.id.number, Part::Settings, &self.renumbered(file.index().tier_ids()))
    }

    fn renumbered(self, tiers: TierIds) -> Self {
        Self { pin: self.pin.map(|pin| pin.map(|tier| tiers.map(tier))), ..self }
    }

    /// What is in force for a file that has these settings, and would otherwise have `inherited`.
    fn over(self, inherited: Inherited) -> Inherited {
        Inherited {
            policy: self.policy.unwrap_or(inherited.policy),
            redundancy: self.redundancy.unwrap_or(inherited.redundancy),
            due: self.redundancy.map(Redundancy::tolerance).or(inherited.due),
            pin: self.pin.unwrap_or(inherited.pin),
            ..inherited
        }
    }
}

/// A hint is only a hint: one that makes no sense is none.
pub(crate) fn hint_in(index: &Index, file: FileId) -> Result<Option<Hint>> {
    Ok(index.attribute(file.number, Hint::KEY)?.and_then(|value| Hint::decode(&value, file.volume).ok()))
}

pub(crate) struct Inheritance {
    roster: Arc<Roster>,
    volumes: Arc<Volumes>,
    catalog: Arc<CatalogStore>,
    /// Rises whenever what some file inherits may have changed.
    epoch: AtomicU64,
    directories: SteadyCache<FileId, Inherited>,
}

impl Inheritance {
    pub(crate) fn new(
        roster: Arc<Roster>,
        volumes: Arc<Volumes>,
        catalog: Arc<CatalogStore>,
    ) -> Result<Self> {
        Ok(Self { roster, volumes, catalog, epoch: 0.into(), directories: steady_cache(DIRECTORIES_CACHED)? })
    }

    /// Makes every file work out its settings again.
    pub(crate) fn invalidate(&self) {
        self.epoch.fetch_add(1, SeqCst);
    }

    pub(crate) fn forget(&self, file: FileId) {
        self.directories.remove(&file);
    }

    /// Reads only the index, so the caller may hold the lock of this or any other file.
    pub(crate) fn of(&self, file: &OpenFile) -> Result<Inherited> {
        let epoch = self.epoch.load(SeqCst);
        let mut cached = file.inherited.lock();
        if let Some(inherited) = cached.filter(|inherited| inherited.epoch == epoch) {
            return Ok(inherited);
        }
        let catalog = self.catalog.get();
        let mut inherited = Inherited {
            epoch,
            policy: catalog.policy,
            rules: 0,
            redundancy: catalog.redundancy,
            due: None,
            pin: None,
        };
        if catalog.has_settings || !catalog.rules.is_empty() {
            let (own, hint) = (Own::of(file.index(), file.id.number)?, hint_in(file.index(), file.id)?);
            inherited = own.over(self.passed_down(hint.as_ref().map(|hint| hint.parent), inherited)?);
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
            inherited.pin = inherited
                .pin
                .filter(|&tier| tier <= self.roster.slowest() && !file.volume.with(|record| record.snapshot));
        }
        Ok(*cached.insert(inherited))
    }

    /// `file` and the directories above it, as far as their hints can be read.
    fn lineage(&self, file: FileId) -> impl Iterator<Item = FileId> {
        let parent = |&id: &FileId| Some(hint_in(&self.volumes.get(id.volume).ok()?.index, id).ok()??.parent);
        std::iter::successors(Some(file), move |id| parent(id).filter(|parent| parent != id)).take(DEPTH_MAX)
    }

    /// Whether the top of `volume` inherits from `directory`.
    pub(crate) fn is_below(&self, volume: VolumeId, directory: FileId) -> bool {
        self.lineage(FileId::new(volume, FileNumber::FIRST)).any(|id| id == directory)
    }

    /// Whether `file` has the redundancy that is set on `top`.
    pub(crate) fn takes_redundancy_from(&self, file: FileId, top: FileId) -> Result<bool> {
        for id in self.lineage(file) {
            if id == top || Own::of(&self.volumes.get(id.volume)?.index, id.number)?.redundancy.is_some() {
                return Ok(id == top);
            }
        }
        Ok(false)
    }

    /// What `directory` passes to its files.
    fn passed_down(&self, mut directory: Option<FileId>, defaults: Inherited) -> Result<Inherited> {
        let mut below = Vec::new();
        let mut inherited = defaults;
        while let Some(id) = directory.filter(|_| below.len() < DEPTH_MAX) {
            if let Some(known) = self.directories.get(&id).filter(|known| known.epoch == defaults.epoch) {
                inherited = known;
                break;
            }
            let Ok(volume) = self.volumes.get(id.volume) else { break };
            below.push((id, Own::of(&volume.index, id.number)?));
            directory = hint_in(&volume.index, id)?.map(|hint| hint.parent).filter(|&parent| parent != id);
        }
        for (id, own) in below.into_iter().rev() {
            inherited = own.over(inherited);
            self.directories.insert(id, inherited);
        }
        Ok(inherited)
    }
}
