//! Finds the checkpoint that a set of devices should be opened at.

use std::cmp::Reverse;
use std::sync::Arc;

use loris_interface::{ClosedModule, DeviceId, Saved};

use super::label::{FORMAT, Label};
use crate::error::PoolError;
use crate::members::{Drift, Member, MemberEntry, Members, Trust};
use crate::report::DeviceState;

/// A device, with its checkpoints decoded, newest first.
struct Found {
    module: Box<dyn ClosedModule>,
    checkpoints: Vec<(Saved, Label)>,
}

impl Found {
    fn new(module: Box<dyn ClosedModule>) -> Result<Self, PoolError> {
        let labelled = module.checkpoints().iter().filter(|saved| !saved.label.is_empty());
        let decoded = labelled.map(|saved| Ok((saved.clone(), Label::decode(&saved.label)?)));
        let mut checkpoints = decoded.collect::<Result<Vec<_>, PoolError>>()?;
        checkpoints.sort_by_key(|(saved, label)| Reverse((saved.generation, label.epoch)));
        Ok(Self { module, checkpoints })
    }

    fn device(&self) -> DeviceId {
        self.module.identity().device
    }

    fn name(&self) -> String {
        self.module.name().to_owned()
    }

    /// The checkpoint that `entry` names.
    fn checkpoint(&self, entry: &MemberEntry) -> Option<&Saved> {
        let named = |(saved, label): &&(Saved, Label)| {
            (saved.generation, label.tag) == (entry.committed.generation, entry.committed.tag)
        };
        self.checkpoints.iter().find(named).map(|(saved, _)| saved)
    }
}

pub(crate) struct Recovered {
    pub(crate) label: Label,
    pub(crate) members: Members,
    /// The highest checkpoint number seen, abandoned ones included.
    pub(crate) last_number: u64,
    /// A member that the label counts on is not being used, which must be recorded before all else.
    pub(crate) forked: bool,
    /// A device in service has its label in an older format.
    pub(crate) outdated_format: bool,
    /// Devices of this pool that are no longer, or were never quite, its members.
    pub(crate) strangers: Vec<String>,
}

/// The members that a device's newest checkpoint lists, each with its last known path. Empty if
/// the device has none that this version can read.
pub fn members(module: &dyn ClosedModule) -> Vec<(DeviceId, String)> {
    let label = module.checkpoints().iter().find_map(|saved| Label::decode(&saved.label).ok());
    label.into_iter().flat_map(|label| label.members).map(|entry| (entry.device, entry.name)).collect()
}

/// The devices that are there, but lack the state that `label` names.
fn mismatches(label: &Label, found: &[Found]) -> Vec<DeviceId> {
    let lacks = |found: &&Found| {
        label
            .entry(found.device())
            .is_some_and(|entry| entry.trust.is_none() && found.checkpoint(entry).is_none())
    };
    found.iter().filter(lacks).map(Found::device).collect()
}

/// Whether `label` is whole without the devices that lack it, or are not there. Each of the former
/// has the checkpoint before, and all that it has forgotten is on other devices too.
fn is_covered(label: &Label, found: &[Found]) -> bool {
    let device = |entry: &MemberEntry| found.iter().find(|found| found.device() == entry.device);
    let counted_on = label.members.iter().filter(|entry| entry.trust.is_none());
    let (held, lacking): (Vec<_>, Vec<_>) =
        counted_on.partition(|entry| device(entry).is_some_and(|found| found.checkpoint(entry).is_some()));
    let may_lack = |entry: &&MemberEntry| {
        let Some(found) = device(entry) else { return true };
        // One that was joining has only its blank state, with no label.
        let newest = found.module.checkpoints().iter().map(|saved| saved.generation.0).max();
        let is_one_short = newest.is_some_and(|newest| newest + 1 == entry.committed.generation.0);
        is_one_short && entry.committed.tag == label.tag && usize::from(entry.spare) >= lacking.len()
    };
    let has_metadata = |entry: &&MemberEntry| {
        entry.replica.is_whole() && (entry.tier != label.slowest() || label.journal_bytes == 0)
    };
    lacking.iter().all(may_lack) && held.iter().any(has_metadata)
}

