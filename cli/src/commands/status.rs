//! `loris status`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use loris_interface::format_size;
use loris_logical::{DeviceErrors, Status};

use crate::control::{Affected, Client, Health, Listed, PoolReport, Request, merged};
use crate::progress::{Bar, Unit};
use crate::text::{self, Output, Table, percent};

/// What monitoring systems read as "unknown".
pub(crate) const EXIT_UNKNOWN: u8 = 3;
const FILES_LISTED_MAX: usize = 1000;

/// Show whether a pool is healthy, how full it is, what is at risk and what is moving
///
/// Exits with 0 if it is healthy, 1 if it needs attention, 2 if data cannot be read or the pool has
/// turned read-only, and 3 if it cannot be asked.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  loris status /mnt/pool\n  loris status --json --all /mnt/pool")]
pub(crate) struct Args {
    /// Any path in the pool
    dir: PathBuf,
    /// Name every file that has lost data or lacks redundancy, not just the first 1,000
    #[arg(long)]
    all: bool,
    /// Skip the pass over the files that names those
    #[arg(long, conflicts_with = "all")]
    quick: bool,
    /// Print Prometheus metrics instead of text
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
    #[command(flatten)]
    output: Output,
}

pub(crate) fn run(args: Args) -> ExitCode {
    show(&args).map_or_else(
        |error| {
            text::note(&format!("{error:#}"));
            EXIT_UNKNOWN.into()
        },
        |health| (health as u8).into(),
    )
}

fn show(args: &Args) -> Result<Health> {
    let mut bar = Bar::new("Looking for affected files", Unit::Steps);
    let request =
        Request::Status { lost_files_max: if args.quick { 0 } else { FILES_LISTED_MAX }, hottest_max: 0 };
    let mut report: PoolReport =
        Client::to_pool(&args.dir)?.run(&request, None, move |progress| bar.update(progress))?;
    let has_more_lost = report.lost.as_ref().is_some_and(|lost| lost.files > lost.paths.len() as u64);
    if args.all && (has_more_lost || report.under_protected.is_cut_short) {
        name_all(&args.dir, &mut report)?;
    }
    if args.prometheus {
        text::write_out(crate::daemon::metrics::render(&report).as_bytes())?;
    } else {
        args.output.show(&report, lines)?;
    }
    Ok(report.health)
}

/// Completes the lists of files in `report`.
fn name_all(dir: &Path, report: &mut PoolReport) -> Result<()> {
    let mut all = Affected::default();
    loop {
        let page: Affected = Client::to_pool(dir)?.run(&Request::Affected { after: all.last }, None, drop)?;
        all.lost.extend(page.lost);
        all.under_protected.extend(page.under_protected);
        all.last = page.last;
        if all.last.is_none() {
            break;
        }
    }
    report.damaged_paths = merged(std::mem::take(&mut report.damaged_paths), &all.lost);
    report.under_protected = Listed { paths: all.under_protected, is_cut_short: false };
    if let Some(lost) = &mut report.lost {
        (lost.files, lost.paths) = (all.lost.len() as u64, all.lost);
    }
    Ok(())
}

pub(super) fn headline(report: &PoolReport) -> String {
    let health = match report.health {
        Health::Healthy => "healthy",
        Health::Degraded => "DEGRADED",
        Health::Damaged => "DAMAGED",
    };
    let read_only = if report.status.read_only.is_some() { ", read-only" } else { "" };
    format!("{}: {health}{read_only} (pool {})", report.mount_point, report.status.pool)
}

fn lines(report: &PoolReport) -> Vec<String> {
    let status = &report.status;
    let mut lines = vec![headline(report)];
    lines.extend(report.concerns.iter().map(|concern| format!("  ! {concern}")));
    let mut tiers = Table::new(&["TIER", ">USED", ">SIZE", ">FULL", ">READ", ">WRITTEN"]);
    for tier in &status.tiers {
        let [used, size, read, written] =
            [tier.used_bytes, tier.capacity_bytes, tier.read_bytes, tier.written_bytes].map(format_size);
        tiers.row([
            tier.name.clone(),
            used,
            size,
            percent(tier.used_bytes, tier.capacity_bytes),
            read,
            written,
        ]);
    }
    for section in [tiers.lines(), device_table(status).lines(), activity(report)] {
        lines.push(String::new());
        lines.extend(section);
    }
    let unlisted = report.lost.as_ref().map_or(0, |lost| lost.files.saturating_sub(lost.paths.len() as u64));
    lines.extend(file_list("Files that cannot be read in full:", &report.damaged_paths, unlisted));
    let Listed { paths, is_cut_short } = &report.under_protected;
    lines.extend(file_list("Files with less redundancy than is set:", paths, 0));
    lines.extend(is_cut_short.then(|| "  and more; --all names them".to_owned()));
    lines
}

