//! `loris redundancy`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use loris_logical::Redundancy;

use crate::control::{Client, Moved, Request};
use crate::text::{Output, shown};

const SET_EXAMPLES: &str = "\
Examples:
  loris redundancy set /mnt/pool/photos mirror
  loris redundancy set /mnt/pool/films parity:1,size=1M --no-wait";

/// Choose how many devices a file, a directory or the pool can lose
#[derive(clap::Args)]
#[command(after_help = SET_EXAMPLES)]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show the redundancy in force for a file or directory
    #[command(after_help = "Examples:\n  loris redundancy get /mnt/pool/photos")]
    Get {
        /// A file or directory in a pool
        path: PathBuf,
        #[command(flatten)]
        output: Output,
    },
    /// Set a redundancy, which all below inherits, and convert the existing files
    #[command(after_help = SET_EXAMPLES)]
    Set {
        #[command(flatten)]
        change: Change,
        /// single, stripe[:size=S], mirror[:N] or parity[:N][,size=S]
        redundancy: Redundancy,
    },
    /// Have a file or directory inherit its redundancy again
    #[command(after_help = "Examples:\n  loris redundancy unset /mnt/pool/photos")]
    Unset(Change),
}

#[derive(clap::Args)]
struct Change {
    /// A file or directory in a pool; the mount point stands for the pool
    path: PathBuf,
    /// Return at once, and leave the conversion to the background
    #[arg(long)]
    no_wait: bool,
    #[command(flatten)]
    output: Output,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let (Change { path, no_wait, output }, redundancy) = match args.action {
        Action::Get { path, output } => {
            let redundancy = super::locate::settings(&path)?.location.redundancy;
            return output
                .show(&serde_json::json!({ "redundancy": redundancy }), |_| vec![redundancy.clone()]);
        }
        Action::Set { change, redundancy } => (change, Some(redundancy)),
        Action::Unset(change) => (change, None),
    };
    let request = Request::SetRedundancy { redundancy, wait: !no_wait };
    if !no_wait {
        return super::steer::relocate(&path, &request, "Converting", output);
    }
    let (client, file) = Client::open(&path)?;
    let moved: Moved = client.call(&request, Some(file)).with_context(|| shown(&path))?;
    output.show(&moved, |_| {
        vec!["Existing files are converted in the background; `loris status` shows how far.".into()]
    })
}
