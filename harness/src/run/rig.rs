//! Puts a pool together for one run.

use std::sync::Arc;

use loris_interface::{Clock, Device, DeviceKind};
use loris_logical::plugin::{Registry, Tier};
use loris_logical::{Redundancy, Setting};
use loris_naming::{Atime, Caller, Inode};
use loris_stack::{NewDevice, Options, Stack};

use super::{Follower, PoolTarget, SsdFit, VirtualTime, pattern, pieces};
use crate::model::{ModelledDevice, World};
use crate::workload::Plan;
use crate::{Error, Hardware, Result, scale};

pub(super) const SSD: &str = "ssd";
pub(super) const HDD: &str = "hdd";
/// A pool has two tiers at least. This one makes up the number, costs no time and gets no data.
const VOID: &str = "void";
const VOID_BYTES: u64 = 1 << 40;

/// A modelled HDD is this many times the data, so that seeks are as long at any scale.
const HDD_BYTES_PER_DATA_BYTE: u64 = 4;
/// What a device needs beside room for the data: the format's own, and a generous 4 KiB a file.
const FIXED_BYTES: u64 = 64 << 20;
const BYTES_PER_FILE: u64 = 4096;

/// Which kinds of device a pool has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tiers {
    Both(SsdFit),
    /// Data, metadata and log all on the HDDs.
    HddOnly,
    SsdOnly,
}

/// All that a pool is made from, but for its devices.
pub(crate) struct Rig<'a> {
    pub(crate) registry: Registry,
    /// A policy specification, or `type-aware`. Not used in a pool with one kind of device.
    pub(crate) policy: &'a str,
    pub(crate) tiers: Tiers,
    pub(crate) redundancy: Redundancy,
    pub(crate) plan: &'a Plan,
    pub(crate) cache_bytes: u64,
    pub(crate) seed: u64,
    pub(crate) follower: Option<Follower>,
}

impl Rig<'_> {
    /// Gives each file set the policy that suits it.
    pub(crate) const TYPE_AWARE: &'static str = "type-aware";

    /// The size of a device that holds all of the workload with room to spare.
    pub(crate) fn ample_bytes(&self) -> u64 {
        let data_bytes =
            self.plan.working_set_bytes + self.plan.idle_bytes + self.plan.files * BYTES_PER_FILE;
        (FIXED_BYTES + HDD_BYTES_PER_DATA_BYTE * data_bytes).next_multiple_of(1 << 20)
    }

    /// The pool on modelled drives, with HDDs of `hdd_bytes` each.
    pub(crate) fn in_virtual_time(&self, hardware: &Hardware, hdd_bytes: u64) -> Result<VirtualTime> {
        let mut world = World::default();
        let ssd_bytes = if let Tiers::Both(fit) = self.tiers { fit.device_bytes } else { self.ample_bytes() };
        let ssd = Arc::new(world.device(SSD, &hardware.ssd, ssd_bytes, self.seed));
        let hdds = (0..hardware.hdds).map(|number| -> Arc<dyn Device> {
            Arc::new(world.device(&format!("{HDD}{number}"), &hardware.hdd, hdd_bytes, self.seed))
        });
        let (hdds, clock) = (hdds.collect(), world.clock());
        VirtualTime::new(world, || self.format(ssd, hdds, clock))
    }

    /// Formats the devices that [`Self::tiers`] calls for, and makes the workload's directories.
    pub(crate) fn format(
        &self,
        ssd: Arc<dyn Device>,
        hdds: Vec<Arc<dyn Device>>,
        clock: Arc<dyn Clock>,
    ) -> Result<PoolTarget> {
        let ssd = vec![NewDevice::new(ssd, SSD, DeviceKind::Ssd)];
        let hdds = hdds.into_iter().map(|hdd| NewDevice::new(hdd, HDD, DeviceKind::Hdd)).collect();
        let void = || {
            vec![NewDevice::new(Arc::new(ModelledDevice::instant(VOID, VOID_BYTES)), VOID, DeviceKind::Hdd)]
        };
        // `ssd-only` keeps everything on the first tier, whatever that is made of.
        let (mut devices, slow, policy) = match self.tiers {
            Tiers::Both(_) if self.policy == Self::TYPE_AWARE => (ssd, hdds, "hot-dst"),
            Tiers::Both(_) => (ssd, hdds, self.policy),
            Tiers::HddOnly => (hdds, void(), "ssd-only"),
            Tiers::SsdOnly => (ssd, void(), "ssd-only"),
        };
        devices.extend(slow);

        let mut options = Options::new(clock, self.registry.clone());
        options.seed = self.seed;
        options.cache_bytes = self.cache_bytes;
        // A small page cache stands for a small machine, whose caches of metadata are as much smaller.
        let shrunk = |bytes: u64| {
            (bytes as f64 * (self.cache_bytes as f64 / scale::cache_bytes(1.0) as f64).min(1.0)) as u64
        };
        options.index_cache_bytes = shrunk(options.index_cache_bytes);
        options.node_cache_bytes = shrunk(options.node_cache_bytes);
        options.bypass_cache = self.plan.bypass_cache;
        options.atime = Atime::Never;
        options.owner = Caller::ROOT;
        let stack = Stack::format(devices, policy, self.redundancy, &options).map_err(Error::other)?;
        if let Tiers::Both(SsdFit { ballast_bytes: bytes @ 1.., .. }) = self.tiers {
            load_ballast(&stack, bytes).map_err(Error::Other)?;
        }
        let target = PoolTarget::new(stack, &self.plan.sets, self.follower.clone()).map_err(Error::other)?;
        if self.policy == Self::TYPE_AWARE {
            for (top, set) in target.tops().zip(&self.plan.sets) {
                target
                    .stack()
                    .set(top, Setting::Policy(set.type_aware_policy.clone()))
                    .map_err(Error::other)?;
            }
        }
        Ok(target)
    }
}

fn load_ballast(stack: &Stack, bytes: u64) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let ballast = stack.naming().create(Inode::ROOT, b"ballast", 0o400, &Caller::ROOT)?.inode;
    stack.set(ballast, Setting::Pin(Tier::FASTEST))?;
    pieces(0, bytes)
        .try_for_each(|(offset, length)| stack.naming().write(ballast, offset, pattern(length)))?;
    Ok(stack.naming().sync_all()?)
}
