//! Which member a user means by a path or an id.
//!
//! A member is known by the id written on it, whatever its path, and a dead one by its last path.
//! Kernel names shift, so one path can be both.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use loris_logical::{DeviceState, DeviceStatus, Status};

use crate::mounts::resolve;
use crate::text::{device_name, shown};

/// What is to be done with the member.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Remove,
    Replace,
}

pub(crate) struct Choice {
    pub(crate) id: String,
    /// What the user must be told, since the path could have meant another.
    pub(crate) note: Option<String>,
}

/// Whether it has failed or is missing.
pub(crate) fn is_dead(device: &DeviceStatus) -> bool {
    matches!(device.state, DeviceState::Failed | DeviceState::Missing)
}

pub(crate) fn choose_member(status: &Status, given: &Path, purpose: Purpose) -> Result<Choice> {
    if let Some(device) =
        status.devices.iter().find(|device| given.as_os_str().eq_ignore_ascii_case(&device.id))
    {
        return Ok(Choice { id: device.id.clone(), note: None });
    }
    let (dead, working): (Vec<_>, Vec<_>) =
        meanings(status, given).into_iter().partition(|device| is_dead(device));
    let name = shown(given);
    match (&dead[..], &working[..]) {
        ([only], []) | ([], [only]) => Ok(Choice { id: only.id.clone(), note: None }),
        ([DeviceStatus { id, .. }], [DeviceStatus { id: other, .. }]) if purpose == Purpose::Replace => {
            let note = format!(
                "{name} is taken to mean the dead member {id}, which was last seen under that name; to \
                 replace the working member that has the name now, give its id, {other}"
            );
            Ok(Choice { id: id.clone(), note: Some(note) })
        }
        ([], []) => {
            let known = status.devices.iter().map(|device| shown(device_name(device, &status.devices)));
            bail!("the pool has no device {name}: its members are {}", known.collect::<Vec<_>>().join(", "))
        }
        _ => {
            let describe = |device: &&DeviceStatus| {
                format!("{} ({})", device.id, format!("{:?}", device.state).to_lowercase())
            };
            let ids: Vec<_> = dead.iter().chain(&working).map(describe).collect();
            bail!("{name} can mean several members: give one of the ids {}", ids.join(", "))
        }
    }
}

/// The members that `given` can stand for.
fn meanings<'a>(status: &'a Status, given: &Path) -> Vec<&'a DeviceStatus> {
    let found = super::identify(given);
    let present = found
        .filter(|found| found.pool.to_string() == status.pool)
        .and_then(|found| status.devices.iter().find(|device| device.id == found.device.to_string()));
    let (place, target) = (place_of(given), resolve(given).ok());
    let is_meant = |device: &&DeviceStatus| {
        let name = Path::new(&device.name);
        // A link that leads to a member, as in /dev/disk/by-id, says which is meant, whoever once
        // had the name at its end.
        let has_name =
            place_of(name) == place || present.is_none() && target.is_some() && resolve(name).ok() == target;
        // A working member is not at its recorded path if that holds another device.
        present.is_some_and(|present| present.id == device.id)
            || has_name && (is_dead(device) || found.is_none())
    };
    status.devices.iter().filter(is_meant).collect()
}

/// One spelling for a name: its folder's real path, if that still exists, and its last part as it is.
fn place_of(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let real = path.parent().and_then(|folder| folder.canonicalize().ok()).zip(path.file_name());
    real.map_or_else(|| path.clone(), |(folder, name)| folder.join(name))
}
