//! Reading the label of a pool in format 1.

use loris_interface::{DeviceId, DeviceKind, LogChain};
use serde::Deserialize;

use super::label::Label;
use crate::members::{Committed, Leaving, MemberEntry, MemberId, Replica, TierEntry, Trust};
use crate::plugin::Tier;

#[derive(Deserialize)]
struct OldMember {
    id: MemberId,
    device: DeviceId,
    name: String,
    tier: Tier,
    kind: DeviceKind,
    /// It is in the slowest tier and keeps all metadata. Every faster device keeps what fits.
    anchor: bool,
    filling: bool,
    partial: bool,
    draining: bool,
    abandoned: bool,
    has_garbage: bool,
    committed: Committed,
    trust: Option<Trust>,
}

#[derive(Deserialize)]
pub(super) struct OldLabel {
    epoch: u64,
    number: u64,
    tag: u64,
    parent_tag: u64,
    tiers: Vec<String>,
    members: Vec<OldMember>,
    last_member: u16,
    meta_index_pages: u32,
    journal_bytes: u64,
    log_chain: LogChain,
    log_members: Vec<MemberId>,
    last_stamp: u64,
    default_tolerance: u8,
    sweep: bool,
}

impl OldMember {
    fn upgrade(self, tiers: usize) -> MemberEntry {
        let Self { id, device, name, tier, kind, committed, trust, .. } = self;
        let keeps_metadata = (self.anchor || tier.index() + 1 < tiers) && !self.filling;
        let replica = if keeps_metadata { Replica::Format1 { whole: !self.partial } } else { Replica::None };
        let leaving =
            self.draining.then_some(if self.abandoned { Leaving::Abandoned } else { Leaving::Draining });
        let has_garbage = self.has_garbage || self.filling;
        MemberEntry {
            id,
            device,
            name,
            tier,
            kind,
            replica,
            leaving,
            has_garbage,
            committed,
            spare: 0,
            is_returning: false,
            trust,
        }
    }
}

impl From<OldLabel> for Label {
    fn from(old: OldLabel) -> Self {
        Self {
            epoch: old.epoch,
            number: old.number,
            tag: old.tag,
            parent_tag: old.parent_tag,
            members: old.members.into_iter().map(|member| member.upgrade(old.tiers.len())).collect(),
            // Indexes of format 1 name a tier by its rank.
            tiers: (0..=u8::MAX).zip(old.tiers).map(|(id, name)| TierEntry { id, name }).collect(),
            last_member: old.last_member,
            meta_index_pages: old.meta_index_pages,
            journal_bytes: old.journal_bytes,
            log_chain: old.log_chain,
            log_members: old.log_members,
            last_stamp: old.last_stamp,
            default_tolerance: old.default_tolerance,
            sweep: old.sweep,
        }
    }
}
