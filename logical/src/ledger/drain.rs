//! Room that is held for the data of devices that are leaving, so that clients cannot take it first.

use std::cmp::Reverse;

use smallvec::SmallVec;

use super::Rooms;
use crate::members::{Member, Members};

/// The level down to which `rooms`, largest first, must be taken to give `bytes`.
fn level(rooms: &[u64], bytes: u64) -> u64 {
    let level_of = |count: usize| rooms[..count].iter().sum::<u64>().saturating_sub(bytes) / count as u64;
    (1..=rooms.len()).map(level_of).max().unwrap_or(0)
}

impl Rooms {
    /// Holds it on the roomiest devices, where that data will go. A device that is out of service
    /// has any only if some data `is_redundant`.
    pub(super) fn hold_for_drains(&mut self, members: &Members, is_redundant: bool) {
        for leaving in members.iter().filter(|member| member.leaving().is_some()) {
            let has_peers = members.in_tier(leaving.tier).any(|member| member.takes_data());
            let tier = if has_peers { leaving.tier } else { members.slowest };
            // A stripe's part can go to no device that has another part, so a successor takes it all.
            let successor = leaving.successor().filter(|_| leaving.online().is_some());
            let is_heir = |member: &Member| {
                member.tier == tier && member.takes_data() && successor.is_none_or(|id| id == member.id)
            };
            let heirs = self.iter().filter(|(member, _)| is_heir(member));
            let mut rooms: SmallVec<[u64; 8]> = heirs.map(|(_, room)| room.eventual_bytes()).collect();
            rooms.sort_unstable_by_key(|&bytes| Reverse(bytes));
            let level = match (leaving.online(), rooms.get(1)) {
                (Some(_), _) => level(&rooms, self.of(leaving.id).used_bytes()),
                // What it held is not known. Devices fill together, so its successor will end up
                // with about as much room as the others.
                (None, Some(&second)) if is_redundant => second,
                (None, _) => continue,
            };
            for (_, room) in self.0.iter_mut().filter(|(member, _)| is_heir(member)) {
                // A sixteenth more is for a replica, and for accepted writes that land in the headroom.
                let excess = room.eventual_bytes().checked_sub(level + 1);
                room.held_bytes += excess.map_or(0, |bytes| bytes + room.capacity_bytes() / 16);
            }
        }
    }

    /// Opens that room, for those who empty the devices.
    pub(crate) fn release_holds(&mut self) {
        self.0.iter_mut().for_each(|(_, room)| room.held_bytes = 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_roomiest_devices_give_first() {
        assert_eq!([20, 60, 90, 500].map(|bytes| level(&[100, 50, 20], bytes)), [80, 45, 30, 0]);
    }
}
