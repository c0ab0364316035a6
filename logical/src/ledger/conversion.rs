//! Whether files can be given more redundancy.

use super::{Ledger, Room};
use crate::error::PoolError;
use crate::layout::WIDTH_MAX;
use crate::settings::Redundancy;

/// What a change of redundancy takes at the least, summed over its files.
#[derive(Clone, Copy, Debug, Default)]
pub struct Conversion {
    /// The data that is to have the redundancy.
    pub(crate) data_bytes: u64,
    /// That which lacks some, once for each device that it should be able to lose and cannot.
    pub(crate) lacking_bytes: u64,
}

impl Ledger {
    pub(crate) fn admit_conversion(&self, redundancy: Redundancy, sum: Conversion) -> Result<(), PoolError> {
        let members = self.roster.members();
        let mut rooms = self.rooms(&members);
        rooms.release_holds();
        let widest =
            members.tier_sizes(|member| member.takes_data()).into_iter().max().unwrap_or(0).min(WIDTH_MAX);
        let more_bytes = match redundancy {
            Redundancy::Parity { parity, .. } => {
                sum.lacking_bytes / widest.saturating_sub(parity.into()).max(1) as u64
            }
            _ => sum.lacking_bytes,
        };
        // What the fast tiers hold may be there for speed alone, and make way.
        let free = rooms.for_data().map(|(member, room)| {
            if members.is_fast(member) { room.usable_bytes() } else { room.eventual_bytes() }
        });
        let limits =
            [(more_bytes, free.sum()), (sum.data_bytes, rooms.net_bytes(redundancy, Room::usable_bytes))];
        match limits
            .into_iter()
            .find(|(needed_bytes, room_bytes)| needed_bytes > room_bytes && sum.lacking_bytes > 0)
        {
            Some((needed_bytes, room_bytes)) => {
                Err(PoolError::NoRoomForRedundancy { redundancy, needed_bytes, room_bytes })
            }
            None => Ok(()),
        }
    }
}
