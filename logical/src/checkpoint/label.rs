//! What the pool stores in the superblock of each device that takes part in a checkpoint.

use loris_interface::{DeviceId, Error, LogChain, Result};
use serde::{Deserialize, Serialize};

use super::format1::OldLabel;
use crate::error::PoolError;
use crate::members::{MEMBERS_MAX, MemberEntry, MemberId, TierEntry, TierIds};
use crate::plugin::{TIERS_MAX, Tier};

/// The version of the label, the indexes and the journal. It is the label's first byte.
pub(super) const FORMAT: u8 = 2;
const MALFORMED: Error = Error::Malformed { what: "the pool's label" };
/// Counts stay far below this, so that adding to one cannot overflow.
const COUNT_MAX: u64 = 1 << 62;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Label {
    /// Rises when the pool goes on without a device, so that whatever that device holds is older.
    pub(crate) epoch: u64,
    pub(crate) number: u64,
    /// Random. Tells this checkpoint from an abandoned one of the same number.
    pub(crate) tag: u64,
    /// The tag of the checkpoint that it follows.
    pub(crate) parent_tag: u64,
    pub(crate) tiers: Vec<TierEntry>,
    pub(crate) members: Vec<MemberEntry>,
    pub(crate) last_member: u16,
    pub(crate) meta_index_pages: u32,
    /// Zero if every replica of the metadata is up to date.
    pub(crate) journal_bytes: u64,
    pub(crate) log_chain: LogChain,
    pub(crate) log_members: Vec<MemberId>,
    pub(crate) last_stamp: u64,
    /// The tolerance of the pool's default redundancy.
    pub(crate) default_tolerance: u8,
    /// The sweep has work to do that no volume's record shows.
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
        let label = match format {
            FORMAT => postcard::from_bytes(rest),
            _ => postcard::from_bytes::<OldLabel>(rest).map(Self::from),
        };
        let label = label.map_err(|_| MALFORMED)?;
        let sound = (1..=TIERS_MAX).contains(&label.tiers.len())
            && label.tier_ids().is_ok()
            && (1..=MEMBERS_MAX).contains(&label.members.len())
            && label.members.iter().all(|member| member.tier.index() < label.tiers.len())
            && [label.epoch, label.number, label.last_stamp].iter().all(|&count| count < COUNT_MAX);
        Ok(sound.then_some(label).ok_or(MALFORMED)?)
    }

    pub(crate) fn tier_ids(&self) -> Result<TierIds> {
        TierIds::new(&self.tiers).ok_or(MALFORMED)
    }

    pub(crate) fn slowest(&self) -> Tier {
        Tier(self.tiers.len() as u8 - 1)
    }

    pub(crate) fn entry(&self, device: DeviceId) -> Option<&MemberEntry> {
        self.members.iter().find(|entry| entry.device == device)
    }
}
