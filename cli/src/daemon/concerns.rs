//! Judging a pool's condition.

use loris_interface::format_size;
use loris_logical::{DeviceErrors, DeviceState, DeviceStatus, Status};
use serde::Serialize;

use crate::control::Health;
use crate::devices::is_dead;
use crate::text::{counted, device_name};

/// One thing that is wrong. It stays the same concern for as long as its kind and subject do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(super) struct Concern {
    /// Users' programs rely on these, so one is never renamed. `docs/running.md` lists them.
    pub(super) kind: &'static str,
    /// What it is about, where there can be several of its kind.
    pub(super) subject: Option<String>,
    pub(super) health: Health,
    pub(super) message: String,
}

impl Concern {
    pub(super) fn degraded(kind: &'static str, message: String) -> Self {
        Self { kind, subject: None, health: Health::Degraded, message }
    }

    pub(super) fn damaged(kind: &'static str, message: String) -> Self {
        Self { health: Health::Damaged, ..Self::degraded(kind, message) }
    }

    pub(super) fn about(self, subject: &str) -> Self {
        Self { subject: Some(subject.to_owned()), ..self }
    }

    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        self.kind == other.kind && self.subject == other.subject
    }
}

/// The gravest of them.
pub(super) fn level<'a>(concerns: impl IntoIterator<Item = &'a Concern>) -> Health {
    concerns.into_iter().map(|concern| concern.health).max().unwrap_or(Health::Healthy)
}

/// What is wrong. Being read-only is not, if that was asked for.
pub(super) fn concerns(status: &Status, mounted_read_only: bool) -> Vec<Concern> {
    let mut concerns = Vec::new();
    if let Some(reason) = status.read_only.as_ref().filter(|_| !mounted_read_only) {
        concerns.push(Concern::damaged("read_only", format!("the pool has turned read-only: {reason}")));
    }
    concerns.extend(of_data(status));
    for device in &status.devices {
        let name = device_name(device, &status.devices);
        let found = [of_state(device, &name), of_errors(device, &name)];
        concerns.extend(found.into_iter().flatten().map(|concern| concern.about(&device.id)));
    }
    for policy in &status.policies {
        if let Some(reason) = &policy.set_aside {
            let message = format!("a safe policy stands in for {}: {reason}", policy.spec);
            concerns.push(Concern::degraded("policy_set_aside", message).about(&policy.spec));
        }
    }
    let warning = |text: &String| Concern::degraded("warning", text.clone()).about(&without_amounts(text));
    concerns.extend(status.warnings.iter().map(warning));
    concerns
}

fn of_data(status: &Status) -> Vec<Concern> {
    let (protection, mut concerns) = (&status.protection, Vec::new());
    if protection.lost_bytes > 0 {
        let size = format_size(protection.lost_bytes);
        let message =
            format!("{size} cannot be read: bring back what is missing, or restore or delete each file");
        concerns.push(Concern::damaged("lost_files", message));
    } else if !status.damaged_files.is_empty() {
        let files = counted(status.damaged_files.len() as u64, "file");
        concerns.push(Concern::damaged(
            "lost_files",
            format!("{files} cannot be read in full: restore or delete each"),
        ));
    }
    if protection.has_unlisted_damage {
        let message = "more files are damaged than could be recorded: make room, and run `loris scrub`";
        concerns.push(Concern::damaged("unlisted_damage", message.to_owned()));
    }
    if protection.under_protected_bytes > 0 {
        let outlook = match status.sweep {
            Some(_) => "that is being mended",
            None if status.devices.iter().any(is_dead) => "bring back or replace the device",
            None => "add a device or delete files, and the pool mends itself",
        };
        let size = format_size(protection.under_protected_bytes);
        concerns.push(Concern::degraded(
            "under_protected",
            format!("{size} has less redundancy than is set for it: {outlook}"),
        ));
    }
    if protection.is_being_counted {
        let message = "it is not known yet whether all files have the redundancy that is set for them";
        concerns.push(Concern::degraded("uncounted", message.to_owned()));
    }
    if protection.is_unfinished && protection.under_protected_bytes == 0 {
        let message =
            "some files do not have the pin or the kind of redundancy that is set for them: make room";
        concerns.push(Concern::degraded("unconverted", message.to_owned()));
    }
    concerns
}

fn of_state(device: &DeviceStatus, name: &str) -> Option<Concern> {
    let replace = format!("run `loris device replace DIR {} NEW`", device.id);
    let (kind, message) = match device.state {
        DeviceState::Missing => ("device_missing", format!("{name} is missing: bring it back, or {replace}")),
        DeviceState::Failed => ("device_failed", format!("{name} has failed: {replace}")),
        DeviceState::Stale => ("device_stale", format!("{name} was away, and is being brought up to date")),
        _ => return None,
    };
    Some(Concern::degraded(kind, message))
}

/// No scrub can follow up those of a dead device, which is a concern anyway.
fn of_errors(device: &DeviceStatus, name: &str) -> Option<Concern> {
    let DeviceErrors { uncleared, unrepaired, .. } = device.errors;
    if is_dead(device) {
        None
    } else if unrepaired > 0 {
        let faults = counted(unrepaired, "fault");
        let advice = "restore or delete what is damaged, then run `loris scrub`";
        Some(Concern::degraded(
            "device_unrepaired",
            format!("the last scrub left {faults} on {name}: {advice}"),
        ))
    } else if uncleared > 0 {
        let errors = counted(uncleared, "error");
        let message = format!("{name} has had {errors} that no whole scrub has followed: run `loris scrub`");
        Some(Concern::degraded("device_errors", message))
    } else {
        None
    }
}

/// A sentence with `#` for each number and its unit or noun, which stays the same as they change.
fn without_amounts(text: &str) -> String {
    let (mut words, mut kept) = (text.split(' '), Vec::new());
    while let Some(word) = words.next() {
        let is_number = word.trim_start_matches('(').starts_with(|first: char| first.is_ascii_digit());
        if is_number {
            words.next();
        }
        kept.push(if is_number { "#" } else { word });
    }
    kept.join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_warning_stays_the_same_concern_as_its_numbers_change() {
        let concern = |text: &str| {
            let mut status = Status::default();
            status.warnings.push(text.to_owned());
            concerns(&status, false).remove(0)
        };
        let first = concern("disk1 lacks 900.0 KiB for 1 file");
        assert!(first.is_same_as(&concern("disk1 lacks 1.5 MiB for 20 files")));
        assert!(!first.is_same_as(&concern("disk2 lacks 900.0 KiB for 1 file")));
    }
}
