//! The pool: its parts, and how it is made, opened and closed.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use loris_interface::{Clock, ClosedModule, FileId, Files, Module, PoolId, Result, VolumeId};
use parking_lot::{Mutex, RwLock};

use crate::checkpoint::label::{Committed, Label, MemberEntry};
use crate::checkpoint::recovery::recover;
use crate::checkpoint::{Checkpoints, Flags};
use crate::index::{Index, Shelf};
use crate::members::{Duties, MEMBERS_MAX, Member, MemberId, Members};
use crate::metadata::{Metadata, SYSTEM_VOLUME};
use crate::open_files::{OpenFile, OpenFiles};
use crate::placement::Io;
use crate::plugin::{Context, Registry, TIERS_MAX, Tier};
use crate::space::Outstanding;
use crate::tiering::{Catalog, Tiering};
use crate::upkeep::Sweep;
use crate::volumes::Volume;
use crate::{DeviceState, PoolError, Redundancy};

const WARNINGS_MAX: usize = 32;

/// How a pool is run. None of it is stored.
#[derive(Clone)]
#[non_exhaustive]
pub struct PoolOptions {
    /// The only source of time.
    pub clock: Arc<dyn Clock>,
    /// The policies that there are.
    pub registry: Registry,
    /// The only source of randomness.
    pub seed: u64,
    /// Open even if members are missing.
    pub degraded: bool,
    /// How far the slowest tier's metadata may fall behind.
    pub metadata_lag_max: Duration,
    /// The memory that each policy may take for its statistics.
    pub statistics_bytes_max: u64,
    /// The memory for unchanged index pages.
    pub index_cache_bytes: u64,
    /// Changes are held in memory until a checkpoint. Past this one is due, and past twice this urgent.
    pub changed_bytes_max: u64,
    /// The memory for bytes last read from slow tiers, which a promotion then need not read again.
    pub stash_bytes: u64,
    /// A cap on what the mover copies for policies.
    pub move_bytes_per_s: Option<u64>,
}

impl PoolOptions {
    /// The defaults.
    pub fn new(clock: Arc<dyn Clock>, registry: Registry) -> Self {
        Self {
            clock,
            registry,
            seed: 0,
            degraded: false,
            metadata_lag_max: Duration::from_secs(15 * 60),
            statistics_bytes_max: 64 << 20,
            index_cache_bytes: 24 << 20,
            changed_bytes_max: 32 << 20,
            stash_bytes: 16 << 20,
            move_bytes_per_s: None,
        }
    }
}

/// Devices in tiers, as one store of files.
///
/// It implements [`Files`] and [`loris_interface::Store`]. Its administrative calls change memory
/// only: they are durable with the next checkpoint.
pub struct Pool {
    id: PoolId,
    pub(crate) tier_names: Vec<String>,
    pub(crate) options: PoolOptions,
    /// Keeps callers of [`Files::sync`] apart. Taken before the gate.
    pub(crate) syncing: Mutex<()>,
    pub(crate) gate: RwLock<()>,
    pub(crate) halted: OnceLock<Arc<str>>,
    /// Devices that have failed since the last commit.
    pub(crate) failures: AtomicU8,
    pub(crate) flags: Flags,
    pub(crate) checkpoints: Mutex<Checkpoints>,
    pub(crate) shelf: Arc<Shelf>,
    pub(crate) meta_index: Index,
    pub(crate) volumes: RwLock<BTreeMap<VolumeId, Arc<Volume>>>,
    pub(crate) open_files: OpenFiles,
    pub(crate) outstanding: Outstanding,
    pub(crate) tiering: Tiering,
    pub(crate) sweep: Sweep,
    pub(crate) warnings: Mutex<VecDeque<String>>,
}

