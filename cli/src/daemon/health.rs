//! The report on a pool's condition.

use std::sync::atomic::Ordering;

use anyhow::Result;
use loris_interface::{Clock, FileId, format_size};
use loris_logical::{DeviceState, DeviceStatus};
use loris_stack::{AffectedFile, Stack, Watch};

use super::concerns::{Concern, concerns, level};
use super::state::Daemon;
use crate::control::{Affected, HotFile, Listed, Lost, PoolReport, merged};
use crate::text::counted;

/// The most files that one reply names.
pub(super) const FILES_MAX: usize = 20_000;
const HOTTEST_MAX: usize = 200;

/// The whole report. Unless `lost_files_max` is zero, it goes through the volumes that are not as safe as they should be.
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
    let (mut lost, mut under_protected) = (None, Listed::default());
    let mut damaged_paths: Vec<_> =
        status.damaged_files.iter().map(|&file| daemon.name(stack, file)).collect();
    let (protection, files_max) = (&status.protection, lost_files_max.min(FILES_MAX));
    if files_max > 0 && (protection.lost_bytes > 0 || status.devices.iter().any(is_away)) {
        let found = stack.lost_files(files_max, watch)?;
        // This is exact, where the counts take in all of a stripe, or leave out a volume.
        if found.count > 0 || (found.unreadable == 0 && status.damaged_files.is_empty()) {
            concerns.retain(|concern| concern.kind != "lost_files");
        }
        if found.count > 0 {
            let (files, size) = (counted(found.count, "file"), format_size(found.lost_bytes));
            let message = format!(
                "{size} of {files} cannot be read: bring back what is missing, or restore or delete each"
            );
            concerns.insert(0, Concern::damaged("lost_files", message));
        }
        if found.unreadable > 0 {
            let names = counted(found.unreadable, "name");
            concerns.push(Concern::damaged("unreadable_names", format!("{names} cannot be examined")));
        }
        let paths: Vec<_> =
            found.files.into_iter().map(|lost| daemon.name_at(lost.path, lost.file)).collect();
        damaged_paths = merged(damaged_paths, &paths);
        lost = Some(Lost { files: found.count, bytes: found.lost_bytes, paths });
    }
    if files_max > 0 && protection.under_protected_bytes > 0 {
        let page = affected(daemon, stack, None, files_max, watch)?;
        under_protected = Listed { paths: page.under_protected, is_cut_short: page.last.is_some() };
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
        damaged_paths,
        under_protected,
        lost,
        hottest: hottest.into_iter().filter_map(hot_file).collect(),
        cache,
        status,
    })
}

/// Up to `limit` of the files that have lost data or have too little redundancy, from those `after` one.
pub(super) fn affected(
    daemon: &Daemon,
    stack: &Stack,
    after: Option<FileId>,
    limit: usize,
    watch: Watch<'_>,
) -> Result<Affected> {
    let files = stack.affected_files(after, limit, watch)?;
    let mut page = Affected {
        last: files.last().filter(|_| files.len() == limit).map(|last| last.file),
        ..Affected::default()
    };
    for AffectedFile { file, path, shortfall, .. } in files {
        let name = daemon.name_at(path, file);
        page.lost.extend((shortfall.lost_bytes > 0).then(|| name.clone()));
        page.under_protected.extend((shortfall.under_protected_bytes > 0).then_some(name));
    }
    Ok(page)
}

fn is_away(device: &DeviceStatus) -> bool {
    !matches!(device.state, DeviceState::Online | DeviceState::Draining)
}
