//! `loris move`, `pin` and `unpin`.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use loris_interface::format_size;

use crate::control::{Client, Moved, Progress, Request};
use crate::progress::{Bar, Unit};
use crate::text::{Output, counted, note, shown};

/// Move a file or a tree to a tier, and return when that is done
///
/// Other tiers keep only what redundancy needs. The policy may move the data again later; `loris
/// pin` keeps it there.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  loris move /mnt/pool/films --to hdd")]
pub(crate) struct MoveArgs {
    #[command(flatten)]
    target: Target,
}

/// Keep a file or a tree on a tier, with all that is later put below it
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  loris pin /mnt/pool/games --to ssd")]
pub(crate) struct PinArgs {
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
struct Target {
    /// A file or directory in a pool
    path: PathBuf,
    /// The tier: ssd, hdd or a name given at format
    #[arg(long, value_name = "TIER")]
    to: String,
    #[command(flatten)]
    output: Output,
}

/// Leave a pinned file or tree to its policy again
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  loris unpin /mnt/pool/games")]
pub(crate) struct UnpinArgs {
    /// A file or directory in a pool
    path: PathBuf,
}

pub(crate) fn run_move(MoveArgs { target }: MoveArgs) -> Result<()> {
    relocate(&target.path, &Request::Move { tier: target.to }, "Moving", target.output)
}

pub(crate) fn run_pin(PinArgs { target }: PinArgs) -> Result<()> {
    relocate(&target.path, &Request::Pin { tier: target.to }, "Pinning", target.output)
}

pub(crate) fn run_unpin(args: UnpinArgs) -> Result<()> {
    let (client, file) = Client::open(&args.path)?;
    let mut bar = Bar::new("Unpinning", Unit::Steps);
    client
        .run(&Request::Unpin, Some(file), move |progress| bar.update(progress))
        .with_context(|| shown(&args.path))
}

/// Follows a request that copies the data below `path`.
pub(super) fn relocate(path: &Path, request: &Request, verb: &'static str, output: Output) -> Result<()> {
    let (client, file) = Client::open(path)?;
    let total = match request {
        // Only a bar needs the extra pass.
        Request::Move { tier } | Request::Pin { tier }
            if std::io::stderr().is_terminal() && client.is_privileged() =>
        {
            let bytes = super::locate::locate_tree(&client, file.try_clone()?)?.location.bytes;
            Some(bytes.iter().filter(|(name, _)| *name != tier).map(|(_, bytes)| bytes).sum())
        }
        _ => None,
    };
    let mut bar = Bar::new(verb, Unit::Bytes);
    let watch = move |progress| bar.update(Progress { total, ..progress });
    let moved: Moved = client.run(request, Some(file), watch).with_context(|| shown(path))?;
    if moved.pinned_files > 0 {
        note(&format!(
            "left {} pinned to another tier; see `loris unpin`",
            counted(moved.pinned_files, "file")
        ));
    }
    output.show(&moved, |moved| {
        vec![format!(
            "{}: {}, {} copied",
            shown(path),
            counted(moved.files, "file"),
            format_size(moved.copied_bytes)
        )]
    })
}