/// The newest checkpoint, unless it did not reach every device and an earlier one fits better.
/// Where the others make up for a device that lacks it, it stands: it may have been acknowledged,
/// and forgotten since.
///
/// An earlier one must be what the newest followed, or one that every device with the newest still has.
/// No device then goes back by more than one checkpoint, whose blocks it has not reused.
fn choose(found: &[Found]) -> Option<Label> {
    let mut labels: Vec<_> =
        found.iter().flat_map(|found| &found.checkpoints).map(|(_, label)| label).collect();
    labels.sort_by_key(|label| Reverse((label.epoch, label.number, label.tag)));
    let newest = *labels.first()?;
    if !mismatches(newest, found).is_empty() && is_covered(newest, found) {
        return Some(newest.clone());
    }
    // A device that the newest has gone on without may well lack the one before it too.
    let counted_on = |device: &DeviceId| newest.entry(*device).is_none_or(|entry| entry.trust.is_none());
    let lacking = |label: &Label| mismatches(label, found).into_iter().filter(counted_on).collect::<Vec<_>>();
    let has = |found: &Found, label: &Label| {
        label.entry(found.device()).and_then(|entry| found.checkpoint(entry)).is_some()
    };
    // One that was joining the pool has no past, and is left out of an earlier checkpoint.
    let can_go_back = |found: &Found, label: &Label| {
        has(found, label) || (found.checkpoints.len() == 1 && label.entry(found.device()).is_none())
    };
    let within_reach = |label: &&Label| {
        let kept = label.tag == newest.parent_tag
            || found.iter().all(|found| !has(found, newest) || can_go_back(found, label));
        kept && lacking(label).iter().all(|device| lacking(newest).contains(device))
    };
    let misfit = |label: &&Label| (lacking(label).len(), mismatches(label, found).len());
    labels.into_iter().filter(within_reach).min_by_key(misfit).cloned()
}

fn refuse_mixtures(found: &[Found]) -> Result<(), PoolError> {
    for (index, device) in found.iter().enumerate() {
        for other in &found[..index] {
            if device.module.identity().pool != other.module.identity().pool {
                return Err(PoolError::Foreign { device: device.name(), other: other.name() });
            }
            if device.device() == other.device() {
                return Err(PoolError::Duplicate { device: device.name(), other: other.name() });
            }
        }
    }
    Ok(())
}

/// Refuses a device that comes back from a life of its own: bringing it up to date would erase that.
fn refuse_divergence(label: &Label, found: &[Found]) -> Result<(), PoolError> {
    for device in found {
        let trust = label.entry(device.device()).and_then(|entry| entry.trust);
        let Some((trust, (_, own))) = trust.zip(device.checkpoints.first()) else { continue };
        let shunned = |other: &&Found| {
            own.entry(other.device()).is_some_and(|entry| entry.trust.is_some())
                && label.entry(other.device()).is_some_and(|entry| entry.trust.is_none())
        };
        // A device that both count on has had one history, so the other label was never committed.
        let shared = |entry: &MemberEntry| {
            entry.trust.is_none() && own.entry(entry.device).is_some_and(|own| own.trust.is_none())
        };
        let apart = own.epoch > trust.epoch && !label.members.iter().any(shared);
        if let Some(other) = found.iter().find(shunned).filter(|_| apart) {
            return Err(PoolError::Diverged { device: device.name(), other: other.name() });
        }
    }
    Ok(())
}

fn refuse_gaps(label: &Label, found: &[Found], degraded: bool) -> Result<(), PoolError> {
    let present = |entry: &MemberEntry| found.iter().find(|found| found.device() == entry.device);
    let absent =
        label.members.iter().filter(|entry| present(entry).is_none_or(|found| found.checkpoints.is_empty()));
    let devices: Vec<_> = absent.map(|entry| entry.name.clone()).collect();
    if !degraded && !devices.is_empty() {
        return Err(PoolError::Missing { devices });
    }
    let outdated = mismatches(label, found);
    if !degraded && outdated.len() > label.default_tolerance.into() && !is_covered(label, found) {
        let devices =
            found.iter().filter(|found| outdated.contains(&found.device())).map(Found::name).collect();
        return Err(PoolError::Outdated { devices });
    }
    let current = |entry: &&MemberEntry| entry.tier != label.slowest() || label.journal_bytes == 0;
    let holders = || {
        label
            .members
            .iter()
            .filter(|entry| entry.trust.is_none() && entry.replica.is_readable())
            .filter(current)
    };
    if !holders().any(|entry| present(entry).is_some_and(|found| found.checkpoint(entry).is_some())) {
        return Err(PoolError::NoMetadata { holders: holders().map(|entry| entry.name.clone()).collect() });
    }
    Ok(())
}

