//! How much data of a given redundancy fits on devices with given room.

use std::cmp::Reverse;

use smallvec::SmallVec;

use crate::layout::WIDTH_MAX;
use crate::plugin::Tier;
use crate::settings::Redundancy;

/// What a device spends on mapping one stripe unit, beyond what it allows for long runs.
const UNIT_MAPPING_BYTES: u64 = 128;

type Rooms = SmallVec<[u64; 8]>;

/// The most data of which `copies` copies fit on different devices with this much room each. With
/// fewer devices than that, each holds one.
pub(crate) fn room_for_copies(rooms: impl Iterator<Item = u64>, copies: usize) -> u64 {
    let mut rooms: Rooms = rooms.collect();
    rooms.sort_unstable_by_key(|&room| Reverse(room));
    let copies = copies.clamp(1, rooms.len().max(1));
    // However large the largest devices are, each holds one copy; the others hold the rest.
    (0..copies)
        .map(|largest| rooms.iter().skip(largest).sum::<u64>() / (copies - largest) as u64)
        .min()
        .unwrap_or(0)
}

/// Fills `rooms` with stripes as wide as they allow, and returns the data that those hold.
fn stripe(rooms: &mut [u64], parity: usize) -> u64 {
    rooms.sort_unstable_by_key(|&room| Reverse(room));
    let mut data = 0;
    for width in (parity + 2..=rooms.len().min(WIDTH_MAX)).rev() {
        let column = room_for_copies(rooms.iter().copied(), width);
        data += column * (width - parity) as u64;
        // Devices beyond the width share the columns that the roomiest do not take whole.
        let mut rest = column * width as u64;
        for room in rooms.iter_mut() {
            let taken = column.min(*room).min(rest);
            (*room, rest) = (*room - taken, rest - taken);
        }
    }
    data
}

/// The most data with `redundancy` that fits. `rooms` is in order of tier.
pub(super) fn net_bytes(rooms: impl Iterator<Item = (Tier, u64)>, redundancy: Redundancy) -> u64 {
    let copies = usize::from(redundancy.tolerance()) + 1;
    let (Redundancy::Stripe { stripe_bytes } | Redundancy::Parity { stripe_bytes, .. }) = redundancy else {
        return room_for_copies(rooms.map(|(_, room)| room), copies);
    };
    let rooms: SmallVec<[(Tier, u64); 8]> = rooms.collect();
    let (mut striped, mut left) = (0, Rooms::new());
    for tier in rooms.chunk_by(|a, b| a.0 == b.0) {
        let mut tier: Rooms = tier.iter().map(|(_, room)| *room).collect();
        striped += stripe(&mut tier, copies - 1);
        left.extend(tier);
    }
    // Where a tier has too few devices with room for a stripe, data is mirrored.
    let mapping = striped / (u64::from(stripe_bytes) + UNIT_MAPPING_BYTES) * UNIT_MAPPING_BYTES;
    striped - mapping + room_for_copies(left.into_iter(), copies)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_device_holds_only_one_copy() {
        assert_eq!(room_for_copies([100, 10, 20].into_iter(), 1), 130);
        assert_eq!(room_for_copies([100, 10, 20].into_iter(), 2), 30);
        assert_eq!(room_for_copies([40, 30, 30].into_iter(), 2), 50);
        assert_eq!(room_for_copies([40, 30, 20].into_iter(), 3), 20);
    }

    #[test]
    fn stripes_narrow_as_devices_fill_and_the_rest_is_mirrored() {
        let net = |rooms: &[(u8, u64)]| {
            let parity = Redundancy::Parity { parity: 1, stripe_bytes: 1 << 20 };
            net_bytes(rooms.iter().map(|&(tier, room)| (Tier(tier), room)), parity)
        };
        assert_eq!(net(&[(0, 5), (1, 10), (1, 30), (1, 30), (1, 40)]), 3 * 10 + 2 * 20 + 5);
        assert_eq!(net(&[(0, 100); 12]), 120 * 9);
    }
}
