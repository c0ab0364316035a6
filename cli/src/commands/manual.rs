//! `loris completions` and `loris manpages`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_mangen::Man;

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
    let mut command = Command::command().disable_help_subcommand(true);
    command.build();
    std::fs::create_dir_all(&args.dir)
        .and_then(|()| write_pages(&command, &args.dir))
        .with_context(|| shown(&args.dir))
}

fn write_pages(command: &clap::Command, dir: &Path) -> std::io::Result<()> {
    let page = Man::new(command.clone()).source(concat!("Loris ", env!("CARGO_PKG_VERSION")));
    let mut roff = Vec::new();
    page.render(&mut roff)?;
    // What follows the options in `--help` has its own headings and columns.
    let roff = String::from_utf8_lossy(&roff)
        .replace(".SH EXTRA\n", "")
        .replace("\nMount options:\n", "\n.SH \"MOUNT OPTIONS\"\n.nf\n")
        .replace("\nExamples:\n", "\n.SH EXAMPLES\n.nf\n");
    std::fs::write(dir.join(page.get_filename()), roff)?;
    command.get_subcommands().try_for_each(|command| write_pages(command, dir))
}
