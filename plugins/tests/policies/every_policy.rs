//! What holds for all policies, with every collector.

use fastrand::Rng;
use loris_logical::plugin::{Context, Proposal};

use crate::host::{Host, KIB, MIB, SSD};

fn specs() -> Vec<String> {
    let registry = loris_plugins::registry();
    let mut specs: Vec<String> = registry.policies().map(|info| info.name.to_owned()).collect();
    for collector in registry.collectors().map(|info| info.name) {
        specs.extend(
            ["cold-dst:", "cache-interval:", "hot-dst:chunk=8K,"]
                .map(|start| format!("{start}collector={collector}")),
        );
    }
    specs
}

fn churn(spec: &str, capacities: &[u64], statistics_bytes_max: u64) -> Host {
    let mut context = Context::default();
    context.statistics_bytes_max = statistics_bytes_max;
    let (mut host, mut random) = (Host::with_tiers(spec, capacities, &context), Rng::with_seed(7));
    host.create(1..=100, 32 * KIB);
    host.create([0], 3 * MIB);
    for turn in 0..1500 {
        let (file, at) = (random.u64(1..=100).min(random.u64(1..=100)), random.u64(..700) * 4 * KIB);
        match random.u8(..10) {
            0 => {
                host.delete(file);
                host.create([file], random.u64(1..16) * 4 * KIB);
            }
            1 => host.write(file, at % (64 * KIB)..at % (64 * KIB) + 8 * KIB),
            2 => host.write(0, at..at + 8 * KIB),
            3 => _ = host.read_range(0, at..at + random.u64(1..64) * 4 * KIB),
            _ => _ = host.read(file),
        }
        if turn % 100 == 0 {
            host.wait(2);
        }
    }
    host
}

#[test]
fn left_alone_the_ssd_comes_within_its_capacity_and_nothing_more_moves() {
    for spec in specs() {
        for (capacities, budget) in
            [(&[MIB, 64 * MIB][..], 1 << 20), (&[MIB, MIB, 64 * MIB], 1 << 20), (&[MIB, 64 * MIB], 0)]
        {
            let mut host = churn(&spec, capacities, budget);
            host.wait(200);
            assert!(
                ["ssd-only", "stripe"].contains(&&spec[..]) || host.pool.tier(SSD).excess_bytes() == 0,
                "{spec} {budget}"
            );
            host.proposed.clear();
            host.wait(100);
            assert_eq!(host.proposed, [] as [Proposal; 0], "{spec} {budget}");
        }
    }
}

#[test]
fn the_same_requests_give_the_same_proposals() {
    for spec in specs() {
        assert!(
            churn(&spec, &[MIB, 64 * MIB], 1 << 20).proposed
                == churn(&spec, &[MIB, 64 * MIB], 1 << 20).proposed,
            "{spec}"
        );
    }
}

#[test]
fn a_full_pool_goes_quiet() {
    for spec in specs() {
        let mut host = Host::with_tiers(&spec, &[MIB, 2 * MIB], &Context::default());
        host.pool.tiers[1].capacity_bytes = 0;
        host.create(1..=20, 64 * KIB);
        (1..=20).for_each(|file| _ = host.read(file));
        host.wait(600);
        host.proposed.clear();
        host.wait(300);
        assert!(host.proposed.len() <= 40, "{spec}: {} proposals, over one more try", host.proposed.len());
    }
}
