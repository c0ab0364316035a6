//! Why a pool could not be made, opened or changed.

use loris_interface::{Error, format_size};

use crate::plugin::SpecError;
use crate::settings::Redundancy;

/// A refused or failed administrative call.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant and its fields")]
pub enum PoolError {
    #[error(transparent)]
    Files(#[from] Error),
    #[error(transparent)]
    Policy(#[from] SpecError),
    #[error("{0}")]
    Invalid(&'static str),
    #[error("none of the devices holds a finished pool: format them again")]
    NoCheckpoint,
    #[error("the pool has format {found}, and this version of Loris reads up to {known}: use a newer one")]
    NewerFormat { found: u8, known: u8 },
    #[error("{device} belongs to another pool than {other} does: name the devices of one pool")]
    Foreign { device: String, other: String },
    #[error("{device} and {other} are the same member of the pool: name only one of them")]
    Duplicate { device: String, other: String },
    #[error(
        "the pool is missing {}: attach and name every member, or do without with `-o degraded` \
         (`-o degraded,ro` changes nothing on the others)", .devices.join(", ")
    )]
    Missing { devices: Vec<String> },
    #[error(
        "{} holds an older state than the rest of the pool: if that is the right device, mount with \
         `-o degraded`; what was since written to it alone is then lost", .devices.join(", ")
    )]
    Outdated { devices: Vec<String> },
    #[error(
        "{device} and {other} were each mounted without the other, and both have changed: detach the one \
         to give up, mount with `-o degraded`, and bring it back with `loris device replace`"
    )]
    Diverged { device: String, other: String },
    #[error("none of these devices holds the pool's metadata: attach one of {}", .holders.join(", "))]
    NoMetadata { holders: Vec<String> },
    #[error("the pool has no tier {name:?}: its tiers are {}", .known.join(", "))]
    NoTier { name: String, known: Vec<String> },
    #[error("the pool has no such device: `loris status` lists its members")]
    NoDevice,
    #[error("the file is pinned to another tier: `loris unpin` it first")]
    Pinned,
    #[error("{redundancy} needs {needed} devices{}, and there would be {available}", if *.in_one_tier { " in one tier" } else { "" })]
    TooFewDevices { redundancy: Redundancy, needed: usize, available: usize, in_one_tier: bool },
    #[error(
        "{device} holds {}, and the other devices have room for {} of it: add a device or delete files",
        format_size(*.held_bytes), format_size(*.room_bytes)
    )]
    WouldNotFit { device: String, held_bytes: u64, room_bytes: u64 },
    #[error(
        "{redundancy} needs room for at least {}, and the devices have it for {}: add a device, delete files, or \
         set it on fewer of them", format_size(*.needed_bytes), format_size(*.room_bytes)
    )]
    NoRoomForRedundancy { redundancy: Redundancy, needed_bytes: u64, room_bytes: u64 },
}
