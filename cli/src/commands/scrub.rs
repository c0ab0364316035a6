//! `loris scrub`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use loris_interface::format_size;
use loris_logical::{LastScrub, ScrubState, ScrubStatus, Status};

use super::status::file_list;
use crate::control::{Client, Progress, Request, Scrubbed};
use crate::daemon::options::parse_rate;
use crate::progress::{Bar, Unit};
use crate::text::{Output, counted, date, note, percent, shown, span};

/// Verify everything in a mounted pool, and repair what has a good copy
///
/// It joins a scrub that is under way, and goes on with one that was stopped. Exits with 0 only if
/// no damage remains and the pool is healthy afterwards.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  loris scrub /mnt/pool\n  loris scrub /mnt/pool --rate 50M --restart")]
pub(crate) struct Args {
    /// Any path in the pool
    dir: PathBuf,
    /// The most to read from each device in a second
    #[arg(long, value_name = "SIZE", value_parser = parse_rate, default_value = "200M")]
    rate: u64,
    /// Read as fast as the devices can
    #[arg(long, conflicts_with = "rate")]
    full_speed: bool,
    /// Start from the beginning, even if a scrub has come part of the way
    #[arg(long)]
    restart: bool,
    /// If this command is stopped, as at shutdown, have the scrub go on after the next mount
    #[arg(long)]
    resume_at_mount: bool,
    #[command(flatten)]
    output: Output,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let Args { restart, resume_at_mount, .. } = args;
    let request =
        Request::Scrub { bytes_per_s: (!args.full_speed).then_some(args.rate), restart, resume_at_mount };
    let (mut bar, mut is_first) = (Bar::new("Scrubbing", Unit::Bytes), true);
    let watch = move |progress: Progress| {
        if std::mem::take(&mut is_first) && progress.resumed > 0 {
            let size = format_size(progress.resumed);
            note(&format!("resuming a scrub that has verified {size}; --restart starts afresh"));
        }
        bar.update(progress);
    };
    let scrubbed: Scrubbed = Client::to_pool(&args.dir)?.run(&request, None, watch)?;
    args.output.show(&scrubbed, lines)?;
    let Scrubbed { report, concerns, .. } = scrubbed;
    let mut reasons = Vec::new();
    if report.unrepaired > 0 || !report.damaged_files.is_empty() || !report.problems.is_empty() {
        reasons
            .push("some damage could not be repaired: restore the files named from a backup, or delete them");
    }
    if !concerns.is_empty() {
        reasons.push("the pool is not healthy:");
    }
    let concerns: String = concerns.iter().map(|concern| format!("\n  ! {}", shown(concern))).collect();
    ensure!(reasons.is_empty(), "{}{concerns}", reasons.join("; "));
    Ok(())
}

fn lines(Scrubbed { damaged_paths, report, .. }: &Scrubbed) -> Vec<String> {
    let (size, blocks) = (format_size(report.verified_bytes), counted(report.repaired_blocks, "block"));
    let mut lines = vec![format!("Verified {size} and repaired {blocks}.")];
    if report.resumed_bytes > 0 {
        lines.push(format!("The scrub was resumed after the first {}.", format_size(report.resumed_bytes)));
    }
    if report.unrepaired > 0 {
        let faults = counted(report.unrepaired, "fault");
        lines.push(format!("It left {faults}. Up to 1,000 files and 1,000 other faults are named."));
    }
    lines.extend(file_list("Files with a block that has no good copy:", damaged_paths, 0));
    lines.extend(file_list("Other damage:", &report.problems, 0));
    lines
}

/// What `loris status` says of scrubs.
pub(super) fn status_lines(status: &Status) -> Vec<String> {
    let last = status.last_scrub.as_ref().map_or_else(|| "none has ended yet".to_owned(), ended);
    let current = status.scrub.as_ref().map(|scrub| format!("Scrub      {}", under_way(scrub)));
    current.into_iter().chain([format!("Last scrub {last}")]).collect()
}

fn under_way(scrub: &ScrubStatus) -> String {
    let share = if scrub.total_bytes == 0 {
        "0%".to_owned()
    } else {
        percent(scrub.verified_bytes, scrub.total_bytes)
    };
    let left = scrub.left_s.map(|seconds| format!(", about {} left", span(seconds))).unwrap_or_default();
    let state = match scrub.state {
        ScrubState::Paused => ", paused until `loris scrub` is run",
        ScrubState::Background => " in the background",
        _ => "",
    };
    let outcome = outcome(scrub.repaired_blocks, scrub.unrepaired);
    format!("{share} of {} verified{state}{left}; {outcome}", format_size(scrub.total_bytes))
}

fn ended(last: &LastScrub) -> String {
    let (size, outcome) = (format_size(last.verified_bytes), outcome(last.repaired_blocks, last.unrepaired));
    let skipped = match last.skipped_devices.len() {
        0 => String::new(),
        count => format!("; skipped {} out of service", counted(count as u64, "device")),
    };
    format!("ended {}; verified {size}, {outcome}{skipped}", date(last.ended_s))
}

fn outcome(repaired_blocks: u64, unrepaired: u64) -> String {
    format!("repaired {}, left {}", counted(repaired_blocks, "block"), counted(unrepaired, "fault"))
}