impl Pool {
    /// Whether [`Self::format`] would accept these: the tiers' names and numbers of devices, fastest first.
    pub fn validate(
        tiers: &[(String, usize)],
        policy: &str,
        redundancy: Redundancy,
        registry: &Registry,
    ) -> Result<(), PoolError> {
        let plain = |name: &str| {
            (1..=32).contains(&name.len())
                && name.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_".contains(&c))
        };
        if !(2..=TIERS_MAX).contains(&tiers.len()) || tiers.iter().any(|tier| tier.1 == 0) {
            return Err(PoolError::Invalid(
                "a pool has 2 to 8 tiers, each with a device: give at least --ssd and --hdd",
            ));
        }
        if tiers.iter().map(|tier| tier.1).sum::<usize>() > MEMBERS_MAX {
            return Err(PoolError::Invalid("a pool has at most 48 devices"));
        }
        if tiers
            .iter()
            .enumerate()
            .any(|(index, tier)| !plain(&tier.0) || tiers[..index].iter().any(|other| other.0 == tier.0))
        {
            return Err(PoolError::Invalid(
                "each tier needs a name of its own, of 1 to 32 letters, digits, - and _",
            ));
        }
        Catalog::check_spec(policy, registry, &Context::default())?;
        crate::tiering::check_redundancy(redundancy, &tiers.iter().map(|tier| tier.1).collect::<Vec<_>>())
    }

    /// Makes a pool of freshly formatted modules, in tiers from the fastest to the slowest. It has
    /// one empty volume, [`VolumeId::FIRST`].
    pub fn format(
        tiers: Vec<(String, Vec<Arc<dyn Module>>)>,
        policy: &str,
        redundancy: Redundancy,
        options: PoolOptions,
    ) -> Result<Self, PoolError> {
        let sizes: Vec<_> = tiers.iter().map(|(name, modules)| (name.clone(), modules.len())).collect();
        Self::validate(&sizes, policy, redundancy, &options.registry)?;
        let id = tiers[0].1[0].identity().pool;
        let mut label = Label {
            tiers: sizes.into_iter().map(|tier| tier.0).collect(),
            tag: id.0 as u64,
            ..Label::default()
        };
        let mut members = Vec::new();
        for (tier, (_, modules)) in (0..).map(Tier).zip(tiers) {
            for module in modules {
                module.create_volume(SYSTEM_VOLUME)?;
                label.last_member += 1;
                members.push(new_member(MemberId(label.last_member), tier, module));
            }
        }
        let members = Members::new(members, label.slowest());
        members.elect_anchors(usize::from(redundancy.tolerance()) + 1);
        members.iter().for_each(|member| member.standing.write().duties.filling = false);
        let pool = Self::assemble(id, label, members, 0, options)?;
        pool.edit_catalog(|catalog| {
            *catalog = Catalog::new(policy, redundancy);
            Ok(())
        })?;
        pool.create_volume(VolumeId::FIRST)?;
        pool.flags.members_changed.store(true, SeqCst);
        pool.cut_checkpoint(false)?;
        pool.commit_checkpoint()?;
        pool.start_tiering();
        Ok(pool)
    }

    /// Opens a pool at its newest complete checkpoint. The order of the modules does not matter.
    pub fn open(modules: Vec<Box<dyn ClosedModule>>, options: PoolOptions) -> Result<Self, PoolError> {
        let id = modules.first().ok_or(PoolError::NoCheckpoint)?.identity().pool;
        let recovered = recover(modules, options.degraded)?;
        let (sweep, lagging) = (recovered.label.sweep, recovered.label.journal_bytes > 0);
        let pool = Self::assemble(id, recovered.label, recovered.members, recovered.last_number, options)?;
        pool.load_catalog()?;
        pool.load_volumes()?;
        for name in recovered.strangers {
            pool.warn(format!("{name} is not a member of the pool any more, and is not used"));
        }
        if lagging {
            pool.start_lagging();
        }
        if !pool.members().has_all_metadata() {
            // Going on without the anchor would make what only it has unreadable for good.
            pool.stop("part of its metadata is only on a missing device of the slowest tier");
            return Ok(pool);
        }
        let unfilled =
            pool.members().iter().any(|member| member.online().is_some() && member.wants_filling());
        let returning = pool.members().iter().any(|member| member.state() == DeviceState::Stale);
        if pool.members().elect_anchors(1) || sweep || returning || unfilled {
            pool.sweep.request();
        }
        if recovered.forked {
            pool.flags.epoch.fetch_add(1, SeqCst);
            pool.commit_absences()?;
            pool.flags.members_changed.store(true, SeqCst);
            pool.touch();
            pool.cut_checkpoint(true)?;
            pool.commit_checkpoint()?;
        }
        if returning {
            pool.readmit_briefly()?;
        }
        pool.start_tiering();
        Ok(pool)
    }

