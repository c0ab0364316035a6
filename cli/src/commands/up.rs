//! `loris up`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use loris_interface::parse_size;
use loris_logical::Redundancy;
use loris_logical::plugin::Registry;

use super::format::{Member, format};
use crate::daemon::{self, MountOptions, Plan};
use crate::devices::DeviceSpec;
use crate::text::{note, print, shown};

const SSD_BYTES_DEFAULT: u64 = 256 << 20;
const HDD_BYTES_DEFAULT: u64 = 16 << 30;

/// Try Loris: make a pool of two image files in DIR on first use, and mount it at DIR/mnt
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  loris up pool\n  loris up pool --ssd-size 1G --policy cache --detach")]
pub(crate) struct Args {
    /// The folder for the images and the mount point
    dir: PathBuf,
    /// The size of the sparse image that plays the SSD [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    ssd_size: Option<u64>,
    /// The size of the sparse image that plays the HDD [default: 16G]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    hdd_size: Option<u64>,
    /// The tiering policy of a new pool
    #[arg(long)]
    policy: Option<String>,
    /// Mount options, as for `loris mount`
    #[arg(short = 'o', value_name = "OPTIONS")]
    options: Vec<String>,
    /// Return once it is mounted, instead of staying until Ctrl-C
    #[arg(short, long)]
    detach: bool,
}

pub(crate) fn run(args: Args, registry: &Registry) -> Result<()> {
    let options = MountOptions::parse(&args.options)?;
    let (ssd, hdd, point) = (args.dir.join("ssd.img"), args.dir.join("hdd.img"), args.dir.join("mnt"));
    // A dead mount exists, but cannot be looked at.
    if crate::mounts::handle(&point).is_err() {
        std::fs::create_dir_all(&point).with_context(|| format!("cannot make {}", shown(&point)))?;
    }
    let mut sources: Vec<_> = [&ssd, &hdd].into_iter().filter(|image| image.exists()).cloned().collect();
    // `loris device` may have taken the first images out of the pool since.
    if sources.iter().any(|image| crate::devices::identify(image).is_some()) {
        sources.retain(|image| crate::devices::identify(image).is_some());
    }
    if sources.is_empty() {
        daemon::kernel::prepare(&point)?;
        let members = vec![
            Member::new("ssd", DeviceSpec::image(&ssd, args.ssd_size.unwrap_or(SSD_BYTES_DEFAULT))?),
            Member::new("hdd", DeviceSpec::image(&hdd, args.hdd_size.unwrap_or(HDD_BYTES_DEFAULT))?),
        ];
        let policy = args.policy.as_deref().unwrap_or(loris_plugins::DEFAULT_POLICY);
        format(members, policy, Redundancy::Single, false, registry)?;
        sources = vec![ssd, hdd];
    } else if args.ssd_size.or(args.hdd_size).is_some() || args.policy.is_some() {
        note(
            "the pool exists, so it keeps its sizes and policy; `loris device` and `loris policy` change them",
        );
    }
    let welcome = welcome(&point, args.detach);
    daemon::mount(&Plan { sources, point, options, foreground: !args.detach }, registry, || {
        Ok(print(welcome)?)
    })
}

fn welcome(point: &std::path::Path, detach: bool) -> Vec<String> {
    let name = shown(point);
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-".contains(&byte));
    let word = if plain { name.clone() } else { format!("'{}'", name.replace('\'', r"'\''")) };
    // Under `cargo run` the program is not on the search path.
    let program = std::env::args_os().next().map_or_else(|| "loris".to_owned(), shown);
    vec![
        format!(
            "The pool is mounted at {name}. {}:",
            if detach { "Try" } else { "In another terminal, try" }
        ),
        String::new(),
        format!("  cp -a /usr/share/doc {word}"),
        format!("  {program} status {word}"),
        format!("  {program} move {word}/doc --to hdd"),
        format!("  {program} where {word}/doc"),
        format!("  {program} top {word}"),
        String::new(),
        if detach {
            format!("`{program} umount {word}` unmounts it.")
        } else {
            "Ctrl-C unmounts it.".to_owned()
        },
    ]
}
