//! `loris device`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::format::device_parser;
use crate::control::{Client, DeviceChange, PoolReport, Request};
use crate::devices::{DeviceSpec, Purpose, choose_member, lies_on};
use crate::mounts::{self, Mount, MountNumber};
use crate::progress::{Bar, Unit};
use crate::text::{Output, note, shown};

/// Add, remove and replace the devices of a mounted pool
///
/// Each returns when the data has been moved. Interrupted, or after a crash, the work goes on in
/// the background.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  loris device add /mnt/pool --tier hdd /dev/sdc")]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    output: Output,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Erase a device and add it to a tier
    #[command(after_help = "Examples:\n  loris device add /mnt/pool --tier hdd /dev/sdc --rebalance")]
    Add {
        /// Any path in the pool
        dir: PathBuf,
        /// The tier that it joins
        #[arg(long)]
        tier: String,
        /// Spread the tier's existing data over it too
        #[arg(long)]
        rebalance: bool,
        #[command(flatten)]
        new: New,
    },
    /// Move all data off a device, and take it out of the pool
    #[command(after_help = "Examples:\n  loris device remove /mnt/pool /dev/sdb")]
    Remove {
        /// Any path in the pool
        dir: PathBuf,
        /// Its path, or its id from `loris status`
        #[arg(value_name = "DEV")]
        old: PathBuf,
        /// Remove a failed or missing device even if that gives up data
        #[arg(short, long)]
        force: bool,
    },
    /// Put a new device in the place of a working, failed or missing one
    #[command(after_help = "Examples:\n  loris device replace /mnt/pool /dev/sdb /dev/sdd")]
    Replace {
        /// Any path in the pool
        dir: PathBuf,
        /// The path of the device that leaves, or its id from `loris status`
        old: PathBuf,
        #[command(flatten)]
        new: New,
    },
}

#[derive(clap::Args)]
struct New {
    /// The new device; NEW=SIZE makes a sparse image file
    #[arg(value_name = "NEW", value_parser = device_parser())]
    device: DeviceSpec,
    /// Erase it even if it holds a file system, a partition table or a pool
    #[arg(short, long)]
    force: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let (Action::Add { dir, .. } | Action::Remove { dir, .. } | Action::Replace { dir, .. }) = &args.action;
    let client = Client::to_pool(dir)?;
    if let Action::Add { new, .. } | Action::Replace { new, .. } = &args.action {
        let path = new.device.path();
        let place = mounts::resolve(path).with_context(|| shown(path))?;
        let place = if place.exists() { &place } else { place.parent().unwrap_or(&place) };
        ensure!(
            !lies_on(place, client.mount.number, members_of),
            "{} is inside the pool itself",
            shown(path)
        );
    }
    let (request, verb, outcome) = match args.action {
        Action::Add { tier, rebalance, new: New { device, force }, .. } => {
            (Request::AddDevice { device, tier, rebalance, force }, "Rebalancing", "has joined")
        }
        Action::Remove { old, force, .. } => (
            Request::RemoveDevice { member: member(&client, &old, Purpose::Remove)?, force },
            "Draining",
            "has left",
        ),
        Action::Replace { old, new: New { device, force }, .. } => (
            Request::ReplaceDevice { member: member(&client, &old, Purpose::Replace)?, device, force },
            "Rebuilding",
            "has joined",
        ),
    };
    let mut bar = Bar::new(verb, Unit::Steps);
    let change: DeviceChange = client.run(&request, None, move |progress| bar.update(progress))?;
    change.warnings.iter().for_each(|warning| note(warning));
    args.output.show(&change, |change| vec![format!("Device {} {outcome} the pool.", change.device)])
}

/// The id of the member that the user means.
fn member(client: &Client, given: &Path, purpose: Purpose) -> Result<String> {
    let report: PoolReport = client.call(&Request::Status { lost_files_max: 0, hottest_max: 0 }, None)?;
    let choice = choose_member(&report.status, given, purpose)?;
    choice.note.iter().for_each(|remark| note(remark));
    Ok(choice.id)
}

/// The devices of the file system `number`, if it is a pool of this user's. Another user's daemon
/// could make this wait.
fn members_of(number: MountNumber) -> Vec<PathBuf> {
    let ask = || {
        let mount = Mount::all_of(number).ok()?.into_iter().next()?;
        let client =
            (mount.owner == rustix::process::geteuid().as_raw()).then(|| Client::of(&mount))?.ok()??;
        client.call::<PoolReport>(&Request::Status { lost_files_max: 0, hottest_max: 0 }, None).ok()
    };
    ask().into_iter().flat_map(|report| report.status.devices).map(|device| device.name.into()).collect()
}
