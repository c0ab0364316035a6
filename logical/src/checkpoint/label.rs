//! What the pool stores in the superblock of each device that takes part in a checkpoint.

use loris_interface::{DeviceId, DeviceKind, Error, Generation, LogChain, Result};
use serde::{Deserialize, Serialize};

use crate::PoolError;
use crate::members::{Duties, MEMBERS_MAX, MemberId};
use crate::plugin::{TIERS_MAX, Tier};

/// The version of the label, the indexes and the journal. It is the label's first byte.
const FORMAT: u8 = 1;
const MALFORMED: Error = Error::Malformed { what: "the pool's label" };
/// Counts stay far below this, so that adding to one cannot overflow.
const COUNT_MAX: u64 = 1 << 62;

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
    /// The pool saw it fail, and went on because each later write to it had another copy.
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
    pub(crate) duties: Duties,
    pub(crate) committed: Committed,
    /// Set if the pool went on without it.
    pub(crate) trust: Option<Trust>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Label {
    /// Rises when the pool goes on without a device, so that whatever that device holds is older.
    pub(crate) epoch: u64,
    pub(crate) number: u64,
    /// Random. Tells this checkpoint from an abandoned one of the same number.
    pub(crate) tag: u64,
    /// The tag of the checkpoint that it follows.
    pub(crate) parent_tag: u64,
    pub(crate) tiers: Vec<String>,
    pub(crate) members: Vec<MemberEntry>,
    pub(crate) last_member: u16,
    pub(crate) meta_index_pages: u32,
    /// Zero if the anchors are up to date.
    pub(crate) journal_bytes: u64,
    pub(crate) log_chain: LogChain,
    pub(crate) log_members: Vec<MemberId>,
    pub(crate) last_stamp: u64,
    /// The tolerance of the pool's default redundancy.
    pub(crate) default_tolerance: u8,
    /// The sweep has work to do.
    pub(crate) sweep: bool,
}

impl Label {
    pub(crate) fn encode(&self) -> Result<Vec<u8>> {
        postcard::to_extend(self, vec![FORMAT]).map_err(|_| MALFORMED)
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, PoolError> {
        let (&format, rest) = bytes.split_first().ok_or(MALFORMED)?;
        if format > FORMAT {
            return Err(PoolError::NewerFormat { found: format, known: FORMAT });
        }
        let label: Self = postcard::from_bytes(rest).map_err(|_| MALFORMED)?;
        let sound = (2..=TIERS_MAX).contains(&label.tiers.len())
            && (1..=MEMBERS_MAX).contains(&label.members.len())
            && label.members.iter().all(|member| member.tier.index() < label.tiers.len())
            && [label.epoch, label.number, label.last_stamp].iter().all(|&count| count < COUNT_MAX);
        Ok(sound.then_some(label).ok_or(MALFORMED)?)
    }

    pub(crate) fn slowest(&self) -> Tier {
        Tier(self.tiers.len() as u8 - 1)
    }

    pub(crate) fn entry(&self, device: DeviceId) -> Option<&MemberEntry> {
        self.members.iter().find(|entry| entry.device == device)
    }
}
