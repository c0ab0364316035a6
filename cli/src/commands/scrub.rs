//! `loris scrub`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use loris_interface::format_size;

use crate::control::{Client, Request, Scrubbed};
use crate::daemon::options::parse_rate;
use crate::progress::{Bar, Unit};
use crate::text::{Output, counted};

/// Verify everything in a mounted pool, and repair what has a good copy
///
/// Exits with 0 unless damage remains.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  loris scrub /mnt/pool\n  loris scrub /mnt/pool --rate 50M")]
pub(crate) struct Args {
    /// Any path in the pool
    dir: PathBuf,
    /// The most to read in a second
    #[arg(long, value_name = "SIZE", value_parser = parse_rate, default_value = "200M")]
    rate: u64,
    /// Read as fast as the devices can
    #[arg(long, conflicts_with = "rate")]
    full_speed: bool,
    #[command(flatten)]
    output: Output,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let mut bar = Bar::new("Scrubbing", Unit::Bytes);
    let request = Request::Scrub { bytes_per_s: (!args.full_speed).then_some(args.rate) };
    let scrubbed: Scrubbed =
        Client::to_pool(&args.dir)?.run(&request, None, move |progress| bar.update(progress))?;
    args.output.show(&scrubbed, |Scrubbed { damaged_paths, report }| {
        let (size, blocks) = (format_size(report.verified_bytes), counted(report.repaired_blocks, "block"));
        let mut lines = vec![format!("Verified {size} and repaired {blocks}.")];
        lines.extend(super::status::file_list("Files with a block that has no good copy:", damaged_paths, 0));
        lines.extend(super::status::file_list("Other damage:", &report.problems, 0));
        lines
    })?;
    ensure!(
        scrubbed.damaged_paths.is_empty() && scrubbed.report.problems.is_empty(),
        "some damage could not be repaired: restore the files named from a backup, or delete them"
    );
    Ok(())
}