fn open_member(
    label: &Label,
    entry: &MemberEntry,
    found: Option<Found>,
    degraded: bool,
    is_covered: bool,
) -> Result<Member, PoolError> {
    let mut trust =
        entry.trust.unwrap_or(Trust { through: label.number, epoch: label.epoch, covered: false });
    let absent =
        |trust| Member::new(&MemberEntry { trust: Some(trust), ..entry.clone() }, DeviceState::Missing, None);
    let Some((found, (newest, own))) =
        found.and_then(|found| found.checkpoints.first().cloned().map(|newest| (found, newest)))
    else {
        return Ok(absent(trust));
    };
    let exact = found.checkpoint(entry).cloned();
    let is_behind = exact.is_none() && newest.generation <= entry.committed.generation;
    if is_behind && own.number < trust.through {
        trust.covered = is_covered && entry.trust.is_none();
        // One that lacks just this checkpoint had no part in those since its own, unless it was away.
        trust.through = if trust.covered && !entry.is_returning {
            own.number.max(label.number.saturating_sub(1))
        } else {
            own.number
        };
    }
    // One that was behind, and whose readmission was cut short, still has what it had before that.
    let before = found.checkpoints.iter().find(|(_, theirs)| theirs.number <= trust.through);
    let newest =
        before.filter(|_| is_behind && own.number > label.number).map_or(newest, |(saved, _)| saved.clone());
    let (saved, state, drift) = match exact {
        Some(saved) if entry.trust.is_none() => (saved, DeviceState::Online, Drift::None),
        // Anything newer is a commit that it failed in, or its own readmission, cut short. Neither
        // let it reuse the blocks of this one.
        Some(saved)
            if saved == newest || trust.covered || (own.epoch > trust.epoch && own.number > label.number) =>
        {
            (saved, DeviceState::Stale, Drift::None)
        }
        _ if newest.generation < entry.committed.generation => (newest, DeviceState::Stale, Drift::Behind),
        _ => {
            trust.covered &= !is_behind;
            (newest, DeviceState::Stale, Drift::Ahead)
        }
    };
    match found.module.open(&saved) {
        Ok(module) => {
            let trust = (state == DeviceState::Stale).then_some(trust);
            Ok(Member::new(&MemberEntry { trust, ..entry.clone() }, state, Some(module)).with_drift(drift))
        }
        Err(error) if degraded => {
            tracing::warn!(%error, "leaving out a device that cannot be opened");
            Ok(absent(trust))
        }
        Err(error) => Err(PoolError::Missing { devices: vec![format!("{} ({error})", entry.name)] }),
    }
}

/// Opens the devices. Nothing is written to any of them unless the set is acceptable.
pub(crate) fn recover(modules: Vec<Box<dyn ClosedModule>>, degraded: bool) -> Result<Recovered, PoolError> {
    let mut found = modules.into_iter().map(Found::new).collect::<Result<Vec<_>, _>>()?;
    refuse_mixtures(&found)?;
    let label = choose(&found).ok_or(PoolError::NoCheckpoint)?;
    for device in found.iter_mut().filter(|device| device.checkpoints.is_empty()) {
        // It was being added when the power failed, and a mount has since been tried without it.
        if label.entry(device.device()).is_some() {
            let blank = device.module.checkpoints().first();
            device.checkpoints.extend(blank.map(|blank| (blank.clone(), Label::default())));
        }
    }
    refuse_divergence(&label, &found)?;
    refuse_gaps(&label, &found, degraded)?;
    let last_number = found.iter().flat_map(|found| &found.checkpoints).map(|(_, label)| label.number).max();
    let is_outdated = |found: &Found| {
        let saved = label.entry(found.device()).and_then(|entry| found.checkpoint(entry));
        saved.is_some_and(|saved| saved.label.first() != Some(&FORMAT))
    };
    let outdated_format = found.iter().any(is_outdated);
    let (mut members, is_covered) = (Vec::new(), is_covered(&label, &found));
    let mut forked = false;
    for entry in &label.members {
        let device =
            found.iter().position(|found| found.device() == entry.device).map(|at| found.swap_remove(at));
        let member = open_member(&label, entry, device, degraded, is_covered)?;
        forked |= entry.trust.is_none() && member.online().is_none();
        members.push(Arc::new(member));
    }
    Ok(Recovered {
        members: Members::new(members, label.slowest(), label.last_member),
        outdated_format,
        last_number: last_number.unwrap_or(label.number),
        forked,
        strangers: found.iter().map(Found::name).collect(),
        label,
    })
}
