//! The devices of a pool, and the tiers that they are in.

mod entry;
mod member;
mod roster;
mod tiers;

pub(crate) use entry::{Committed, Leaving, MEMBERS_MAX, MemberEntry, MemberId, Replica, Trust};
pub(crate) use member::{Drift, Member};
pub(crate) use roster::{Members, Roster};
pub(crate) use tiers::{TierEntry, TierIds};
