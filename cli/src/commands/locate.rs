//! `loris where`.

use std::collections::HashSet;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use loris_interface::format_size;
use loris_logical::CopyLocation;
use rustix::fs::OFlags;

use crate::control::{Client, Request, Whereabouts};
use crate::progress::{Bar, Unit};
use crate::text::{Output, Table, counted, shown};

/// Show which tiers and devices hold a file or a tree, and why
///
/// Any user may ask about what they can read.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  loris where /mnt/pool/vm.img\n  loris where --json /mnt/pool/photos")]
pub(crate) struct Args {
    /// A file or directory in a pool
    path: PathBuf,
    #[command(flatten)]
    output: Output,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let (client, file) = Client::open(&args.path)?;
    let found = if client.is_privileged() {
        locate_tree(&client, file)?
    } else {
        locate_readable(&client, &args.path)?
    };
    args.output.show(&found, |found| lines(&args.path, found))
}

pub(super) fn locate_tree(client: &Client, top: OwnedFd) -> Result<Whereabouts> {
    let mut bar = Bar::new("Adding up", Unit::Bytes);
    client.run(&Request::Locate { recursive: true }, Some(top), |progress| bar.update(progress))
}

/// The settings in force at `path`, without a walk below it.
pub(super) fn settings(path: &Path) -> Result<Whereabouts> {
    let (client, file) = Client::open(path)?;
    if client.is_privileged() {
        client.call(&Request::Locate { recursive: false }, Some(file))
    } else {
        locate_one(&client, open_readable(path, OFlags::empty()).with_context(|| shown(path))?)
    }
}

fn open_readable(path: &Path, flags: OFlags) -> std::io::Result<File> {
    File::options()
        .read(true)
        .custom_flags((flags | OFlags::NONBLOCK | OFlags::NOCTTY).bits() as i32)
        .open(path)
}

fn locate_one(client: &Client, file: File) -> Result<Whereabouts> {
    client.call(&Request::Locate { recursive: false }, Some(file.into()))
}

/// The daemon tells other users only of files that they show it open, so they walk the tree.
fn locate_readable(client: &Client, top: &Path) -> Result<Whereabouts> {
    let mut sum = locate_one(client, open_readable(top, OFlags::empty()).with_context(|| shown(top))?)?;
    let (mut directories, mut linked) = (vec![top.to_path_buf()], HashSet::new());
    let mount = top.metadata()?.dev();
    while let Some(directory) = directories.pop() {
        for entry in directory.read_dir().into_iter().flatten().flatten() {
            let Some(metadata) = entry.metadata().ok().filter(|metadata| metadata.dev() == mount) else {
                continue;
            };
            if metadata.is_dir() {
                directories.push(entry.path());
            } else if metadata.is_file()
                && let Ok(file) = open_readable(&entry.path(), OFlags::NOFOLLOW)
                && (metadata.nlink() == 1 || linked.insert(metadata.ino()))
            {
                let found = locate_one(client, file)?;
                sum.files += found.files;
                sum.location.lost_bytes += found.location.lost_bytes;
                sum.location.under_protected_bytes += found.location.under_protected_bytes;
                for (tier, bytes) in found.location.bytes {
                    *sum.location.bytes.entry(tier).or_default() += bytes;
                }
            }
        }
    }
    Ok(sum)
}

fn lines(path: &Path, found: &Whereabouts) -> Vec<String> {
    let location = &found.location;
    let mut lines = vec![format!("{}: {}", shown(path), counted(found.files, "file"))];
    let mut field = |name: &str, value: &str| lines.push(format!("  {name:<11} {value}"));
    for (tier, &bytes) in found.tiers.iter().filter_map(|tier| location.bytes.get_key_value(tier)) {
        field(tier, &format_size(bytes));
    }
    if location.lost_bytes > 0 {
        field("LOST", &format_size(location.lost_bytes));
    }
    if location.under_protected_bytes > 0 {
        field("UNPROTECTED", &format_size(location.under_protected_bytes));
    }
    field("policy", &location.policy);
    field("redundancy", &location.redundancy);
    field("pin", location.pin.as_deref().unwrap_or("none"));
    if let Some(heat) = location.heat {
        field("heat", &format!("{heat:.2}"));
    } else if !location.ranges.is_empty() {
        field("heat", "none on record");
    }
    if let Some(reason) = &location.last_move {
        field("last move", reason);
    }
    if !location.ranges.is_empty() {
        let mut table = Table::new(&[">OFFSET", ">LENGTH", "COPIES"]);
        for part in &location.ranges {
            let copies: Vec<_> = part.copies.iter().map(describe).collect();
            let length = format_size(part.range.end.saturating_sub(part.range.start));
            table.row([part.range.start.to_string(), length, copies.join("; ")]);
        }
        lines.push(String::new());
        lines.extend(table.lines().into_iter().map(|line| format!("  {line}")));
    }
    lines
}

fn describe(copy: &CopyLocation) -> String {
    let parity = if copy.parity > 0 { format!(" ({} for parity)", copy.parity) } else { String::new() };
    format!(
        "{}: {}{parity}{}",
        copy.tier,
        copy.devices.join(" + "),
        if copy.behind { " (behind)" } else { "" }
    )
}
