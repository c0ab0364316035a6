//! `loris completions` and `loris manpages`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;

use crate::arguments::Command;
use crate::text::{shown, write_out};

/// Print the completion script for a shell
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  loris completions bash > ~/.local/share/bash-completion/completions/loris"
)]
pub(crate) struct CompletionsArgs {
    /// The shell
    shell: clap_complete::Shell,
}

/// Write a man page for each command
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  loris manpages ~/.local/share/man/man1")]
pub(crate) struct ManpagesArgs {
    /// The folder for them
    dir: PathBuf,
}

pub(crate) fn run_completions(args: CompletionsArgs) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Command::command(), "loris", &mut script);
    Ok(write_out(&script)?)
}

pub(crate) fn run_manpages(args: ManpagesArgs) -> Result<()> {
    std::fs::create_dir_all(&args.dir)
        .and_then(|()| clap_mangen::generate_to(Command::command(), &args.dir))
        .with_context(|| shown(&args.dir))
}