    fn assemble(
        id: PoolId,
        label: Label,
        members: Members,
        last_number: u64,
        options: PoolOptions,
    ) -> Result<Self> {
        let metadata = Metadata::recover(&members, label.journal_bytes)?;
        let shelf = Arc::new(Shelf::new(members, metadata, options.index_cache_bytes)?);
        let flags = Flags {
            open_number: (last_number + 1).into(),
            committed_number: label.number.into(),
            epoch: label.epoch.into(),
            last_stamp: label.last_stamp.into(),
            ..Flags::default()
        };
        Ok(Self {
            id,
            tier_names: label.tiers.clone(),
            syncing: Mutex::new(()),
            gate: RwLock::new(()),
            halted: OnceLock::new(),
            failures: AtomicU8::new(0),
            flags,
            meta_index: Index::new(&shelf, SYSTEM_VOLUME, label.meta_index_pages),
            checkpoints: Checkpoints::new(label, options.seed),
            shelf,
            volumes: RwLock::default(),
            open_files: OpenFiles::default(),
            outstanding: Outstanding::default(),
            tiering: Tiering::new()?,
            sweep: Sweep::default(),
            warnings: Mutex::default(),
            options,
        })
    }

    /// Prepares for an unmount: saves what the policies have learned, and has the next checkpoint
    /// bring the slowest tier's metadata up to date.
    pub fn close(&self) -> Result<()> {
        let _gate = self.enter()?;
        self.save_policies()?;
        self.flags.catch_up.store(true, SeqCst);
        self.flags.closing.store(true, SeqCst);
        if self.shelf.metadata.backlog_bytes() > 0 || self.checkpoints.lock().count > 0 {
            self.flags.members_changed.store(true, SeqCst);
            self.touch();
        }
        Ok(())
    }

    /// The pool's id.
    pub fn id(&self) -> PoolId {
        self.id
    }

    /// The names of the tiers, fastest first.
    pub fn tiers(&self) -> Vec<String> {
        self.tier_names.clone()
    }

    /// The tier of that name.
    pub fn tier(&self, name: &str) -> Result<Tier, PoolError> {
        let rank = self.tier_names.iter().position(|known| known == name);
        rank.map(|rank| Tier(rank as u8))
            .ok_or_else(|| PoolError::NoTier { name: name.to_owned(), known: self.tiers() })
    }

    pub(crate) fn tier_name(&self, tier: Tier) -> String {
        self.tier_names.get(tier.index()).cloned().unwrap_or_default()
    }

    pub(crate) fn slowest(&self) -> Tier {
        Tier(self.tier_names.len() as u8 - 1)
    }

    pub(crate) fn members(&self) -> Members {
        self.shelf.members()
    }

    pub(crate) fn io(&self) -> Io<'_> {
        Io { members: self.members(), clock: &*self.options.clock }
    }

    pub(crate) fn file(&self, id: FileId) -> Result<Arc<OpenFile>> {
        self.open_files.get(id, || self.volume(id.volume))
    }

    /// Keeps a sentence for `status`.
    pub(crate) fn warn(&self, warning: String) {
        let mut warnings = self.warnings.lock();
        if !warnings.contains(&warning) {
            tracing::warn!("{warning}");
            warnings.truncate(WARNINGS_MAX - 1);
            warnings.push_front(warning);
        }
    }
}

pub(crate) fn new_member(id: MemberId, tier: Tier, module: Arc<dyn Module>) -> Arc<Member> {
    let (device, kind) = (module.identity().device, module.identity().kind);
    let (duties, committed) = (Duties::default(), Committed::default());
    let entry = MemberEntry { id, device, name: String::new(), tier, kind, duties, committed, trust: None };
    Arc::new(Member::new(&entry, DeviceState::Online, Some(module)))
}
