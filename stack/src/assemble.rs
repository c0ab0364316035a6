//! Formatting and opening.

use std::collections::BTreeMap;
use std::sync::Arc;

use loris_cache::Cache;
use loris_interface::{ClosedModule, Device, DeviceId, Error, Identity, Module, PoolId, Store, Urgency};
use loris_logical::{Pool, PoolError, Redundancy};
use loris_naming::{Naming, NamingError};
use loris_physical::{DEVICE_BYTES_MIN, OpenError, OverlayDevice};
use parking_lot::Mutex;

use crate::{NewDevice, Options, Result, Stack, StackError};

type Devices = BTreeMap<DeviceId, Arc<dyn Device>>;

impl Stack {
    /// Makes a pool of `devices` and opens it. Tiers rank in the order of their first appearance,
    /// fastest first. The sizes, tiers, policy and redundancy are checked before any device is touched.
    pub fn format(
        devices: Vec<NewDevice>,
        policy: &str,
        redundancy: Redundancy,
        options: &Options,
    ) -> Result<Self> {
        if options.read_only {
            return Err(StackError::ReadOnly);
        }
        devices.iter().try_for_each(|new| check_size(&*new.device))?;
        let tiers = group_by_tier(devices)?;
        let counts: Vec<_> = tiers.iter().map(|(name, devices)| (name.clone(), devices.len())).collect();
        Pool::validate(&counts, policy, redundancy, &options.registry)?;

        let pool = PoolId(options.draw("loris pool id", 0));
        let (mut members, mut modules) = (Devices::new(), Vec::new());
        for (name, devices) in tiers {
            let mut tier = Vec::new();
            for NewDevice { device, kind, .. } in devices {
                let id = DeviceId(options.draw("loris device id", members.len() as u128) as u64);
                tier.push(format_module(&device, Identity { pool, device: id, kind }, options)?);
                members.insert(id, device);
            }
            modules.push((name, tier));
        }
        let pool = Arc::new(Pool::format(modules, policy, redundancy, options.pool())?);
        let cache = Arc::new(Cache::open(pool.clone(), options.clock.clone(), options.cache())?);
        let naming = Naming::format(cache.clone(), options.clock.clone(), &options.owner)?;
        // The slowest tier alone must hold a pool from the start, so this checkpoint may not lag.
        pool.close()?;
        naming.sync_all()?;
        Self::finish(pool, cache, members, options)
    }

    /// Opens the pool that `devices` are members of, in any order, and recovers it from a crash.
    ///
    /// A device that is blank, unreadable or now used for something else is left out. If it was a
    /// member, the pool then opens only with [`Options::degraded`].
    pub fn open(devices: Vec<Arc<dyn Device>>, options: &Options) -> Result<Self> {
        let stack = Self::recover(devices, options)?;
        if options.read_only {
            // Repairs and moves would otherwise pile up in the overlays.
            stack.pool.halt("it was opened read-only");
        } else if options.skip_log {
            stack.sync()?;
            stack.pool.give_up_log()?;
        } else if stack.pool.urgency() != Urgency::Clean {
            // So that a pool of an older format is upgraded before it is used.
            stack.sync()?;
        }
        Ok(stack)
    }

    pub(crate) fn recover(devices: Vec<Arc<dyn Device>>, options: &Options) -> Result<Self> {
        let open = || {
            let (pool, members) =
                Probed::new(devices, options)?.open(|closed| Pool::open(closed, options.pool()))?;
            Self::upon(Arc::new(pool), members, options)
        };
        open().map_err(|error| match error {
            StackError::Pool(PoolError::Files(error)) | StackError::Naming(NamingError::Storage(error))
                if is_damage(&error) =>
            {
                StackError::NeedsRepair(error)
            }
            other => other,
        })
    }

    /// Puts the upper layers on an open pool.
    pub(crate) fn upon(pool: Arc<Pool>, members: Devices, options: &Options) -> Result<Self> {
        let cache =
            Cache::open(pool.clone(), options.clock.clone(), options.cache()).map_err(StackError::Log)?;
        Self::finish(pool, Arc::new(cache), members, options)
    }

    fn finish(pool: Arc<Pool>, cache: Arc<Cache>, devices: Devices, options: &Options) -> Result<Self> {
        let naming = Arc::new(Naming::open(cache.clone(), options.clock.clone(), options.naming())?);
        Ok(Self { naming, cache, pool, devices: Mutex::new(devices), options: options.clone() })
    }
}

