//! Adding, removing and replacing devices.

use std::sync::Arc;

use anyhow::{Context, Result};
use loris_interface::{Device, DeviceId, DeviceKind, Identity, PoolId};
use loris_stack::NewDevice;

use super::job::Job;
use crate::control::DeviceChange;
use crate::devices::{Candidate, DeviceSpec, NewImages};

impl Job<'_> {
    pub(super) fn add_device(
        &self,
        spec: &DeviceSpec,
        tier: &str,
        rebalance: bool,
        force: bool,
    ) -> Result<DeviceChange> {
        self.stack.pool().tier(tier)?;
        let devices = self.stack.pool().status().devices;
        let kind =
            devices.iter().find(|device| device.tier == tier).map_or(DeviceKind::Hdd, |device| device.kind);
        self.join(spec, kind, force, |device| {
            Ok(self.stack.add_device(NewDevice::new(device, tier, kind), rebalance, &mut self.watch())?)
        })
    }

    pub(super) fn remove_device(&self, member: &str) -> Result<DeviceChange> {
        let id = self.stack.device_id(member)?;
        self.stack.remove_device(id, &mut self.watch())?;
        Ok(DeviceChange { device: id.to_string(), warnings: Vec::new() })
    }

    pub(super) fn replace_device(
        &self,
        member: &str,
        spec: &DeviceSpec,
        force: bool,
    ) -> Result<DeviceChange> {
        let old = self.stack.device_id(member)?;
        let devices = self.stack.pool().status().devices;
        let kind =
            devices.iter().find(|device| device.id == old.to_string()).context("it has left the pool")?.kind;
        self.join(spec, kind, force, |device| {
            Ok(self.stack.replace_device(old, device, &mut self.watch())?)
        })
    }

    /// Checks and erases a device, and hands it to `enlist`.
    fn join(
        &self,
        spec: &DeviceSpec,
        kind: DeviceKind,
        force: bool,
        enlist: impl FnOnce(Arc<dyn Device>) -> Result<DeviceId>,
    ) -> Result<DeviceChange> {
        if let Some(reason) = self.stack.pool().status().read_only {
            anyhow::bail!("the pool is read-only: {reason}");
        }
        let candidate = Candidate::vet(spec, force)?;
        let rehearsal = Identity { pool: PoolId(1), device: DeviceId(1), kind };
        loris_physical::format(candidate.stand_in(), rehearsal, self.daemon.clock.clone())?;
        let warnings = candidate.warning(kind).into_iter().collect();
        let mut made = NewImages::default();
        let device = candidate.erase(&mut made)?;
        let name = device.name().to_owned();
        let enlisted = enlist(device);
        // A job that was cancelled or failed half-way has still made it a member.
        if enlisted.is_ok() || self.stack.pool().status().devices.iter().any(|device| device.name == name) {
            made.keep();
        }
        Ok(DeviceChange { device: enlisted?.to_string(), warnings })
    }
}
