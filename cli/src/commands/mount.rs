//! `loris mount`, which is also the helper of `mount -t fuse.loris`.

use std::path::PathBuf;

use anyhow::Result;
use loris_logical::plugin::Registry;

use crate::daemon::{self, MountOptions, Plan, options};
use crate::devices::are_absent;
use crate::text::{note, shown};

const EXAMPLES: &str = "\
Examples:
  loris mount /dev/nvme0n1 /mnt/pool
  loris mount -o allow_other,cache=1G,quiet=22:00-07:00 ssd.img hdd.img mnt
  loris mount -o degraded /dev/sda /mnt/pool";

/// Mount a pool, and return once it is mounted
///
/// One member, or the pool's id, is enough: the others are looked for beside it, where they were
/// last seen, and among the block devices.
#[derive(clap::Args)]
#[command(after_help = format!("{}\n\n{EXAMPLES}", options::HELP))]
pub(crate) struct Args {
    /// Members of the pool, or its id
    #[arg(value_name = "DEV", required = true)]
    devices: Vec<PathBuf>,
    /// The mount point
    dir: PathBuf,
    /// Mount options, separated by commas; repeats
    #[arg(short = 'o', long, value_name = "OPTIONS")]
    options: Vec<String>,
    /// Stay in the foreground until unmounted, logging to standard error
    #[arg(long)]
    foreground: bool,
    /// For the daemon: become the program DEV, in the folder DIR
    #[arg(long, hide = true)]
    event_program: bool,
    #[command(flatten)]
    from_mount: FromMount,
}

/// What mount(8) may pass to its helpers.
#[derive(clap::Args)]
struct FromMount {
    #[arg(short = 'f', hide = true)]
    fake: bool,
    #[arg(short = 'n', short_aliases = ['s', 'v'], hide = true, action = clap::ArgAction::Count)]
    _ignored: u8,
    #[arg(short = 't', hide = true)]
    _type: Option<String>,
}

pub(crate) fn run(args: Args, registry: &Registry) -> Result<()> {
    if let (true, [program]) = (args.event_program, &args.devices[..]) {
        return daemon::events::become_program(program, &args.dir);
    }
    let options = MountOptions::parse(&args.options)?;
    if args.from_mount.fake {
        note("-f is mount's dry run, so nothing was mounted; to stay attached, write --foreground");
        return Ok(());
    }
    if options.may_be_absent && are_absent(&args.devices) {
        let names: Vec<_> = args.devices.iter().map(shown).collect();
        note(&format!("cannot find {}, so nothing was mounted; nofail allows that", names.join(" or ")));
        return Ok(());
    }
    let plan = Plan { sources: args.devices, point: args.dir, options, foreground: args.foreground };
    daemon::mount(&plan, registry, || Ok(()))
}