fn is_damage(error: &Error) -> bool {
    matches!(
        error,
        Error::Damaged { .. }
            | Error::Malformed { .. }
            | Error::Lost { .. }
            | Error::NoFile(_)
            | Error::NoVolume(_)
    )
}

/// Devices of which the superblocks have been read.
pub(crate) struct Probed {
    members: Devices,
    closed: Vec<Box<dyn ClosedModule>>,
    unusable: Vec<OpenError>,
}

impl Probed {
    pub(crate) fn new(devices: Vec<Arc<dyn Device>>, options: &Options) -> Result<Self> {
        let (mut members, mut closed, mut unusable) = (Devices::new(), Vec::new(), Vec::new());
        let physical = options.physical(devices.len());
        for device in devices {
            // Recovery writes. With these beneath it, it can still run on a pool that must not change.
            let device = if options.read_only { Arc::new(OverlayDevice::new(device)) } else { device };
            match loris_physical::probe(device.clone(), &physical) {
                Ok(module) => {
                    members.insert(module.identity().device, device);
                    closed.push(module);
                }
                // Going on without it would make a sound member stale.
                Err(error @ OpenError::NewerFormat { .. }) => return Err(error.into()),
                Err(error) => unusable.push(error),
            }
        }
        if closed.is_empty() {
            return Err(unusable.into_iter().next().map_or(StackError::NoDevices, StackError::Device));
        }
        Ok(Self { members, closed, unusable })
    }

    /// Hands `open` those that are of use.
    pub(crate) fn open<T>(
        self,
        open: impl FnOnce(Vec<Box<dyn ClosedModule>>) -> Result<T, PoolError>,
    ) -> Result<(T, Devices)> {
        let Self { members, closed, unusable } = self;
        let opened = open(closed).map_err(|error| match error {
            PoolError::Missing { devices } if !unusable.is_empty() => {
                StackError::Unusable { causes: unusable.iter().map(cause).collect(), missing: devices }
            }
            other => other.into(),
        })?;
        for error in &unusable {
            tracing::warn!("{}: going on without it", cause(error));
        }
        Ok((opened, members))
    }
}

/// Formats a device and opens it with the caches that `options` ask for.
pub(crate) fn format_module(
    device: &Arc<dyn Device>,
    identity: Identity,
    options: &Options,
) -> Result<Arc<dyn Module>> {
    device.secure(0).map_err(|_| StackError::HostFull { device: device.name().to_owned() })?;
    drop(loris_physical::format(device.clone(), identity, options.clock.clone())?);
    let closed = loris_physical::probe(device.clone(), &options.physical(1))?;
    let empty = closed.checkpoints().first().ok_or(PoolError::NoCheckpoint)?.clone();
    Ok(closed.open(&empty)?)
}

/// Formatting says the same, but only after it has overwritten the devices that came before.
fn check_size(device: &dyn Device) -> Result<(), OpenError> {
    match device.size_bytes() {
        DEVICE_BYTES_MIN.. => Ok(()),
        size_bytes => Err(OpenError::TooSmall {
            device: device.name().to_owned(),
            size_bytes,
            needed_bytes: DEVICE_BYTES_MIN,
        }),
    }
}

fn group_by_tier(devices: Vec<NewDevice>) -> Result<Vec<(String, Vec<NewDevice>)>> {
    let mut tiers: Vec<(String, Vec<NewDevice>)> = Vec::new();
    for new in devices {
        if tiers.iter().flat_map(|tier| &tier.1).any(|other| Arc::ptr_eq(&other.device, &new.device)) {
            return Err(StackError::Repeated { device: new.device.name().to_owned() });
        }
        match tiers.iter_mut().find(|(name, _)| *name == new.tier) {
            Some((_, members)) => members.push(new),
            None => tiers.push((new.tier.clone(), vec![new])),
        }
    }
    Ok(tiers)
}

/// What is wrong with a device, without the advice to format it, which beside a pool is bad advice.
fn cause(error: &OpenError) -> String {
    match error {
        OpenError::NotFormatted { device } => format!("{device} is not formatted"),
        OpenError::Damaged { device } => format!("every superblock of {device} is damaged"),
        other => other.to_string(),
    }
}
