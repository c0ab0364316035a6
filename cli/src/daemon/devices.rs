//! Adding, removing and replacing devices.

use std::sync::Arc;

use anyhow::{Context, Result};
use loris_interface::{Device, DeviceId, DeviceKind, Identity, PoolId, format_size};
use loris_logical::DeviceState;
use loris_stack::NewDevice;

use super::job::Job;
use crate::control::DeviceChange;
use crate::devices::{Candidate, DeviceSpec, NewImages};
use crate::text::{counted, shown};

const LOST_FILES_NAMED_MAX: usize = 10;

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

    pub(super) fn remove_device(&self, member: &str, force: bool) -> Result<DeviceChange> {
        let id = self.stack.device_id(member)?;
        let is_dead = self.is_dead(id);
        if is_dead
            && !force
            && let Some(loss) = self.loss()?
        {
            anyhow::bail!("{loss}: bring the device back, or to give that up for good, add --force");
        }
        let lost_bytes = self.lost_bytes();
        self.stack.remove_device(id, &mut self.watch())?;
        let has_lost = (is_dead && force) || self.lost_bytes() > lost_bytes;
        let warnings = has_lost.then(|| self.obituary()).flatten().into_iter().collect();
        Ok(DeviceChange { device: id.to_string(), warnings })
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
        let (is_dead, lost_bytes) = (self.is_dead(old), self.lost_bytes());
        let mut change = self.join(spec, kind, force, |device| {
            Ok(self.stack.replace_device(old, device, &mut self.watch())?)
        })?;
        change
            .warnings
            .extend((is_dead || self.lost_bytes() > lost_bytes).then(|| self.obituary()).flatten());
        Ok(change)
    }

    fn lost_bytes(&self) -> u64 {
        self.stack.pool().status().protection.lost_bytes
    }

    fn is_dead(&self, id: DeviceId) -> bool {
        self.stack.pool().status().devices.iter().any(|device| {
            device.id == id.to_string() && matches!(device.state, DeviceState::Failed | DeviceState::Missing)
        })
    }

    /// What the working devices do not have, if anything. This passes over all files.
    fn loss(&self) -> Result<Option<String>> {
        let lost = self.stack.lost_files(LOST_FILES_NAMED_MAX, &mut self.watch())?;
        let mut parts = Vec::new();
        if lost.count > 0 {
            let (size, files) = (format_size(lost.lost_bytes), counted(lost.count, "file"));
            let more = (lost.count > lost.files.len() as u64).then(|| "...".to_owned());
            let names = lost.files.into_iter().map(|lost| shown(self.daemon.name_at(lost.path, lost.file)));
            let names = names.chain(more).collect::<Vec<_>>().join(", ");
            parts.push(format!("{size} of {files} is on no working device ({names})"));
        }
        if lost.unreadable > 0 {
            parts.push(format!("{} cannot be examined", counted(lost.unreadable, "name")));
        }
        Ok((!parts.is_empty()).then(|| parts.join(", and ")))
    }

    /// What to tell the user and the log once a device has left with data that it could not give.
    fn obituary(&self) -> Option<String> {
        let text = match self.loss() {
            Ok(loss) => format!("data was lost: {}", loss?),
            Err(error) => format!("data may have been lost, and could not be counted: {error:#}"),
        };
        tracing::warn!("{text}");
        Some(text)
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
