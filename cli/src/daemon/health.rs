//! The report on a pool's condition.

use std::sync::atomic::Ordering;

use anyhow::Result;
use loris_interface::{Clock, format_size};
use loris_logical::{DeviceState, DeviceStatus};
use loris_stack::{Stack, Watch};

use super::concerns::{Concern, concerns, level};
use super::state::Daemon;
use crate::control::{HotFile, Lost, PoolReport};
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
            concerns
                .push(Concern::damaged("lost_files", format!("{size} of {files} is on no working device")));
        }
        if found.unreadable > 0 {
            let names = counted(found.unreadable, "name");
            concerns.push(Concern::damaged("unreadable_names", format!("{names} cannot be examined")));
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
        health: level(&concerns),
        concerns: concerns.into_iter().map(|concern| concern.message).collect(),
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
