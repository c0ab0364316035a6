//! The pool: a facade that hands each call to the owner of what it touches.

mod files;
mod open;
pub(crate) mod protection;
pub(crate) mod repair;
mod scrub;
mod status;
mod store;

use std::sync::Arc;

use loris_interface::{DeviceId, FileId, FileNumber, Hint, Module, PoolId, Progress, Result, VolumeId};
use parking_lot::Mutex;

use crate::base::Base;
use crate::configure::Configurator;
use crate::data::Data;
use crate::error::PoolError;
use crate::inherit::hint_in;
use crate::ledger::Depth;
use crate::mover::{Moved, Mover, Snapshots};
use crate::plugin::Tier;
use crate::policies::{Policies, Tap};
use crate::report::Location;
use crate::saver::Saver;
use crate::settings::{Rule, Setting};
use crate::upkeep::{
    Checker, Counter, Devices, Introductions, Readmitter, Reclaimer, Replicas, Scrubber, Sweep, Tidier,
};

/// Devices in tiers, as one store of files.
///
/// It implements [`loris_interface::Files`] and [`loris_interface::Store`]. Its administrative calls
/// change memory only: they are durable with the next checkpoint.
pub struct Pool {
    id: PoolId,
    degraded: bool,
    /// Keeps callers of `sync` apart. Taken before the gate.
    syncing: Mutex<()>,
    base: Base,
    saver: Saver,
    policies: Arc<Policies>,
    configurator: Configurator,
    data: Arc<Data>,
    mover: Arc<Mover>,
    replicas: Arc<Replicas>,
    devices: Arc<Devices>,
    readmitter: Readmitter,
    counter: Arc<Counter>,
    sweep: Sweep,
    reclaimer: Reclaimer,
    tidier: Tidier,
    introductions: Introductions,
    scrubber: Scrubber,
    checker: Checker,
}

impl Pool {
    /// The pool's id.
    pub fn id(&self) -> PoolId {
        self.id
    }

    /// The names of the tiers, fastest first.
    pub fn tiers(&self) -> Vec<String> {
        self.base.roster.tier_names()
    }

    /// The tier of that name.
    pub fn tier(&self, name: &str) -> Result<Tier, PoolError> {
        self.base.roster.tier(name)
    }

    /// Up to `limit` files of `volume`, from `start` on, in order.
    pub fn files(&self, volume: VolumeId, start: FileNumber, limit: usize) -> Result<Vec<FileId>> {
        let numbers = self.base.volumes.get(volume)?.index.numbers(start, limit)?;
        Ok(numbers.into_iter().map(|number| FileId::new(volume, number)).collect())
    }

    /// The settings in force for a file, and where its data is. Reads only the index.
    pub fn locate(&self, file: FileId) -> Result<Location> {
        self.data.locate(file)
    }

    /// Changes a setting of a file, or of a directory and all below it, in time that does not
    /// depend on how much that is. Existing data follows in the background.
    pub fn set(&self, file: FileId, setting: Setting) -> Result<(), PoolError> {
        self.configurator.set(file, &setting)
    }

    /// The directory and the name that a file was last given.
    pub fn hint(&self, file: FileId) -> Result<Option<Hint>> {
        self.base.volumes.get(file.volume)?;
        self.base.volumes.reading(file, |open| hint_in(open.index(), file))
    }

    /// The rules, in the order in which they are tried.
    pub fn rules(&self) -> Vec<Rule> {
        self.base.catalog.get().rules.iter().map(|(rule, _)| rule.clone()).collect()
    }

    /// Replaces the rules: at most 64, each with at most 4 KiB of patterns.
    pub fn set_rules(&self, rules: Vec<Rule>) -> Result<(), PoolError> {
        self.configurator.set_rules(rules)
    }

