//! Making, opening and closing a pool.

use std::sync::Arc;

use loris_interface::{ClosedModule, Files, Module, PoolId, Progress, Result, VolumeId};
use parking_lot::Mutex;

use super::Pool;
use crate::base::Base;
use crate::catalog::{Catalog, CatalogStore, check_redundancy};
use crate::checkpoint::Checkpointer;
use crate::checkpoint::label::Label;
use crate::checkpoint::recovery::recover;
use crate::configure::Configurator;
use crate::data::Data;
use crate::error::PoolError;
use crate::index::IndexPages;
use crate::inherit::Inheritance;
use crate::ledger::Ledger;
use crate::members::{MEMBERS_MAX, Member, MemberId, Members, Roster, TierEntry};
use crate::metadata::Metadata;
use crate::mover::Mover;
use crate::options::PoolOptions;
use crate::plugin::{Context, Registry, TIERS_MAX, Tier};
use crate::policies::Policies;
use crate::saver::{Log, Saver};
use crate::settings::Redundancy;
use crate::upkeep::{
    Checker, Counter, Devices, Introductions, Readmitter, Reclaimer, Replicas, Scrubber, Sweep, Tidier,
};
use crate::volumes::Volumes;

const STEPS_AT_MOUNT: usize = 256;

/// The state that a pool goes on from.
struct Start {
    label: Label,
    members: Members,
    /// No checkpoint, abandoned or not, has a higher number.
    last_number: u64,
    /// That of a new pool.
    catalog: Option<Catalog>,
}

impl Start {
    fn into_base(self, id: PoolId, options: &PoolOptions) -> Result<Base> {
        let (Self { label, members, last_number, catalog }, clock) = (self, options.clock.clone());
        let (tier_ids, journal_bytes, meta_index_pages) =
            (label.tier_ids()?, label.journal_bytes, label.meta_index_pages);
        let roster = Arc::new(Roster::new(label.tiers.clone(), members));
        let checkpointer = Arc::new(Checkpointer::new(
            roster.clone(),
            clock.clone(),
            label.clone(),
            last_number,
            options.seed,
        ));
        let (metadata, meta_index_pages) = match &options.repair {
            Some(repair) => repair.open_metadata(&roster, &checkpointer, &label, options)?,
            None => {
                let (clock, lag_max) = (clock.clone(), options.metadata_lag_max);
                let metadata =
                    Metadata::open(roster.clone(), checkpointer.clone(), clock, lag_max, journal_bytes);
                (Arc::new(metadata?), meta_index_pages)
            }
        };
        let pages = Arc::new(IndexPages::new(metadata.clone(), tier_ids, options.index_cache_bytes)?);
        let volumes = Volumes::open(
            roster.clone(),
            checkpointer.clone(),
            metadata.clone(),
            pages,
            (id, meta_index_pages),
        );
        let volumes = Arc::new(volumes?);
        let catalog = Arc::new(match catalog {
            Some(catalog) => CatalogStore::new(checkpointer.clone(), catalog),
            None => CatalogStore::load(checkpointer.clone(), volumes.meta_index())?,
        });
        let inheritance = Arc::new(Inheritance::new(roster.clone(), volumes.clone(), catalog.clone())?);
        let ledger = Ledger::new(
            roster.clone(),
            metadata.clone(),
            volumes.clone(),
            catalog.clone(),
            options.changed_bytes_max,
        );
        let (ledger, sweep_queue, warnings) = (Arc::new(ledger), Arc::default(), Arc::default());
        Ok(Base {
            clock,
            roster,
            checkpointer,
            metadata,
            catalog,
            volumes,
            inheritance,
            ledger,
            sweep_queue,
            warnings,
        })
    }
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
        if !(1..=TIERS_MAX).contains(&tiers.len()) || tiers.iter().any(|tier| tier.1 == 0) {
            return Err(PoolError::Invalid("a pool has 1 to 8 tiers, each with a device"));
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
        check_redundancy(redundancy, &tiers.iter().map(|tier| tier.1).collect::<Vec<_>>())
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
        let entries = (0..sizes.len() as u8).rev().zip(sizes).map(|(id, (name, _))| TierEntry { id, name });
        let label = Label { tiers: entries.collect(), tag: id.0 as u64, ..Label::default() };
        let modules = (0..)
            .map(Tier)
            .zip(tiers)
            .flat_map(|(tier, (_, modules))| modules.into_iter().map(move |module| (tier, module)));
        let members: Vec<_> =
            modules.zip(1..).map(|((tier, module), id)| Member::blank(MemberId(id), tier, module)).collect();
        let last_id = members.len() as u16;
        let members = Members::new(members, label.slowest(), last_id);
        let start = Start { label, members, last_number: 0, catalog: Some(Catalog::new(policy, redundancy)) };
        let pool = Self::assemble(id, start, &options)?;
        pool.replicas.found(&pool.base.checkpointer.exclude()?)?;
        pool.create_volume(VolumeId::FIRST)?;
        pool.base.checkpointer.involve_everyone();
        pool.saver.cut(Log::Emptied)?;
        pool.saver.commit()?;
        pool.policies.start();
        Ok(pool)
    }

