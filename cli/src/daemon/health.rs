//! Judging a pool's condition.

use std::sync::atomic::Ordering;

use anyhow::Result;
use loris_interface::{Clock, format_size};
use loris_logical::{DeviceState, DeviceStatus, Status};
use loris_stack::{Stack, Watch};

use super::state::Daemon;
use crate::control::{Health, HotFile, Lost, PoolReport};
use crate::text::counted;

const LOST_FILES_MAX: usize = 500_000;
const HOTTEST_MAX: usize = 200;

/// The whole report. If a device is away and `lost_files_max` is not zero, this passes over all files.
pub(super) fn report(
    daemon: &Daemon,
    stack: &Stack,
    lost_files_max: usize,
    hottest_max: usize,
    watch: Watch<'_>,
) -> Result<PoolReport> {
    // First, so that data on its way from the cache to a tier is counted in at least one.
    let cache = stack.cache().stats();
    let mut status = stack.pool().status();
    // JSON has no words for the others.
    status.policies.iter_mut().for_each(|policy| policy.gauges.retain(|_, value| value.is_finite()));
    let mut concerns = concerns(&status, daemon.options.read_only());
    let mut lost = None;
    if lost_files_max > 0 && status.devices.iter().any(is_away) {
        let found = stack.lost_files(lost_files_max.min(LOST_FILES_MAX), watch)?;
        if found.count > 0 {
            let (files, size) = (counted(found.count, "file"), format_size(found.lost_bytes));
            concerns.push((Health::Damaged, format!("{size} of {files} is on no working device")));
        }
        if found.unreadable > 0 {
            concerns
                .push((Health::Damaged, format!("{} cannot be examined", counted(found.unreadable, "name"))));
        }
        let paths = found.files.into_iter().map(|lost| daemon.name_at(lost.path, lost.file)).collect();
        lost = Some(Lost { files: found.count, bytes: found.lost_bytes, paths });
    }
    let hot_file = |(file, requests)| {
        let bytes = stack.pool().locate(file).ok()?.bytes;
        let tiers = status.tiers.iter().map(|tier| tier.name.clone());
        let tiers = tiers.filter(|tier| bytes.get(tier).is_some_and(|&bytes| bytes > 0)).collect();
        Some(HotFile { path: daemon.name(stack, file), requests, tiers })
    };
    let hottest =
        if hottest_max > 0 { stack.pool().hottest(hottest_max.min(HOTTEST_MAX)) } else { Vec::new() };
    let reads: u64 = status.tiers.iter().map(|tier| tier.reads).sum();
    Ok(PoolReport {
        health: concerns.iter().map(|(health, _)| *health).max().unwrap_or(Health::Healthy),
        concerns: concerns.into_iter().map(|(_, concern)| concern).collect(),
        mount_point: crate::text::unicode(&daemon.point),
        uptime_s: daemon.clock.now().as_secs_f64(),
        hit_ratio: status.tiers.first().filter(|_| reads > 0).map(|tier| tier.reads as f64 / reads as f64),
        quiet_hours: daemon.quiet.load(Ordering::Relaxed),
        metrics: daemon.metrics.map(|address| address.to_string()),
        damaged_paths: status.damaged_files.iter().map(|&file| daemon.name(stack, file)).collect(),
        lost,
        hottest: hottest.into_iter().filter_map(hot_file).collect(),
        cache,
        status,
    })
}

fn is_away(device: &DeviceStatus) -> bool {
    !matches!(device.state, DeviceState::Online | DeviceState::Draining)
}

/// What is wrong, each with its gravity. Being read-only is not, if that was asked for.
pub(super) fn concerns(status: &Status, mounted_read_only: bool) -> Vec<(Health, String)> {
    let mut concerns = Vec::new();
    if let Some(reason) = status.read_only.as_ref().filter(|_| !mounted_read_only) {
        concerns.push((Health::Damaged, format!("the pool has turned read-only: {reason}")));
    }
    if !status.damaged_files.is_empty() {
        let files = counted(status.damaged_files.len() as u64, "file");
        concerns.push((Health::Damaged, format!("{files} cannot be read in full: restore or delete each")));
    }
    let mut attend = |concern| concerns.push((Health::Degraded, concern));
    for DeviceStatus { name, state, health, .. } in &status.devices {
        match state {
            DeviceState::Missing => {
                attend(format!("{name} is missing: bring it back, or run `loris device replace`"))
            }
            DeviceState::Failed => attend(format!("{name} has failed: run `loris device replace`")),
            DeviceState::Stale => attend(format!("{name} was away, and is being brought up to date")),
            _ => {}
        }
        if health.read_errors + health.checksum_errors > 0 {
            let (reads, blocks) =
                (counted(health.read_errors, "read"), counted(health.checksum_errors, "bad block"));
            attend(format!(
                "{name} has failed {reads} and returned {blocks} since the mount: run `loris scrub`"
            ));
        }
    }
    for policy in &status.policies {
        if let Some(reason) = &policy.set_aside {
            attend(format!("a safe policy stands in for {}: {reason}", policy.spec));
        }
    }
    status.warnings.iter().cloned().for_each(attend);
    concerns
}