    /// Limits the allocated bytes of a volume's files, or lifts the limit.
    pub fn set_quota(&self, volume: VolumeId, quota_bytes: Option<u64>) -> Result<()> {
        let Base { checkpointer, volumes, ledger, .. } = &self.base;
        let (guard, volume) = (checkpointer.enter()?, volumes.get(volume)?);
        let _room = ledger.reserve(Depth::Rewrite, 0)?;
        volumes.set_quota(&guard, &volume, quota_bytes);
        Ok(())
    }

    /// How much more may be pinned to `tier`.
    pub fn pin_room(&self, tier: Tier) -> u64 {
        self.policies.view().tier(tier).capacity_bytes.saturating_sub(self.base.ledger.pinned_bytes(tier))
    }

    /// Shows every request for file data to `tap` from now on, or with `None` stops that.
    pub fn tap(&self, tap: Option<Tap>) {
        self.policies.traffic().set_tap(tap);
    }

    /// The `count` files with the most requests of late, and about how many those were.
    pub fn hottest(&self, count: usize) -> Vec<(FileId, u64)> {
        self.policies.traffic().hottest(count, self.base.clock.now())
    }

    /// One bounded step of the mover: about a mebibyte of copying, or a tick of the policies.
    pub fn step_mover(&self) -> Progress {
        self.mover.step()
    }

    /// Stops or resumes the moves that policies propose. Moves by hand and rebuilds go on.
    pub fn pause_moves(&self, paused: bool) {
        self.mover.pause(paused);
    }

    /// Moves about a mebibyte of `file`, from `offset` on, to `tier`; with `None`, to where its pin
    /// and redundancy want it. After `NoSpace`, a checkpoint and some background steps may help.
    pub fn move_step(&self, file: FileId, offset: u64, tier: Option<Tier>) -> Result<Moved, PoolError> {
        self.mover.move_by_hand(file, offset, tier, Snapshots::TakenAlong)
    }

    /// [`Self::move_step`] for one of many files. Snapshots that share them may be left for the
    /// sweep, which has them follow all at once, and keep the old copies until then.
    pub fn move_step_in_bulk(
        &self,
        file: FileId,
        offset: u64,
        tier: Option<Tier>,
    ) -> Result<Moved, PoolError> {
        self.mover.move_by_hand(file, offset, tier, Snapshots::MayFollowLater)
    }

    /// Adds a freshly formatted module to a tier. With `rebalance`, the sweep evens out the tier.
    pub fn add_device(&self, tier: &str, module: Arc<dyn Module>, rebalance: bool) -> Result<(), PoolError> {
        self.devices.add(tier, module, rebalance)
    }

    /// Starts to empty a device, which leaves the pool when that is done. If it no longer works,
    /// whatever only it held is given up.
    pub fn remove_device(&self, device: DeviceId) -> Result<(), PoolError> {
        self.devices.remove(device)
    }

    /// Adds a freshly formatted module to the tier of `old`, and removes that, working or not.
    pub fn replace_device(&self, old: DeviceId, module: Arc<dyn Module>) -> Result<(), PoolError> {
        self.devices.replace(old, module)
    }

    /// The devices whose leaving has been committed since the last call. The pool holds them no more.
    pub fn take_departed(&self) -> Vec<DeviceId> {
        self.base.checkpointer.take_departed()
    }

    /// One bounded step of everything but the mover: repairs, freeing, placing the metadata, the
    /// sweep, and telling policies what the fast tiers hold.
    pub fn step_upkeep(&self) -> Progress {
        if self.base.checkpointer.halted().is_some() {
            return Progress::Idle;
        }
        self.base.checkpointer.notice_failures();
        let steps = [
            self.data.repair_suspect(),
            self.reclaimer.step(),
            self.replicas.step(),
            self.readmitter.step(),
            self.counter.step(),
            self.sweep.step(),
            self.tidier.step(),
            self.introductions.step(),
            // A rebuild is more urgent, and the two would have the disks seek between them.
            self.scrubber.tend(!self.sweep.is_awake()),
        ];
        if steps.contains(&Progress::Worked) { Progress::Worked } else { Progress::Idle }
    }
}
