//! `loris record`.

use std::fs::File;
use std::net::Shutdown;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::control::{Client, Recorded, Request};
use crate::daemon::options::parse_time;
use crate::progress::{Bar, Unit};
use crate::text::{Output, counted, note, shown};

/// Record a pool's reads and writes, without names or contents, until Ctrl-C
///
/// The trace holds the requests that get past the page cache. `loris advise` says what hardware
/// suits it, and `loris compare --trace` replays it.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  loris record /mnt/pool -o monday.trace --duration 8h")]
pub(crate) struct Args {
    /// Any path in the pool
    dir: PathBuf,
    /// The file for the trace, outside the pool
    #[arg(short = 'o', long = "output", value_name = "FILE")]
    file: PathBuf,
    /// Stop after this long
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    duration: Option<Duration>,
    #[command(flatten)]
    output: Output,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        // A second signal ends the command even if the daemon does not answer.
        signal_hook::flag::register_conditional_default(signal, stop.clone())?;
        signal_hook::flag::register(signal, stop.clone())?;
    }
    let client = Client::to_pool(&args.dir)?;
    let (name, existed) = (shown(&args.file), args.file.exists());
    // The daemon must never wait for a pipe's reader, nor empty a device of some pool.
    ensure!(!existed || args.file.is_file(), "{name} is not a regular file");
    ensure!(
        crate::devices::identify(&args.file).is_none(),
        "{name} is a member of a pool: name another file"
    );
    let file =
        File::options().write(true).create(true).truncate(false).open(&args.file).context(name.clone())?;

    let (start, mut bar) = (Instant::now(), Bar::new("Recording", Unit::Requests));
    let recorded = client.run::<Recorded>(&Request::Record, Some(file.into()), |progress| {
        bar.update(progress);
        if stop.load(Ordering::Relaxed) || args.duration.is_some_and(|duration| start.elapsed() >= duration) {
            let _ = client.stream().shutdown(Shutdown::Write);
        }
    });
    drop(bar);
    if recorded.is_err() && !existed && args.file.metadata().is_ok_and(|metadata| metadata.len() == 0) {
        let _ = std::fs::remove_file(&args.file);
    }
    let recorded = recorded.context(name.clone())?;
    if recorded.dropped > 0 {
        note(&format!("{} came faster than {name} took them", counted(recorded.dropped, "more request")));
    }
    args.output.show(&recorded, |recorded| {
        vec![format!("Recorded {} in {name}.", counted(recorded.requests, "request"))]
    })
}
