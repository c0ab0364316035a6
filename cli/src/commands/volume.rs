//! `loris volume`.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use loris_interface::{format_size, parse_size};

use crate::control::{Client, Request, VolumeReport};
use crate::mounts;
use crate::text::{Output, Table, shown};

/// Make, list, snapshot, clone and delete volumes
///
/// A volume appears as a directory, and draws on the pool's free space up to its quota.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  loris volume create /mnt/pool/home\n  loris volume list /mnt/pool")]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Make an empty volume
    #[command(after_help = "Examples:\n  loris volume create /mnt/pool/home --quota 100G")]
    Create {
        /// Where it appears; this must not exist
        path: PathBuf,
        /// The most data that it may hold
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        quota: Option<u64>,
    },
    /// List the pool's volumes and what they hold
    #[command(after_help = "Examples:\n  loris volume list /mnt/pool")]
    List {
        /// Any path in the pool
        dir: PathBuf,
        #[command(flatten)]
        output: Output,
    },
    /// Delete a volume or snapshot with all its files; the space comes back in the background
    #[command(after_help = "Examples:\n  loris volume delete /mnt/pool/home-monday")]
    Delete {
        /// The top of the volume
        path: PathBuf,
    },
    /// Make a read-only copy of a volume, sharing all its data
    #[command(after_help = "Examples:\n  loris volume snapshot /mnt/pool/home /mnt/pool/home-monday")]
    Snapshot(Copy),
    /// Make a writable copy of a volume or snapshot, sharing all its data
    #[command(after_help = "Examples:\n  loris volume clone /mnt/pool/home-monday /mnt/pool/experiment")]
    Clone(Copy),
    /// Change or lift a volume's quota
    #[command(
        after_help = "Examples:\n  loris volume quota /mnt/pool/home 200G\n  loris volume quota /mnt/pool/home none"
    )]
    Quota {
        /// The top of the volume
        path: PathBuf,
        /// A size, or `none`
        #[arg(value_parser = parse_quota)]
        size: Quota,
    },
}

#[derive(clap::Args)]
struct Copy {
    /// The top of a volume; the mount point is the first volume
    #[arg(value_name = "SRC")]
    source: PathBuf,
    /// Where the copy appears, in the same pool; this must not exist
    #[arg(value_name = "DST")]
    target: PathBuf,
}

#[derive(Clone)]
struct Quota(Option<u64>);

fn parse_quota(text: &str) -> Result<Quota> {
    Ok(Quota((text != "none").then(|| parse_size(text)).transpose()?))
}

pub(crate) fn run(args: Args) -> Result<()> {
    match args.action {
        Action::Create { path, quota } => {
            let (client, parent, name) = open_parent(&path)?;
            // The mask can be read only by setting it. This process makes no file afterwards.
            let mode = 0o777 & !rustix::process::umask(rustix::fs::Mode::RWXO).bits() as u16;
            let created =
                client.call(&Request::CreateVolume { name, mode, quota_bytes: quota }, Some(parent));
            created.with_context(|| format!("cannot make volume {}", shown(&path)))
        }
        Action::List { dir, output } => {
            let volumes: Vec<VolumeReport> = Client::to_pool(&dir)?.call(&Request::Volumes, None)?;
            output.show(&serde_json::json!({ "volumes": volumes }), |_| lines(&volumes))
        }
        Action::Delete { path } => {
            ensure!(
                mounts::Mount::at(&path)?.is_none(),
                "{} is the mount point: its volume stays",
                shown(&path)
            );
            let (client, parent, name) = open_parent(&path)?;
            let deleted = client.call(&Request::DeleteVolume { name }, Some(parent));
            deleted.with_context(|| format!("cannot delete volume {}", shown(&path)))
        }
        Action::Snapshot(paths) => copy(&paths, true),
        Action::Clone(paths) => copy(&paths, false),
        Action::Quota { path, size } => {
            let (client, top) = Client::open(&path)?;
            client.call(&Request::SetQuota { quota_bytes: size.0 }, Some(top)).with_context(|| shown(&path))
        }
    }
}

/// The directory that holds `path`, and the name in it.
fn open_parent(path: &Path) -> Result<(Client, OwnedFd, OsString)> {
    let name = path.file_name().with_context(|| format!("{} does not end in a name", shown(path)))?;
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let (client, parent) = Client::open(parent)?;
    Ok((client, parent, name.into()))
}

fn copy(Copy { source, target }: &Copy, snapshot: bool) -> Result<()> {
    let (client, parent, name) = open_parent(target)?;
    let (mount, inode) = mounts::identify(mounts::handle(source)?)?;
    ensure!(mount == client.mount.number, "{} and {} are not in the same pool", shown(source), shown(target));
    let copied = client.call(&Request::CloneVolume { source: inode, name, snapshot }, Some(parent));
    copied.with_context(|| format!("cannot copy volume {} to {}", shown(source), shown(target)))
}

fn lines(volumes: &[VolumeReport]) -> Vec<String> {
    let mut table = Table::new(&[">ID", "KIND", ">FILES", ">USED", ">QUOTA", "POLICY", "PATH"]);
    for VolumeReport { path, policy, status } in volumes {
        let kind = match (status.origin, status.snapshot) {
            (Some(origin), true) => format!("snapshot of {origin}"),
            (Some(origin), false) => format!("clone of {origin}"),
            (None, true) => "snapshot".to_owned(),
            (None, false) => "volume".to_owned(),
        };
        let (used, quota) =
            (format_size(status.used_bytes), status.quota_bytes.map_or("-".to_owned(), format_size));
        table.row([
            status.id.to_string(),
            kind,
            status.files.to_string(),
            used,
            quota,
            policy.clone(),
            path.clone(),
        ]);
    }
    table.lines()
}
