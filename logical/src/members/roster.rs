//! Who is a member.

use std::ops::Deref;
use std::sync::Arc;

use loris_interface::{DeviceId, Module};
use parking_lot::RwLock;

use super::{MEMBERS_MAX, Member, MemberId, TierEntry};
use crate::error::PoolError;
use crate::plugin::Tier;

/// The members at one moment, by tier and then by id.
#[derive(Clone)]
pub(crate) struct Members {
    all: Arc<[Arc<Member>]>,
    pub(crate) slowest: Tier,
    /// The highest id that has been given out.
    pub(crate) last_id: u16,
}

impl Deref for Members {
    type Target = [Arc<Member>];

    fn deref(&self) -> &Self::Target {
        &self.all
    }
}

impl Members {
    pub(crate) fn new(mut all: Vec<Arc<Member>>, slowest: Tier, last_id: u16) -> Self {
        all.sort_by_key(|member| (member.tier, member.id));
        Self { all: all.into(), slowest, last_id }
    }

    pub(crate) fn by_id(&self, id: MemberId) -> Option<&Arc<Member>> {
        self.iter().find(|member| member.id == id)
    }

    pub(crate) fn by_device(&self, device: DeviceId) -> Option<&Arc<Member>> {
        self.iter().find(|member| member.device == device)
    }

    /// Whether `id` is a member that new file data may go to.
    pub(crate) fn takes_data(&self, id: MemberId) -> bool {
        self.by_id(id).is_some_and(|member| member.takes_data())
    }

    /// Whether `id` is a member that is out of service, and may yet come back.
    pub(crate) fn is_awaited(&self, id: MemberId) -> bool {
        self.by_id(id).is_some_and(|member| member.online().is_none() && member.leaving().is_none())
    }

    pub(crate) fn online(&self) -> impl Iterator<Item = (&Arc<Member>, &dyn Module)> {
        self.iter().filter_map(|member| Some((member, member.online()?)))
    }

    pub(crate) fn in_tier(&self, tier: Tier) -> impl Iterator<Item = &Arc<Member>> {
        self.iter().filter(move |member| member.tier == tier)
    }

    /// Whether `member` is above the slowest tier.
    pub(crate) fn is_fast(&self, member: &Member) -> bool {
        member.tier != self.slowest
    }

    /// The working devices above the slowest tier.
    pub(crate) fn fast(&self) -> impl Iterator<Item = (&Arc<Member>, &dyn Module)> {
        self.online().filter(|(member, _)| self.is_fast(member))
    }

    /// The working devices that have all of the metadata, those of the slowest tier perhaps with a lag.
    pub(crate) fn replicas(&self) -> impl Iterator<Item = (&Arc<Member>, &dyn Module)> {
        self.online().filter(|(member, _)| member.replica().is_whole())
    }

    /// How many of those are in the slowest tier.
    pub(crate) fn slow_replica_count(&self) -> usize {
        self.replicas().filter(|(member, _)| !self.is_fast(member)).count()
    }

    /// How many of the devices that `count` each tier has.
    pub(crate) fn tier_sizes(&self, counts: impl Fn(&Member) -> bool) -> Vec<usize> {
        (0..=self.slowest.0)
            .map(|rank| self.in_tier(Tier(rank)).filter(|member| counts(member)).count())
            .collect()
    }
}

/// The owner of the list of members, and of the tiers' names.
pub(crate) struct Roster {
    tiers: Vec<TierEntry>,
    members: RwLock<Members>,
}

impl Roster {
    pub(crate) fn new(tiers: Vec<TierEntry>, members: Members) -> Self {
        Self { tiers, members: RwLock::new(members) }
    }

    pub(crate) fn members(&self) -> Members {
        self.members.read().clone()
    }

    pub(crate) fn slowest(&self) -> Tier {
        Tier(self.tiers.len() as u8 - 1)
    }

    /// Fastest first.
    pub(crate) fn tier_names(&self) -> Vec<String> {
        self.tiers.iter().map(|tier| tier.name.clone()).collect()
    }

    pub(crate) fn tier_name(&self, tier: Tier) -> String {
        self.tiers.get(tier.index()).map(|tier| tier.name.clone()).unwrap_or_default()
    }

    pub(crate) fn tier(&self, name: &str) -> Result<Tier, PoolError> {
        let rank = self.tiers.iter().position(|known| known.name == name);
        rank.map(|rank| Tier(rank as u8))
            .ok_or_else(|| PoolError::NoTier { name: name.to_owned(), known: self.tier_names() })
    }

    pub(crate) fn add(&self, tier: Tier, module: Arc<dyn Module>) -> Result<(), PoolError> {
        let mut members = self.members.write();
        let id = MemberId(members.last_id.saturating_add(1));
        if members.len() >= MEMBERS_MAX || id == MemberId::NONE {
            return Err(PoolError::Invalid("a pool has at most 48 devices"));
        }
        let all = members.iter().cloned().chain([Member::blank(id, tier, module)]).collect();
        *members = Members::new(all, members.slowest, id.0);
        Ok(())
    }

    pub(crate) fn remove(&self, id: MemberId) {
        let mut members = self.members.write();
        let staying = members.iter().filter(|member| member.id != id).cloned().collect();
        *members = Members::new(staying, members.slowest, members.last_id);
    }
}
