//! What the label says of one device.

use loris_interface::{DeviceId, DeviceKind, Generation};
use serde::{Deserialize, Serialize};

use crate::plugin::Tier;

/// The most devices in a pool. A file has slots for a copy on each, with some to spare.
pub(crate) const MEMBERS_MAX: usize = 48;

/// A member's short name in placements. Never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct MemberId(pub(crate) u16);

impl MemberId {
    /// Stands in a copy for a device whose part of it can no longer be trusted.
    pub(crate) const NONE: Self = Self(u16::MAX);
}

/// What a device has of the pool's metadata.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Replica {
    /// Nothing that counts.
    #[default]
    None,
    /// A copy is being made. It takes writes and serves no reads.
    Filling,
    /// All of it.
    Whole,
    /// A copy that format 1 made, in the volumes of the file data. On a fast device it may have gaps.
    Format1 { whole: bool },
}

impl Replica {
    pub(crate) fn is_whole(self) -> bool {
        matches!(self, Self::Whole | Self::Format1 { whole: true })
    }

    /// Whether every page that it has is right.
    pub(crate) fn is_readable(self) -> bool {
        matches!(self, Self::Whole | Self::Format1 { .. })
    }
}

/// How a device leaves the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Leaving {
    /// Once it has been emptied.
    Draining,
    /// It was out of service when it was told to go, so what only it holds is given up.
    Abandoned,
}

/// The last checkpoint that a device took part in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Committed {
    pub(crate) generation: Generation,
    pub(crate) tag: u64,
}

/// What an absent device is known to hold, for when it comes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Trust {
    /// It has every write of the checkpoints up to this number.
    pub(crate) through: u64,
    /// The pool's epoch when it left.
    pub(crate) epoch: u64,
    /// The pool went on because each later write to it had another copy.
    pub(crate) covered: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MemberEntry {
    pub(crate) id: MemberId,
    pub(crate) device: DeviceId,
    /// Its last known path.
    pub(crate) name: String,
    pub(crate) tier: Tier,
    pub(crate) kind: DeviceKind,
    pub(crate) replica: Replica,
    pub(crate) leaving: Option<Leaving>,
    /// It may hold blocks that were given up while it was away, or too full to free them.
    pub(crate) has_garbage: bool,
    pub(crate) committed: Committed,
    /// How many devices, itself among them, could forget this checkpoint with no write of it lost.
    pub(crate) spare: u8,
    /// It was away, and this is its first checkpoint since.
    pub(crate) is_returning: bool,
    /// Set if the pool went on without it.
    pub(crate) trust: Option<Trust>,
}
