//! `loris top`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use loris_interface::format_size;
use serde::Serialize;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::control::{Client, HotFile, PoolReport, Request};
use crate::daemon::options::parse_time;
use crate::screen::Screen;
use crate::text::{self, Output, Table, percent};

const HOTTEST_OFF_TERMINAL: usize = 10;
/// How soon a key, a signal or a new window size is noticed.
const TICK: Duration = Duration::from_millis(100);

/// Watch traffic per tier, the hit ratio, moves and the hottest files; q quits
///
/// Off a terminal, or with --json, it prints one sample after another.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  loris top /mnt/pool\n  loris top /mnt/pool --json --interval 10s --count 6"
)]
pub(crate) struct Args {
    /// Any path in the pool
    dir: PathBuf,
    /// The time between samples
    #[arg(short, long, value_name = "TIME", value_parser = parse_time, default_value = "1s")]
    interval: Duration,
    /// Stop after this many samples
    #[arg(short = 'n', long)]
    count: Option<u64>,
    #[command(flatten)]
    output: Output,
}

/// What happened between two reports.
#[derive(Serialize)]
struct Sample<'a> {
    tiers: Vec<TierRates<'a>>,
    hit_ratio: Option<f64>,
    moves_queued: u64,
    moves_per_s: f64,
    promoted_bytes_per_s: f64,
    demoted_bytes_per_s: f64,
    hottest: &'a [HotFile],
}

#[derive(Serialize)]
struct TierRates<'a> {
    name: &'a str,
    used_bytes: u64,
    capacity_bytes: u64,
    reads_per_s: f64,
    writes_per_s: f64,
    read_bytes_per_s: f64,
    written_bytes_per_s: f64,
}

pub(crate) fn run(args: Args) -> Result<()> {
    ensure!(args.interval >= TICK, "the shortest interval is 100ms");
    let client = Client::to_pool(&args.dir)?;
    let ask =
        |hottest_max| client.call::<PoolReport>(&Request::Status { lost_files_max: 0, hottest_max }, None);
    let mut after = ask(HOTTEST_OFF_TERMINAL)?;
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, stop.clone())?;
    }
    // With a count, the samples are wanted on the screen afterwards.
    let live = !args.output.json && args.count.is_none() && io::stdout().is_terminal();
    let mut screen = live.then(Screen::open).transpose()?;
    let mut lines = Sample::between(&after, &after).lines(&after);
    for _ in 0..args.count.unwrap_or(u64::MAX) {
        let start = Instant::now();
        while start.elapsed() < args.interval {
            let quit = match &mut screen {
                Some(screen) => screen.show(&lines, TICK)?.is_some_and(|key| b"qQ\x03".contains(&key)),
                None => crate::screen::reader_leaves(TICK),
            };
            if quit || stop.load(Ordering::Relaxed) {
                return Ok(());
            }
        }
        let hottest_max = screen.as_ref().map_or(HOTTEST_OFF_TERMINAL, |_| Screen::size().0);
        let before = std::mem::replace(&mut after, ask(hottest_max)?);
        let sample = Sample::between(&before, &after);
        lines = sample.lines(&after);
        if args.output.json {
            text::write_out((serde_json::to_string(&sample)? + "\n").as_bytes())?;
        } else if screen.is_none() {
            text::print(lines.drain(..).chain([String::new()]))?;
        }
    }
    Ok(())
}

impl<'a> Sample<'a> {
    fn between(before: &PoolReport, after: &'a PoolReport) -> Self {
        let seconds = (after.uptime_s - before.uptime_s).max(f64::MIN_POSITIVE);
        let rate = |old: u64, new: u64| new.saturating_sub(old) as f64 / seconds;
        let tiers = before.status.tiers.iter().zip(&after.status.tiers).map(|(old, new)| TierRates {
            name: &new.name,
            used_bytes: new.used_bytes,
            capacity_bytes: new.capacity_bytes,
            reads_per_s: rate(old.reads, new.reads),
            writes_per_s: rate(old.writes, new.writes),
            read_bytes_per_s: rate(old.read_bytes, new.read_bytes),
            written_bytes_per_s: rate(old.written_bytes, new.written_bytes),
        });
        let tiers: Vec<_> = tiers.collect();
        let reads_per_s: f64 = tiers.iter().map(|tier| tier.reads_per_s).sum();
        let (old, new) = (&before.status.moves, &after.status.moves);
        Self {
            hit_ratio: tiers.first().filter(|_| reads_per_s > 0.0).map(|tier| tier.reads_per_s / reads_per_s),
            tiers,
            moves_queued: new.queued,
            moves_per_s: rate(old.done, new.done),
            promoted_bytes_per_s: rate(old.promoted_bytes, new.promoted_bytes),
            demoted_bytes_per_s: rate(old.demoted_bytes, new.demoted_bytes),
            hottest: &after.hottest,
        }
    }

    fn lines(&self, report: &PoolReport) -> Vec<String> {
        let speed = |bytes_per_s: f64| format!("{}/s", format_size(bytes_per_s as u64));
        let share =
            |ratio: Option<f64>| ratio.map_or("-".to_owned(), |ratio| format!("{:.1}%", 100.0 * ratio));
        // The headings are as wide as the figures can get, so that the columns keep still.
        let mut tiers = Table::new(&[
            "TIER",
            ">      USED",
            ">FULL",
            "> READS/S",
            ">        READ",
            ">WRITES/S",
            ">     WRITTEN",
        ]);
        for tier in &self.tiers {
            tiers.row([
                tier.name.to_owned(),
                format_size(tier.used_bytes),
                percent(tier.used_bytes, tier.capacity_bytes),
                format!("{:.0}", tier.reads_per_s),
                speed(tier.read_bytes_per_s),
                format!("{:.0}", tier.writes_per_s),
                speed(tier.written_bytes_per_s),
            ]);
        }
        let mut hottest = Table::new(&[">REQUESTS", "ON     ", "HOTTEST FILES"]);
        for file in self.hottest {
            let below = file.path.strip_prefix(&report.mount_point).map(|path| path.trim_start_matches('/'));
            hottest.row([
                file.requests.to_string(),
                file.tiers.join("+"),
                below.unwrap_or(&file.path).to_owned(),
            ]);
        }
        let (up, down) = (speed(self.promoted_bytes_per_s), speed(self.demoted_bytes_per_s));
        let activity = vec![
            format!("Hit ratio  {} now, {} since the mount", share(self.hit_ratio), share(report.hit_ratio)),
            format!(
                "Moves      {} queued, {:.0}/s; {up} up, {down} down",
                self.moves_queued, self.moves_per_s
            ),
        ];
        [vec![super::status::headline(report)], tiers.lines(), activity, hottest.lines()].join(&String::new())
    }
}