pub(super) fn device_table(status: &Status) -> Table {
    let mut table = Table::new(&["DEVICE", "TIER", "STATE", ">USED", ">SIZE", ">ERRORS", "ID", "METADATA"]);
    for device in &status.devices {
        table.row([
            text::device_name(device, &status.devices),
            device.tier.clone(),
            format!("{:?}", device.state).to_lowercase(),
            format_size(device.used_bytes),
            format_size(device.capacity_bytes),
            error_count(device.errors).to_string(),
            device.id.clone(),
            if device.holds_metadata { "yes" } else { "no" }.to_owned(),
        ]);
    }
    table
}

fn error_count(errors: DeviceErrors) -> u64 {
    errors.read_errors.saturating_add(errors.checksum_errors).saturating_add(errors.write_failures)
}

fn activity(report: &PoolReport) -> Vec<String> {
    let (status, moves) = (&report.status, &report.status.moves);
    let tier_name =
        |tier: Option<&loris_logical::TierStatus>| tier.map(|tier| tier.name.clone()).unwrap_or_default();
    let (fastest, slowest) = (tier_name(status.tiers.first()), tier_name(status.tiers.last()));
    let protection = &status.protection;
    let [short, lost] = [protection.under_protected_bytes, protection.lost_bytes].map(format_size);
    let spare = status.devices.iter().filter(|device| protection.can_lose.contains(&device.id));
    let spare: Vec<_> = spare.map(|device| text::device_name(device, &status.devices)).collect();
    let mut lines = vec![
        format!("Safety     {short} has less redundancy than is set; {lost} is lost"),
        match spare.len() {
            0 => "Can lose   no device".to_owned(),
            count if count == status.devices.len() => "Can lose   any one device".to_owned(),
            _ => format!("Can lose   any one of {}", spare.join(", ")),
        },
        format!(
            "At risk    {} has no current copy on {slowest}; the metadata there is {:.0} s behind",
            format_size(status.at_risk_bytes),
            status.metadata_lag_s
        ),
        match report.hit_ratio {
            Some(ratio) => format!("Hit ratio  {:.1}% of reads were served by {fastest}", 100.0 * ratio),
            None => "Hit ratio  no reads have reached the tiers yet".to_owned(),
        },
        format!(
            "Moves      {} queued, {} done, {} refused; {} up, {} down{}",
            moves.queued,
            moves.done,
            moves.refused,
            format_size(moves.promoted_bytes),
            format_size(moves.demoted_bytes),
            if report.quiet_hours { "; resting for quiet hours" } else { "" }
        ),
    ];
    if report.cache.dirty_bytes > 0 {
        let size = format_size(report.cache.dirty_bytes);
        lines.insert(3, format!("Unwritten  {size} is on its way to the tiers, and not counted above"));
    }
    lines.extend(status.sweep.map(|sweep| {
        format!("Sweep      {} done of converting, draining or rebuilding", percent(sweep.done, sweep.total))
    }));
    lines.extend(super::scrub::status_lines(status));
    if status.repaired_blocks > 0 {
        lines.push(format!("Repaired   {}", text::counted(status.repaired_blocks, "block")));
    }
    for policy in &status.policies {
        let gauges = policy.gauges.iter().map(|(name, &value)| format!("; {}", gauge(name, value)));
        lines.push(format!("Policy     {}{}", policy.spec, gauges.collect::<String>()));
    }
    lines.extend(report.metrics.iter().map(|address| format!("Metrics    http://{address}/metrics")));
    lines
}

/// A policy's own figure, in words. The unit is the end of its name.
fn gauge(name: &str, value: f64) -> String {
    let (name, value) = match name.strip_suffix("_bytes") {
        Some(name) if value >= 0.0 => (name, format_size(value as u64)),
        _ if value.fract() == 0.0 => (name, value.to_string()),
        _ => (name, format!("{value:.2}")),
    };
    format!("{} {value}", name.replace('_', " "))
}

pub(super) fn file_list(heading: &str, paths: &[String], unlisted: u64) -> Vec<String> {
    if paths.is_empty() {
        return Vec::new();
    }
    let more = (unlisted > 0).then(|| format!("  and {unlisted} more; --all names them"));
    let paths = paths.iter().map(|path| format!("  {path}"));
    [String::new(), heading.to_owned()].into_iter().chain(paths).chain(more).collect()
}

#[cfg(test)]
mod tests {
    use super::gauge;

    #[test]
    fn a_gauge_of_bytes_reads_as_a_size() {
        assert_eq!(gauge("written_today_bytes", 1536.0), "written today 1.5 KiB");
        assert_eq!([gauge("files", 3.0), gauge("hot_share", 0.256)], ["files 3", "hot share 0.26"]);
    }
}
