//! The error counts of the devices, over all mounts.

use std::collections::BTreeMap;

use loris_interface::DeviceId;
use serde::{Deserialize, Serialize};

use crate::members::{Member, Members};
use crate::report::DeviceErrors;

/// Those of one device, as they are stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Counts {
    read_errors: u64,
    checksum_errors: u64,
    /// The mounts in which it stopped taking writes.
    write_failures: u64,
    /// How many of the read and checksum errors a scrub has followed that left the device clean.
    cleared: u64,
    /// What the last scrub of it could not repair.
    unrepaired: u64,
}

impl Counts {
    /// The errors that a scrub can follow up.
    pub(super) fn bad_reads(self) -> u64 {
        self.read_errors.saturating_add(self.checksum_errors)
    }

    pub(super) fn status(self) -> DeviceErrors {
        let Self { read_errors, checksum_errors, write_failures, cleared, unrepaired } = self;
        let uncleared = self.bad_reads().saturating_sub(cleared);
        DeviceErrors { read_errors, checksum_errors, write_failures, uncleared, unrepaired }
    }
}

/// What is stored: the counts of the members that have any.
pub(super) type Table = BTreeMap<DeviceId, Counts>;

/// The counts without what the modules have met in this mount, which they count themselves.
#[derive(Default)]
pub(super) struct Errors(pub(super) Table);

impl Errors {
    pub(super) fn of(&self, member: &Member) -> Counts {
        let before = self.0.get(&member.device).copied().unwrap_or_default();
        let health = member.module.as_ref().map(|module| module.health()).unwrap_or_default();
        Counts {
            read_errors: before.read_errors.saturating_add(health.read_errors),
            checksum_errors: before.checksum_errors.saturating_add(health.checksum_errors),
            write_failures: before.write_failures.saturating_add(health.failed.into()),
            ..before
        }
    }

    pub(super) fn table(&self, members: &Members) -> Table {
        let counts = members.iter().map(|member| (member.device, self.of(member)));
        counts.filter(|(_, counts)| *counts != Counts::default()).collect()
    }

    /// A scrub has been over all of a device, after `followed` of its bad reads.
    pub(super) fn note_scrub(&mut self, device: DeviceId, followed: u64, unrepaired: u64) {
        let counts = self.0.entry(device).or_default();
        counts.unrepaired = unrepaired;
        if unrepaired == 0 {
            counts.cleared = followed;
        }
    }
}
