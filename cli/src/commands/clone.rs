//! `loris clone`.

use std::fs::File;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use crate::control::Progress;
use crate::mounts::{self, Mount};
use crate::progress::{Bar, Unit};
use crate::text::shown;

/// Whole blocks, and under the 4 GiB that one FUSE request can copy.
const STEP_BYTES: usize = 1 << 30;

/// Copy a file within a pool without copying its data
///
/// The two files share their blocks until one is changed. Any user may do this, and `cp` does the
/// same where it uses copy_file_range.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  loris clone /mnt/pool/base.img /mnt/pool/vm1.img")]
pub(crate) struct Args {
    /// A regular file in a pool
    #[arg(value_name = "SRC")]
    source: PathBuf,
    /// The new file, in the same pool; this must not exist
    #[arg(value_name = "DST")]
    target: PathBuf,
}

pub(crate) fn run(Args { source, target }: Args) -> Result<()> {
    let (from, to) = (shown(&source), shown(&target));
    let metadata = source.metadata().context(from.clone())?;
    ensure!(metadata.is_file(), "{from} is not a regular file; for a volume, use `loris volume clone`");
    let input = File::open(&source).context(from.clone())?;
    let pool = Mount::holding(&input)?.with_context(|| format!("{from} is not in a mounted Loris pool"))?;
    let mode = metadata.permissions().mode() & 0o777;
    let output = File::options().write(true).create_new(true).mode(mode).open(&target).context(to.clone())?;
    let share = || {
        ensure!(mounts::identify(&output)?.0 == pool.number, "they are not in the same pool");
        let (mut bar, mut done) = (Bar::new("Cloning", Unit::Bytes), 0);
        while let count @ 1.. = rustix::fs::copy_file_range(&input, None, &output, None, STEP_BYTES)? {
            done += count as u64;
            bar.update(Progress { done, total: Some(metadata.len()), ..Progress::default() });
        }
        Ok(output.sync_all()?)
    };
    share()
        .with_context(|| format!("cannot clone {from} to {to}"))
        .inspect_err(|_| _ = std::fs::remove_file(&target))
}
