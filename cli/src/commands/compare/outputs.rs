//! Where the reports of a comparison go.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use loris_harness::{Comparison, report};

use crate::text::{self, shown};

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub(super) struct Outputs {
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// Write a row for each run to FILE; without FILE, print the rows instead of a table
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "-")]
    csv: Option<PathBuf>,
    /// Write a self-contained page with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write the chart of throughput alone
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

/// Finds out now what would otherwise waste a long run, or overwrite what it reads.
pub(crate) fn check_outputs<'a>(
    outputs: impl Iterator<Item = &'a Path>,
    inputs: impl Iterator<Item = &'a Path>,
) -> Result<()> {
    let mut taken: Vec<_> = inputs.filter_map(|input| input.canonicalize().ok()).collect();
    for path in outputs {
        let existed = path.symlink_metadata().is_ok();
        if !existed || path.is_file() || path.is_dir() {
            File::options().append(true).create(true).open(path).with_context(|| shown(path))?;
        }
        let real = path.canonicalize().unwrap_or_else(|_| path.into());
        if !existed {
            std::fs::remove_file(path).with_context(|| shown(path))?;
        }
        ensure!(!taken.contains(&real), "{} is named twice: write the report to another file", shown(path));
        taken.push(real);
    }
    Ok(())
}

type Render = fn(&Comparison) -> String;

impl Outputs {
    fn all(&self) -> impl Iterator<Item = (&Path, Render)> {
        let all: [(_, Render); 3] =
            [(&self.csv, report::csv), (&self.html, report::html), (&self.svg, report::throughput_svg)];
        all.into_iter().filter_map(|(path, render)| Some((path.as_deref()?, render)))
    }

    fn files(&self) -> impl Iterator<Item = (&Path, Render)> {
        self.all().filter(|(path, _)| *path != Path::new("-"))
    }

    pub(super) fn check<'a>(&'a self, inputs: impl Iterator<Item = &'a Path>) -> Result<()> {
        let printed = usize::from(self.json) + self.all().count() - self.files().count();
        ensure!(printed <= 1, "only one report can go to standard output: give the others a FILE");
        check_outputs(self.files().map(|(path, _)| path), inputs)
    }

    pub(super) fn write(&self, comparison: &Comparison) -> Result<()> {
        let printed = match self.all().find(|(path, _)| *path == Path::new("-")) {
            Some((_, render)) => render(comparison),
            None if self.json => serde_json::to_string_pretty(comparison)? + "\n",
            None => report::table(comparison),
        };
        text::write_out(printed.as_bytes())?;
        self.files().try_for_each(|(path, render)| {
            std::fs::write(path, render(comparison)).with_context(|| shown(path))
        })
    }
}
