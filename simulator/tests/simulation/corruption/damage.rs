//! Choosing blocks to damage.

use std::collections::BTreeMap;

use loris_interface::Device;
use loris_simulator::{Operation, Rack};
use rand::SeedableRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand_chacha::ChaCha8Rng;

use super::estate::{Ending, Estate};

/// How many times more cases to try than fit a quick run.
pub(super) fn effort() -> usize {
    std::env::var("LORIS_DAMAGE_EFFORT").map_or(1, |effort| effort.parse().unwrap())
}

/// What a block holds, as far as its bytes tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Sort {
    Superblock,
    Log,
    Node,
    Data,
    /// Of an index or of a directory.
    Page,
    /// A page of a table, the journal, or parity.
    Other,
}

impl Sort {
    fn of(block: &[u8]) -> Self {
        let cells = usize::from(u16::from_le_bytes([block[2], block[3]]));
        match block {
            _ if block.starts_with(b"LORISDEV") => Self::Superblock,
            _ if block.starts_with(b"LORISLOG") => Self::Log,
            _ if block.starts_with(b"NODE") => Self::Node,
            _ if (1..200).any(|tag| block.starts_with(&Operation::marker(tag))) => Self::Data,
            [0..=2, 0, ..] if (1..1000).contains(&cells) && block[12..14] != [0, 0] => Self::Page,
            _ => Self::Other,
        }
    }
}

/// Some blocks, by device and offset.
#[derive(Clone, Debug, Default)]
pub(super) struct Damage(pub(super) Vec<(String, u64)>);

impl Damage {
    /// Every block, on any device, that has `needle` in it.
    pub(super) fn wherever(rack: &Rack, needle: &[u8]) -> Self {
        let devices = rack.devices().into_iter();
        let found = devices
            .flat_map(|device| device.find(needle).into_iter().map(move |at| (device.name().to_owned(), at)));
        let damage = Self(found.map(|(device, at)| (device, at / 4096 * 4096)).collect());
        assert!(!damage.0.is_empty(), "no block has {:?}", needle.escape_ascii().to_string());
        damage
    }

    pub(super) fn only_on(mut self, device: &str) -> Self {
        self.0.retain(|(other, _)| other == device);
        self
    }

    /// A copy of the estate's devices with this damage.
    pub(super) fn done_to(&self, estate: &Estate) -> Rack {
        let rack = estate.copy();
        self.0.iter().for_each(|(device, offset)| rack.device(device).unwrap().flip_bit(offset + 40));
        rack
    }
}

/// Each block with all that are equal to it: its twin, and its copies on other devices.
pub(super) fn blocks(estate: &Estate) -> BTreeMap<Sort, Vec<Damage>> {
    let mut equal = BTreeMap::<Vec<u8>, Damage>::new();
    for device in estate.copy().devices() {
        for (offset, block) in device.image().written().filter(|(_, block)| *block != [0; 4096]) {
            equal.entry(block.to_vec()).or_default().0.push((device.name().to_owned(), offset));
        }
    }
    let mut sorted = BTreeMap::<_, Vec<_>>::new();
    equal.into_iter().for_each(|(block, damage)| sorted.entry(Sort::of(&block)).or_default().push(damage));
    // After a crash, the loss of a superblock cannot be told from an earlier crash.
    sorted.retain(|sort, _| *sort != Sort::Superblock || estate.ending == Ending::Unmounted);
    sorted
}

/// Up to `count` times [`effort`] cases of each sort of block, and as many that mix several.
pub(super) fn cases(estate: &Estate, count: usize) -> Vec<(String, Damage)> {
    let (mut random, mut cases, mut all) = (ChaCha8Rng::seed_from_u64(1), Vec::new(), Vec::new());
    let count = count * effort();
    for (sort, mut blocks) in blocks(estate) {
        blocks.shuffle(&mut random);
        blocks.truncate(if sort == Sort::Data { count.min(20) } else { usize::MAX });
        cases.extend(blocks.iter().take(count).map(|damage| (format!("{sort:?}"), damage.clone())));
        all.extend(blocks.into_iter().filter(|_| sort != Sort::Superblock));
    }
    for _ in 0..count {
        let blocks = all.choose_multiple(&mut random, 8).flat_map(|damage| damage.0.clone());
        cases.push(("several".to_owned(), Damage(blocks.collect())));
    }
    cases
}

/// Damage, on every replica, to each thing without which a pool does not open.
pub(super) fn vitals(estate: &Estate) -> Vec<(String, Damage)> {
    let needles: [(&str, &[u8]); 4] = [
        ("the meta index", b"\0\0\0\0\0\x02catalog"),
        ("the first page of an index", b"\0\0\0\0\x02\x02h"),
        ("the top directory", b"\x00large again"),
        ("a page of a directory", b"\x27\0\0\0\0\0member-033"),
    ];
    needles.map(|(what, needle)| (what.to_owned(), Damage::wherever(&estate.copy(), needle))).into()
}
