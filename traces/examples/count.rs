//! Prints the counts of a trace: `cargo run -p loris-traces --example count FILE [FORMAT]`.

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;

use loris_traces::{Format, Summary, Trace};

fn count() -> Result<Summary, Box<dyn Error>> {
    let mut arguments = std::env::args_os().skip(1);
    let path = PathBuf::from(arguments.next().ok_or("usage: count FILE [FORMAT]")?);
    let format = arguments.next().map_or(Ok(Format::Detect), |name| name.to_string_lossy().parse())?;
    Ok(Summary::of(Trace::open(&path, &format)?)?)
}

fn main() -> ExitCode {
    match count() {
        Ok(summary) => {
            println!("{summary:?}");
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
