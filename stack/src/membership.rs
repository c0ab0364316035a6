//! Adding, removing and replacing devices while the pool is in use.
//!
//! Each change is committed before any data moves, so that it resumes after a crash or a
//! cancellation. The rest is the pool's sweep, which the caller here only helps along.

use std::sync::Arc;
use std::time::Duration;

use loris_interface::{BLOCK_BYTES, Device, DeviceId, DeviceKind, Identity, Module, Progress, format_size};
use loris_logical::{DeviceState, DeviceStatus, PoolError, Status};

use crate::assemble::format_module;
use crate::{Advance, Background, NewDevice, Result, Stack, StackError, Watch};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long a sweep may stand still before the caller is told.
const STALL_TIME_MAX: Duration = Duration::from_secs(60);

impl Stack {
    /// What a device starts with once a pool has erased and released it. Its old blocks remain,
    /// and this tells them from data that someone wants.
    pub const BLANK_MARK: &[u8] = b"Erased and released by Loris.\n";

    /// The member that has this name, or this id as the status shows it.
    pub fn device_id(&self, name_or_id: &str) -> Result<DeviceId> {
        let devices = self.pool.status().devices;
        let matches: Vec<_> =
            devices.iter().filter(|device| device.id == name_or_id || device.name == name_or_id).collect();
        let name = name_or_id.to_owned();
        match matches[..] {
            [device] => Ok(DeviceId(u64::from_str_radix(&device.id, 16).map_err(|_| PoolError::NoDevice)?)),
            [] => Err(StackError::NoDevice {
                name,
                known: devices.into_iter().map(|device| device.name).collect(),
            }),
            _ => Err(StackError::AmbiguousDevice {
                name,
                ids: matches.iter().map(|device| device.id.clone()).collect(),
            }),
        }
    }

    /// Formats a device and adds it to one of the tiers. With `rebalance` it takes its share of
    /// the data that the tier has already.
    pub fn add_device(&self, new: NewDevice, rebalance: bool, watch: Watch<'_>) -> Result<DeviceId> {
        self.pool.tier(&new.tier)?;
        let id =
            self.enrol(new.device, new.kind, |module| self.pool.add_device(&new.tier, module, rebalance))?;
        self.wait_for_sweep(watch)?;
        Ok(id)
    }

    /// Empties a device, takes it out of the pool and erases its superblocks. Of a failed or missing
    /// one, whatever only it held is given up (see [`Self::lost_files`]), and nothing is erased.
    pub fn remove_device(&self, device: DeviceId, watch: Watch<'_>) -> Result<()> {
        // Cached data counts when the pool judges whether the rest has room.
        self.sync()?;
        self.durably(|| {
            self.spare_if_dead(device);
            Ok(self.pool.remove_device(device)?)
        })?;
        self.wait_for_departure(device, watch)
    }

    /// Formats `new` and puts it in the place of `old`, which may be working, dead or missing.
    pub fn replace_device(&self, old: DeviceId, new: Arc<dyn Device>, watch: Watch<'_>) -> Result<DeviceId> {
        let kind = self.member(old).ok_or(PoolError::NoDevice)?.kind;
        let id = self.enrol(new, kind, |module| {
            self.spare_if_dead(old);
            self.pool.replace_device(old, module)
        })?;
        self.wait_for_departure(old, watch)?;
        Ok(id)
    }

    /// Returns once the pool has converted, drained and rebuilt all that it has to by now, and that is durable.
    pub fn wait_for_sweep(&self, watch: Watch<'_>) -> Result<()> {
        self.durably(|| {
            let (mut last, mut stalled, mark) = (None, Duration::ZERO, self.pool.sweep_mark());
            while let Some(sweep) = self.pool.sweep_status_since(mark) {
                Advance { files: 0, done: sweep.done, total: Some(sweep.total) }.tell(watch)?;
                let advanced = last.replace(sweep.done) != Some(sweep.done);
                let worked = self.step(Background::Upkeep) == Progress::Worked;
                self.checkpoint_if_pressed()?;
                if advanced || worked {
                    stalled = Duration::ZERO;
                } else if stalled >= STALL_TIME_MAX {
                    return Err(StackError::Stalled { warnings: self.pool.status().warnings });
                } else if self.seek_room()? == Progress::Idle {
                    // Another thread has the sweep, or it waits for its share of the bandwidth.
                    self.options.clock.sleep(POLL_INTERVAL);
                    stalled += POLL_INTERVAL;
                }
            }
            Ok(())
        })?;
        self.release_departed();
        Ok(())
    }

