//! Upkeep keeps what snapshots and copies share, and works on it once.

use std::ops::ControlFlow;

use loris_interface::Device;
use loris_logical::Setting;
use loris_simulator::{Command, Cuts, Operation, Shape, Simulation};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::scene::*;

/// A whole number of rows in every layout.
const FILE: Sample = Sample { path: "a", bytes: 1536 << 10, tag: 1 };
/// For metadata, and for the blocks that are written between the snapshots.
const SLACK_BYTES: u64 = 2 * MIB;

/// `file`, `copies` of it, each made from the one before, and `snapshots` that each differ in a block.
fn shared(file: Sample, redundancy: &str, copies: usize, snapshots: u32) -> Simulation {
    let mut setup = setup_with("cold-dst", redundancy, 0, 0);
    setup.devices = [vec![("ssd", 2 * SMALL); 2], vec![("hdd", 4 * SMALL); 5]].concat();
    let mut simulation = simulate(setup);
    simulation.run(file.operations()).unwrap();
    simulation.run([move_to("", "hdd")]).unwrap();
    let mut from = file.path.to_owned();
    for to in (0..copies).map(|number| format!("copy-{number}")) {
        let copy =
            Operation::CopyRange { from, from_offset: 0, to: to.clone(), to_offset: 0, length: file.bytes };
        simulation.run([Operation::create(&to), copy]).unwrap();
        from = to;
    }
    for number in 0..snapshots {
        let snapshot = Operation::Snapshot { from: String::new(), to: format!("at-{number}") };
        simulation.run([snapshot]).unwrap();
        simulation.run([Operation::write(file.path, 4096 * u64::from(number), 4096, 2 + number)]).unwrap();
    }
    simulation.run([Command::Remount]).unwrap();
    simulation
}

fn settled_bytes(simulation: &mut Simulation) -> u64 {
    simulation.run([Command::Sweep, wait(2), Operation::Sync.into()]).unwrap();
    simulation.stack().settle();
    simulation.run([Command::Remount]).unwrap();
    used_bytes(simulation.stack())
}

/// The HDD with the most on it.
fn fullest(simulation: &Simulation) -> String {
    let devices =
        simulation.stack().pool().status().devices.into_iter().filter(|device| device.tier == "hdd");
    devices.max_by_key(|device| device.used_bytes).unwrap().name
}

#[test]
fn any_upkeep_leaves_one_set_of_blocks_for_all_who_shared_them() {
    for seed in 0..6 {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        let levels = ["mirror", "parity:1"];
        let (copies, snapshots) = (random.random_range(0..4), *[0, 2, 6].choose(random).unwrap());
        let mut simulation = shared(FILE, levels[seed as usize % 2], copies, snapshots);
        simulation.cut(Cuts::OneIn(600));
        let bytes_max = settled_bytes(&mut simulation) + FILE.bytes + SLACK_BYTES;
        for _ in 0..4 {
            let (old, size_bytes) = (fullest(&simulation), 4 * SMALL);
            let level = levels.choose(random).unwrap().parse().unwrap();
            let commands = match random.random_range(0..5) {
                0 => vec![move_to(FILE.path, "ssd"), move_to("", "hdd")],
                1 => vec![Command::Set { path: String::new(), setting: Setting::Redundancy(Some(level)) }],
                2 => vec![Command::ReplaceDevice { old, size_bytes }],
                3 => vec![Command::Unplug(vec![old.clone()]), Command::ReplaceDevice { old, size_bytes }],
                _ => vec![
                    Command::AddDevice { tier: "hdd".into(), size_bytes, rebalance: false },
                    Command::RemoveDevice(old),
                ],
            };
            simulation.run(commands.clone()).unwrap();
            let bytes = settled_bytes(&mut simulation);
            assert!(
                bytes <= bytes_max,
                "seed {seed}: {bytes} bytes are used, not {bytes_max}, after {commands:?}"
            );
            assert_eq!(simulation.stack().pool().status().protection.under_protected_bytes, 0, "seed {seed}");
            simulation.run([Command::Replug, Command::Sweep]).unwrap();
        }
        simulation.finish().unwrap();
    }
}

#[test]
fn a_scrub_reads_shared_blocks_once() {
    let mut simulation = shared(FILE, "mirror", 3, 12);
    let read_bytes = |simulation: &Simulation| {
        simulation.rack().devices().iter().map(|device| device.stats().read_bytes).sum::<u64>()
    };
    let (used_bytes, before) = (used_bytes(simulation.stack()), read_bytes(&simulation));
    simulation.run([Command::Scrub]).unwrap();
    let read_bytes = read_bytes(&simulation) - before;
    assert!((2 * FILE.bytes..=2 * used_bytes).contains(&read_bytes), "{read_bytes} of {used_bytes}");
}

#[test]
fn a_parity_rebuild_writes_about_what_the_dead_disk_held() {
    let mut simulation = shared(Sample { bytes: 48 * MIB, ..FILE }, "parity:1", 2, 3);
    let devices = simulation.stack().pool().status().devices.into_iter();
    let old = devices
        .filter(|device| device.tier == "hdd" && !device.holds_metadata)
        .max_by_key(|device| device.used_bytes)
        .unwrap();
    let written_bytes = |simulation: &Simulation| {
        simulation.rack().devices().iter().map(|device| device.stats().written_bytes).sum::<u64>()
    };
    simulation.run([Command::Unplug(vec![old.name.clone()])]).unwrap();
    let before = written_bytes(&simulation);
    simulation
        .run([Command::ReplaceDevice { old: old.name, size_bytes: 16 * SMALL }, Command::Sweep])
        .unwrap();
    let written_bytes = written_bytes(&simulation) - before;
    assert!(written_bytes <= old.used_bytes * 3 / 2, "{written_bytes} bytes for {}", old.used_bytes);
    simulation.finish().unwrap();
}

#[test]
fn a_move_ends_although_its_snapshots_have_no_room_to_follow() {
    let mut setup = setup("hdd-only");
    setup.devices = vec![("ssd", SMALL), ("hdd", 8 * SMALL)];
    let mut simulation = simulate(setup);
    let shape = Shape::Files { name_bytes: 1, file_bytes: 16 << 10 };
    let grow = Command::Grow { path: "batch-1".into(), shape, tag: 1, count: 400 };
    simulation.run([Operation::MakeDirectory("batch-1".into()).into(), grow]).unwrap();
    simulation
        .run((0..8).map(|number| Operation::Snapshot { from: String::new(), to: format!("at-{number}") }))
        .unwrap();
    let (stack, mut steps) = (simulation.stack(), 0);
    let count = &mut |_| {
        steps += 1;
        assert!(steps < 100_000, "it goes on for ever");
        ControlFlow::Continue(())
    };
    let _ = stack.move_to(stack.naming().resolve("batch-1").unwrap(), "ssd", count);
    stack.wait_for_sweep(count).unwrap();
    assert!(!stack.pool().has_lagging_snapshots());
    simulation.finish().unwrap();
}
