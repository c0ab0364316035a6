//! What the daemon does for each request.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, anyhow, bail, ensure};
use loris_interface::{FileType, Files};
use loris_logical::{Rule, ScrubOptions, Setting};
use loris_naming::{Inode, Naming};
use loris_stack::{MoveReport, StackError};
use serde_json::{Value, to_value};

use super::health;
use super::job::Job;
use crate::control::{Moved, Request, VolumeReport, Whereabouts};

impl From<MoveReport> for Moved {
    fn from(report: MoveReport) -> Self {
        Self { files: report.files, copied_bytes: report.copied_bytes, pinned_files: report.pinned_files }
    }
}

impl Job<'_> {
    pub(super) fn answer(&self, request: Request, output: Option<OwnedFd>) -> Result<Value> {
        self.dispatch(request, output).map_err(|error| match error.downcast_ref() {
            Some(StackError::Cancelled) if self.daemon.is_stopping() => {
                anyhow!("stopped part of the way, because the pool is being unmounted")
            }
            _ => error,
        })
    }

    fn dispatch(&self, request: Request, output: Option<OwnedFd>) -> Result<Value> {
        let (stack, watch) = (self.stack, &mut self.watch());
        Ok(match request {
            Request::Status { lost_files_max, hottest_max } => {
                to_value(health::report(self.daemon, stack, lost_files_max, hottest_max, watch)?)
            }
            Request::Affected { after } => {
                to_value(health::affected(self.daemon, stack, after, health::FILES_MAX, watch)?)
            }
            Request::Locate { recursive } => to_value(self.locate(self.inode()?, recursive)?),
            Request::Move { tier } => to_value(Moved::from(stack.move_to(self.inode()?, &tier, watch)?)),
            Request::Pin { tier } => to_value(Moved::from(stack.pin(self.inode()?, &tier, watch)?)),
            Request::Unpin => to_value(stack.unpin(self.inode()?, watch)?),
            Request::SetPolicy { spec } => to_value(stack.set(self.inode()?, Setting::Policy(spec))?),
            Request::SetRedundancy { redundancy, wait } => {
                let inode = self.inode()?;
                stack.set_redundancy(inode, redundancy, watch)?;
                to_value(if wait { stack.conform(inode, watch)?.into() } else { Moved::default() })
            }
            Request::Rules => to_value(stack.pool().rules()),
            Request::AddRule { rule } => to_value(self.edit_rules(|rules| {
                rules.push(rule);
                Ok(())
            })?),
            Request::RemoveRule { number } => to_value(self.edit_rules(|rules| {
                ensure!(
                    (1..=rules.len()).contains(&number),
                    "there is no rule {number}: see `loris policy rule list`"
                );
                rules.remove(number - 1);
                Ok(())
            })?),
            Request::Volumes => to_value(self.volumes()?),
            Request::CreateVolume { name, mode, quota_bytes } => {
                let parent = self.inode()?;
                to_value(self.change_entry(parent, &name, |name| {
                    let top = stack.naming().create_volume(parent, name, mode, &self.caller()?)?;
                    Ok(stack.pool().set_quota(top.inode.volume(), quota_bytes)?)
                })?)
            }
            Request::CloneVolume { source, name, snapshot } => {
                let parent = self.inode()?;
                to_value(self.change_entry(parent, &name, |name| {
                    let copy = if snapshot { Naming::snapshot } else { Naming::clone_volume };
                    copy(stack.naming(), Inode(source), parent, name)?;
                    Ok(())
                })?)
            }
            Request::DeleteVolume { name } => {
                let parent = self.inode()?;
                to_value(
                    self.change_entry(parent, &name, |name| {
                        Ok(stack.naming().delete_volume(parent, name)?)
                    })?,
                )
            }
            Request::SetQuota { quota_bytes } => {
                let top = self.inode()?;
                ensure!(
                    top == Inode::top(top.volume()),
                    "that is not the top of a volume: see `loris volume list`"
                );
                to_value(stack.set_quota(top.volume(), quota_bytes)?)
            }
            Request::AddDevice { device, tier, rebalance, force } => {
                to_value(self.add_device(&device, &tier, rebalance, force)?)
            }
            Request::RemoveDevice { member, force } => to_value(self.remove_device(&member, force)?),
            Request::ReplaceDevice { member, device, force } => {
                to_value(self.replace_device(&member, &device, force)?)
            }
            Request::Scrub { bytes_per_s, restart, resume_at_mount } => {
                to_value(self.scrub(ScrubOptions::new(bytes_per_s, restart), resume_at_mount)?)
            }
            Request::Record => to_value(self.record(output)?),
            Request::Unmounting | Request::ForceUnmount | Request::Unmounted => {
                bail!("an unmount is not a job")
            }
        }?)
    }

    fn locate(&self, inode: Inode, recursive: bool) -> Result<Whereabouts> {
        let (files, mut location) =
            if recursive || self.stack.cache().stat(inode.file())?.file_type == FileType::Data {
                let tree = self.stack.locate(inode, &mut self.watch())?;
                (tree.files, tree.location)
            } else {
                let mut location = self.stack.pool().locate(inode.file())?;
                location.bytes.values_mut().for_each(|bytes| *bytes = 0);
                location.ranges.clear();
                (0, location)
            };
        location.heat = location.heat.filter(|heat| heat.is_finite());
        Ok(Whereabouts { files, tiers: self.stack.pool().tiers(), location })
    }

    fn edit_rules(&self, edit: impl FnOnce(&mut Vec<Rule>) -> Result<()>) -> Result<Vec<Rule>> {
        let _editing = self.daemon.rules.lock();
        let mut rules = self.stack.pool().rules();
        edit(&mut rules)?;
        self.stack.set_rules(rules.clone())?;
        Ok(rules)
    }

    fn volumes(&self) -> Result<Vec<VolumeReport>> {
        let report = |status: loris_logical::VolumeStatus| {
            let top = Inode::top(status.id).file();
            let policy = self.stack.pool().locate(top).map(|location| location.policy).unwrap_or_default();
            VolumeReport { path: self.daemon.name(self.stack, top), policy, status }
        };
        Ok(self.stack.pool().volumes()?.into_iter().map(report).collect())
    }

    /// Changes a directory behind the kernel's back, durably, and has the kernel forget what it knew.
    fn change_entry(
        &self,
        parent: Inode,
        name: &OsStr,
        change: impl FnOnce(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let changed = change(name.as_bytes());
        if let Err(error) = self.daemon.notifier.entry_changed(parent, name.as_bytes()) {
            tracing::debug!("the kernel had nothing to forget: {error}");
        }
        changed?;
        Ok(self.stack.sync()?)
    }
}
