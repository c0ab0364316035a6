//! Seeded runs against the reference model, with the power cut throughout.

use loris_plugins::{DEFAULT_POLICY, registry};
use loris_simulator::{Mix, Plan, Tally};

fn run(plans: impl IntoIterator<Item = Plan>) -> Tally {
    let (registry, mut total) = (registry(), Tally::default());
    plans.into_iter().for_each(|plan| total += plan.run(&registry).unwrap());
    total
}

fn policies() -> Vec<String> {
    registry().policies().map(|policy| policy.name.to_string()).collect()
}

/// Runs of `mix` under a policy that moves, one that copies, and the default.
fn runs_of(mix: Mix) -> Tally {
    let policies = ["cold-dst", "cache-writeback", DEFAULT_POLICY];
    run((0..6).map(|seed| {
        let mut plan = Plan::new(policies[seed as usize % policies.len()], mix, seed);
        plan.cut_one_in *= 4;
        plan
    }))
}

#[test]
fn every_sequence_of_two_survives_a_cut_at_every_write() {
    let tally = run(Plan::short_sequences(DEFAULT_POLICY, 2));
    assert!(tally.cuts >= 2000 && tally.cuts_in_recovery >= 200, "{tally:?}");
}

#[test]
fn every_policy_matches_the_model_through_moves_remounts_and_cuts() {
    let tally = run(policies().iter().zip(0..).map(|(policy, seed)| Plan::new(policy, Mix::Files, seed)));
    assert!(tally.cuts >= 1000, "{tally:?}");
}

#[test]
fn every_policy_survives_cuts_while_it_evicts_and_spills() {
    let tally = run(policies().iter().zip(0..).map(|(policy, seed)| Plan::new(policy, Mix::Pressure, seed)));
    assert!(tally.cuts >= 100 && tally.moves >= 100, "{tally:?}");
}

#[test]
fn every_collector_and_chunk_size_matches_the_model() {
    let registry = registry();
    let specs = registry.collectors().zip(["cold-dst", "hot-dst", "cache"].into_iter().cycle());
    let specs = specs
        .zip(["4K", "64K"].into_iter().cycle())
        .map(|((collector, policy), chunk)| format!("{policy}:collector={},chunk={chunk}", collector.name));
    let tally = run(specs
        .flat_map(|spec| [spec.clone(), spec])
        .zip(100..)
        .map(|(spec, seed)| Plan::new(&spec, Mix::Pressure, seed)));
    assert!(tally.moves >= 100, "{tally:?}");
}

#[test]
fn a_pool_that_runs_out_of_space_stays_right() {
    let tally = runs_of(Mix::Full);
    assert!(tally.out_of_space >= 10, "{tally:?}");
}

#[test]
fn volumes_snapshots_quotas_and_rules_survive_cuts() {
    assert!(runs_of(Mix::Volumes).cuts >= 100);
}

#[test]
fn conversions_on_three_tiers_survive_cuts() {
    assert!(runs_of(Mix::Redundancy).cuts >= 100);
}

#[test]
fn changes_of_devices_survive_cuts() {
    assert!(runs_of(Mix::Devices).cuts >= 100);
}

#[test]
fn failing_and_returning_devices_survive_cuts() {
    assert!(runs_of(Mix::Failures).cuts >= 100);
}

#[test]
fn failing_reads_writes_and_flushes_lose_nothing_that_was_promised() {
    assert!(runs_of(Mix::Faults).cuts >= 100);
}

#[test]
fn every_strain_at_once_keeps_every_invariant() {
    let (registry, policies) = (registry(), [DEFAULT_POLICY, "cold-dst", DEFAULT_POLICY, "cache-writeback"]);
    let (mut total, mut failures) = (Tally::default(), Vec::new());
    for (seed, policy) in (0..16).zip(policies.into_iter().cycle()) {
        let mut plan = Plan::new(policy, Mix::Everything, seed);
        plan.cut_one_in *= 4;
        match plan.run(&registry) {
            Ok(tally) => total += tally,
            Err(failure) => failures.push(failure.to_string()),
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
    assert!(total.cuts >= 1000 && total.out_of_space > 0, "{total:?}");
}

#[test]
fn an_abandoned_readmission_is_not_taken_for_a_life_apart() {
    assert!(run([Plan::new("ssd-only", Mix::Faults, 159)]).cuts > 0);
}

#[test]
fn a_move_goes_on_when_its_target_turns_out_to_be_dead() {
    assert!(run([Plan::new("hystor", Mix::Failures, 262)]).cuts > 0);
}

#[test]
fn a_degraded_mount_that_is_cut_leaves_the_checkpoint_before_intact() {
    let mut plan = Plan::new("cache-interval", Mix::Devices, 733);
    plan.steps = 20;
    assert!(run([plan]).cuts_in_recovery > 0);
}

#[test]
fn zeroing_a_range_in_a_full_pool_is_not_refused_once_it_is_done() {
    assert!(run([Plan::new("pass", Mix::Full, 626)]).out_of_space > 0);
}

#[test]
fn a_seed_replays_to_the_same_bytes_however_often_it_is_cut() {
    let images = |cut_one_in| {
        let (mut plan, mut images) = (Plan::new(DEFAULT_POLICY, Mix::Volumes, 7), Vec::new());
        plan.cut_one_in = cut_one_in;
        plan.run_watched(&registry(), &mut |_, simulation| {
            images = simulation.rack().devices().iter().map(|device| device.image()).collect();
            Ok(())
        })
        .unwrap();
        images
    };
    assert!(images(0).iter().zip(images(50)).all(|(first, second)| first.written().eq(second.written())));
}