    /// Opens a pool at its newest complete checkpoint. The order of the modules does not matter.
    /// A pool of an older format takes on the newest with its next checkpoint.
    pub fn open(modules: Vec<Box<dyn ClosedModule>>, options: PoolOptions) -> Result<Self, PoolError> {
        let id = modules.first().ok_or(PoolError::NoCheckpoint)?.identity().pool;
        let recovered = recover(modules, options.degraded)?;
        let (label, members, sweep) = (recovered.label.clone(), recovered.members, recovered.label.sweep);
        let start = Start { label, members, last_number: recovered.last_number, catalog: None };
        let pool = Self::assemble(id, start, &options)?;
        let Base { roster, checkpointer, volumes, warnings, .. } = &pool.base;
        for name in recovered.strangers {
            warnings.add(format!("{name} is not a member of the pool any more, and is not used"));
        }
        if roster.members().replicas().next().is_none() {
            // Only format 1 comes to this. Going on would make that part unreadable for good.
            checkpointer.stop("part of its metadata is only on a missing device of the slowest tier");
            return Ok(pool);
        }
        for volume in volumes.all().iter().filter(|_| sweep) {
            // Files were queued. In format 1, any pass may have been under way.
            let is_due = !volume.with(|record| record.snapshot) || volume.placements().is_none();
            volumes.amend_sweep(volume, |sweep| sweep.is_wanted |= is_due);
        }
        if options.repair.is_some() {
            // The rest needs sound indexes, and a repair takes its own checkpoints.
            return Ok(pool);
        }
        if recovered.forked {
            checkpointer.commit_absences()?;
            checkpointer.involve_everyone();
        }
        pool.replicas.drop_incomplete()?;
        if recovered.forked {
            pool.saver.cut(Log::Kept)?;
            pool.saver.commit()?;
        } else if recovered.outdated_format {
            checkpointer.involve_everyone();
        }
        pool.catch_up_briefly()?;
        pool.policies.start();
        Ok(pool)
    }

    /// Finishes what a mount leaves to the background in a large pool: judging the devices that have
    /// come back, and counting volumes that have no counts.
    pub fn catch_up(&self) -> Result<()> {
        self.catch_up_within(usize::MAX)
    }

    /// In a small pool this is all that it takes.
    pub(super) fn catch_up_briefly(&self) -> Result<()> {
        self.catch_up_within(STEPS_AT_MOUNT)
    }

    fn catch_up_within(&self, steps: usize) -> Result<()> {
        for step in [&|| self.readmitter.step(), &|| self.counter.step()] as [&dyn Fn() -> Progress; 2] {
            (0..steps).take_while(|_| step() == Progress::Worked).for_each(drop);
        }
        self.base.checkpointer.check_running()
    }

    fn assemble(id: PoolId, start: Start, options: &PoolOptions) -> Result<Self> {
        let base = start.into_base(id, options)?;
        let policies = Arc::new(Policies::new(&base, options));
        let data = Arc::new(Data::new(&base, policies.clone()));
        let mover = Arc::new(Mover::new(&base, policies.clone(), data.clone(), options.move_bytes_per_s));
        let replicas = Arc::new(Replicas::new(&base, mover.clone()));
        let counter = Arc::new(Counter::new(&base));
        let devices = Arc::new(Devices::new(&base, id, replicas.clone()));
        Ok(Self {
            id,
            degraded: options.degraded,
            syncing: Mutex::new(()),
            saver: Saver::new(&base),
            configurator: Configurator::new(&base, policies.clone()),
            readmitter: Readmitter::new(
                &base,
                policies.clone(),
                data.clone(),
                mover.clone(),
                devices.clone(),
            ),
            sweep: Sweep::new(&base, data.clone(), mover.clone(), replicas.clone(), devices.clone()),
            reclaimer: Reclaimer::new(&base, mover.clone(), replicas.clone()),
            tidier: Tidier::new(&base, data.clone()),
            introductions: Introductions::new(&base, policies.clone()),
            scrubber: Scrubber::new(&base, data.clone(), counter.clone()),
            counter,
            checker: Checker::new(&base, data.clone()),
            base,
            policies,
            data,
            mover,
            replicas,
            devices,
        })
    }

    /// Prepares for an unmount: saves what the policies have learned, and has the next checkpoint
    /// bring the slowest tier's metadata up to date.
    pub fn close(&self) -> Result<()> {
        let Base { checkpointer, metadata, .. } = &self.base;
        let guard = checkpointer.enter()?;
        self.policies.save(&guard)?;
        self.scrubber.save(&guard)?;
        metadata.end_lag();
        checkpointer.close(&guard);
        if metadata.pending_pages().backlog > 0 || checkpointer.count() > 0 {
            checkpointer.involve_everyone();
        }
        Ok(())
    }
}
