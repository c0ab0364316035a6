//! The dimensions of a run of [`Mix::Everything`](super::Mix::Everything), all drawn from its seed.

use loris_logical::{Pool, Redundancy};
use rand::Rng;
use rand::seq::SliceRandom;

use crate::{Fixture, Setup};

const MIB: u64 = 1 << 20;

/// A kind of load that a run has some of, much of, or none of.
#[derive(Clone, Copy)]
pub(super) enum Strain {
    FillPool,
    FillTier,
    SmallFiles,
    SparseFile,
    Reserve,
    Snapshots,
    Deletion,
    Conversion,
    Settings,
    LargeDevice,
    DeviceChange,
    Failure,
    Sweep,
    Rot,
}

impl Strain {
    pub(super) const ALL: [Self; 14] = [
        Self::FillPool,
        Self::FillTier,
        Self::SmallFiles,
        Self::SparseFile,
        Self::Reserve,
        Self::Snapshots,
        Self::Deletion,
        Self::Conversion,
        Self::Settings,
        Self::LargeDevice,
        Self::DeviceChange,
        Self::Failure,
        Self::Sweep,
        Self::Rot,
    ];
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Strains {
    /// The pool that the run starts from, if not a new one.
    pub(crate) fixture: Option<Fixture>,
    /// How often each of [`Strain::ALL`] is drawn. Each run leaves some out, since they undo others.
    pub(super) weights: [u32; Strain::ALL.len()],
    /// Whether the run opens with all its strains in a row, so that they meet in full force.
    is_aged: bool,
    /// The most items in a batch.
    pub(super) items_max: u32,
    /// The most snapshots and clones.
    pub(super) volumes_max: usize,
}

impl Strains {
    /// Also gives `setup` its devices and redundancy.
    pub(super) fn draw(setup: &mut Setup, random: &mut impl Rng) -> Self {
        let (items_max, volumes_max) = match random.random_range(0..10) {
            0..5 => (40, 5),
            5..8 => (pick(random, &[500, 1000]), pick(random, &[5, 24, 48])),
            _ => (pick(random, &[2000, 5000]), pick(random, &[5, 24, 48])),
        };
        let weights = Strain::ALL.map(|strain| match strain {
            // The other strains bite only where there is much metadata.
            Strain::SmallFiles => pick(random, &[0, 1, 3, 5]),
            Strain::LargeDevice => pick(random, &[0, 0, 0, 1]),
            _ => pick(random, &[0, 0, 1, 1, 3]),
        });
        let fixtures = [&Fixture::SOUND[..], &Fixture::WEDGED].concat();
        let fixture = random.random_ratio(1, 12).then(|| pick(random, &fixtures));
        draw_pool(setup, random);
        Self { fixture, weights, is_aged: random.random_ratio(2, 3), items_max, volumes_max }
    }

    /// The strains that come before any other command, last first.
    pub(super) fn opening(&self, random: &mut impl Rng) -> Vec<Strain> {
        let counted = Strain::ALL.into_iter().zip(self.weights).filter(|_| self.is_aged);
        let mut strains: Vec<_> =
            counted.flat_map(|(strain, weight)| vec![strain; weight as usize]).collect();
        strains.shuffle(random);
        strains
    }
}

fn draw_pool(setup: &mut Setup, random: &mut impl Rng) {
    let tiers = [
        ("nvme", pick(random, &[0, 0, 0, 0, 1])),
        ("ssd", pick(random, &[0, 1, 1, 1, 1, 1, 2, 2, 3])),
        ("hdd", pick(random, &[1, 1, 1, 2, 2, 3, 4, 5])),
    ];
    let hdd_mib: &[u64] = pick(random, &[&[8][..], &[8, 8, 12, 16], &[8, 16, 24, 64], &[64, 128]]);
    setup.devices.clear();
    for (tier, count) in tiers {
        let sizes = if tier == "hdd" { hdd_mib } else { &[8, 8, 8, 12, 16] };
        setup.devices.extend((0..count).map(|_| (tier, pick(random, sizes) * MIB)));
    }
    let stripe_bytes = pick(random, &[4 << 10, 16 << 10, 128 << 10]);
    let levels = [
        Redundancy::Single,
        Redundancy::Single,
        Redundancy::Stripe { stripe_bytes },
        Redundancy::Mirror { copies: 2 },
        Redundancy::Mirror { copies: 2 },
        Redundancy::Mirror { copies: 3 },
        Redundancy::Parity { parity: 1, stripe_bytes },
        Redundancy::Parity { parity: 2, stripe_bytes },
    ];
    let counts = tiers.iter().filter(|(_, count)| *count > 0).map(|(tier, count)| (tier.to_string(), *count));
    let level = pick(random, &levels);
    if Pool::validate(&counts.collect::<Vec<_>>(), &setup.policy, level, &setup.options.registry).is_ok() {
        setup.redundancy = level;
    }
}

fn pick<T: Copy>(random: &mut impl Rng, choices: &[T]) -> T {
    choices[random.random_range(0..choices.len())]
}