    fn wait_for_departure(&self, device: DeviceId, watch: Watch<'_>) -> Result<()> {
        self.wait_for_sweep(watch)?;
        // The change of devices has cleared all earlier warnings.
        let Status { mut warnings, protection, .. } = self.pool.status();
        if protection.under_protected_bytes > 0 {
            warnings.push(format!(
                "{} has less redundancy than is set for it",
                format_size(protection.under_protected_bytes)
            ));
        }
        match self.member(device) {
            Some(_) => Err(StackError::Stalled { warnings }),
            None if warnings.is_empty() => Ok(()),
            None => Err(StackError::LeftWithWarnings { warnings }),
        }
    }

    /// A device that leaves without being emptied may have the last copy of something. Out of the
    /// table it is never wiped; the pool keeps it open for as long as it is a member.
    fn spare_if_dead(&self, device: DeviceId) {
        let state = self.member(device).map(|member| member.state);
        if matches!(state, Some(DeviceState::Failed | DeviceState::Missing)) {
            self.devices.lock().remove(&device);
        }
    }

    fn member(&self, device: DeviceId) -> Option<DeviceStatus> {
        self.pool.status().devices.into_iter().find(|member| member.id == device.to_string())
    }

    /// Formats a device and offers it to the pool through `join`.
    fn enrol(
        &self,
        device: Arc<dyn Device>,
        kind: DeviceKind,
        join: impl FnOnce(Arc<dyn Module>) -> Result<(), PoolError>,
    ) -> Result<DeviceId> {
        self.durably(|| {
            self.sync()?;
            let id = self.adopt(&device)?;
            let identity = Identity { pool: self.pool.id(), device: id, kind };
            let joined = format_module(&device, identity, &self.options).and_then(|module| {
                // Left formatted, a refused device would look like a member of the pool.
                Ok(join(module).inspect_err(|_| wipe(&*device))?)
            });
            joined.map(|()| id).inspect_err(|_| drop(self.devices.lock().remove(&id)))
        })
    }

    /// Enters a device in the table under a new id.
    fn adopt(&self, device: &Arc<dyn Device>) -> Result<DeviceId> {
        // The time keeps the id apart from those of past members, should a seed be used twice.
        let now = self.options.clock.wall();
        let mut index = (now.seconds as u128) << 64 | u128::from(now.nanoseconds) << 32;
        loop {
            let id = DeviceId(self.options.draw("loris added device id", index) as u64);
            let is_member = self.member(id).is_some();
            let mut devices = self.devices.lock();
            if devices.values().any(|member| Arc::ptr_eq(member, device)) {
                return Err(StackError::Repeated { device: device.name().to_owned() });
            }
            if !is_member && !devices.contains_key(&id) {
                devices.insert(id, device.clone());
                return Ok(id);
            }
            index += 1;
        }
    }

    /// Wipes and closes the devices whose departure has been committed.
    pub(crate) fn release_departed(&self) {
        for id in self.pool.take_departed() {
            let device = self.devices.lock().remove(&id);
            if let Some(device) = device {
                wipe(&*device);
            }
        }
    }
}

fn wipe(device: &dyn Device) {
    if let Err(error) = loris_physical::wipe(device) {
        tracing::warn!(%error, "cannot erase the superblocks of a device that is not in the pool");
        return;
    }
    let mut block = Stack::BLANK_MARK.to_vec();
    block.resize(BLOCK_BYTES as usize, 0);
    if let Err(error) = device.write_and_flush(0, &block) {
        tracing::debug!(%error, "cannot mark a device as blank");
    }
}
