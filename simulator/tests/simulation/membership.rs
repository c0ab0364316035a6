//! Devices that join, leave, are replaced and come back, with the power cut at every write.

use loris_interface::Device;
use loris_logical::DeviceState;
use loris_simulator::{Command, Cuts, Operation, Outcome, Simulation};
use loris_stack::Stack;

use crate::scene::*;

fn members(simulation: &Simulation) -> Vec<String> {
    let devices = simulation.stack().pool().status().devices;
    assert!(devices.iter().all(|device| device.state == DeviceState::Online), "{devices:#?}");
    devices.into_iter().map(|device| device.name).collect()
}

fn used_on(simulation: &Simulation, name: &str) -> u64 {
    simulation.stack().pool().status().devices.iter().find(|device| device.name == name).unwrap().used_bytes
}

fn replace(old: &str) -> Command {
    Command::ReplaceDevice { old: old.into(), size_bytes: 2 * SMALL }
}

fn assert_any_one_can_go(simulation: &Simulation, samples: &[Sample]) {
    for name in members(simulation) {
        let stack = open_without(&copy_of(simulation), &[&name]).unwrap();
        assert!(samples.iter().all(|sample| sample.unreadable_blocks(&stack) == 0), "without {name}");
    }
}

#[test]
fn an_added_device_takes_its_share() {
    let mut simulation = simulate(setup("hdd-only"));
    for path in (0..16).map(|index| index.to_string()) {
        simulation.run([Operation::create(&path), Operation::write(&path, 0, MIB / 8, 1)]).unwrap();
    }
    simulation.cut(Cuts::Everywhere);
    simulation
        .run([
            Command::AddDevice { tier: "hdd".into(), size_bytes: 4 * SMALL, rebalance: true },
            Command::Sweep,
        ])
        .unwrap();
    assert_eq!(members(&simulation), ["ssd0", "hdd0", "hdd1"]);
    assert!(used_on(&simulation, "hdd1") > MIB / 2, "{}", used_on(&simulation, "hdd1"));
    simulation.finish().unwrap();
}

#[test]
fn any_device_can_be_removed_and_is_then_blank() {
    for (level, leaving) in
        [("single", "hdd0"), ("single", "ssd1"), ("mirror", "hdd1"), ("parity:1,size=16K", "hdd2")]
    {
        let mut simulation = with_samples(setup_with("stripe", level, 2, 4));
        simulation
            .run([Operation::Snapshot { from: String::new(), to: "snapshot".into() }, Operation::Sync])
            .unwrap();
        simulation.cut(Cuts::OneIn(2));
        simulation.run([Command::RemoveDevice(leaving.into()), Command::Sweep]).unwrap();
        assert!(!members(&simulation).contains(&leaving.to_owned()));
        let alone: Vec<std::sync::Arc<dyn Device>> = vec![simulation.rack().device(leaving).unwrap()];
        assert!(Stack::open(alone, &options()).err().unwrap().to_string().contains("not a member"));
        if level != "single" {
            assert_any_one_can_go(&simulation, &SAMPLES);
        }
        simulation.finish().unwrap();
    }
}

#[test]
fn a_removal_that_would_not_fit_is_refused() {
    let mut setup = setup("hdd-only");
    setup.devices.push(("hdd", SMALL));
    let mut simulation = simulate(setup);
    simulation.run(Sample { path: "big", bytes: 20 * MIB, tag: 1 }.operations()).unwrap();
    let outcome = simulation.step(Command::RemoveDevice("hdd0".into())).unwrap();
    assert!(matches!(&outcome, Outcome::Refused(reason) if reason.contains("room")), "{outcome:?}");
    assert_eq!(members(&simulation).len(), 3);
}

#[test]
fn the_only_device_of_a_tier_can_be_replaced() {
    let mut simulation = with_samples(setup("stripe"));
    let before = tier_bytes(simulation.stack(), "");
    simulation.cut(Cuts::Everywhere);
    simulation
        .run([replace("hdd0"), Command::Sweep, replace("ssd0"), Command::Crash, Command::Sweep])
        .unwrap();
    assert_eq!(members(&simulation), ["ssd1", "hdd1"]);
    assert_eq!(tier_bytes(simulation.stack(), ""), before);
    simulation.finish().unwrap();
}

#[test]
fn a_dead_or_missing_device_is_rebuilt() {
    for level in ["mirror", "parity:1,size=16K"] {
        for loss in [Command::Kill("hdd0".into()), Command::Unplug(vec!["hdd0".into()])] {
            let mut simulation = with_samples(setup_with("hdd-only", level, 1, 3));
            simulation.cut(Cuts::OneIn(2));
            simulation.run([loss, replace("hdd0"), Command::Sweep]).unwrap();
            assert_eq!(members(&simulation), ["ssd0", "hdd1", "hdd2", "hdd3"]);
            assert!(
                simulation.rack().device("hdd3").unwrap().stats().written_bytes < 4 * MIB,
                "more than live data"
            );
            assert_any_one_can_go(&simulation, &SAMPLES);
            simulation.finish().unwrap();
        }
    }
}

#[test]
fn a_device_that_comes_back_stale_is_brought_up_to_date() {
    for (level, away) in [("mirror", "ssd0"), ("mirror", "hdd0"), ("parity:1,size=16K", "hdd1")] {
        let mut simulation = with_samples(setup_with("stripe", level, 1, 3));
        let rewritten = Sample { tag: 9, ..SAMPLES[3] };
        simulation.run([Command::Unplug(vec![away.into()])]).unwrap();
        simulation.run(rewritten.operations().into_iter().skip(1)).unwrap();
        simulation.run([Operation::Unlink("medium".into())]).unwrap();
        simulation.cut(Cuts::OneIn(2));
        simulation.run([Command::Replug, Command::Compare, Command::Sweep]).unwrap();
        assert_any_one_can_go(&simulation, &[SAMPLES[1], rewritten]);
        simulation.finish().unwrap();
    }
}

#[test]
fn a_device_restored_from_an_old_image_is_not_trusted() {
    let mut simulation = with_samples(setup_with("hdd-only", "mirror", 1, 2));
    let old = simulation.rack().device("hdd0").unwrap().image();
    let rewritten = Sample { tag: 9, ..SAMPLES[3] };
    for _ in 0..3 {
        simulation.run(rewritten.operations().into_iter().skip(1).chain([Operation::Sync])).unwrap();
    }
    let rack = copy_of(&simulation);
    rack.device("hdd0").unwrap().load(old);
    let stack = open_without(&rack, &[]).unwrap();

    assert_eq!(rewritten.unreadable_blocks(&stack), 0);
    stack.wait_for_sweep(&mut loris_stack::unwatched).unwrap();
    stack.close().unwrap();
    assert_eq!(rewritten.unreadable_blocks(&open_without(&rack, &["hdd1"]).unwrap()), 0);
}

#[test]
fn without_redundancy_a_device_restored_from_an_old_image_is_refused() {
    let mut simulation = with_samples(setup("hdd-only"));
    let old = simulation.rack().device("hdd0").unwrap().image();
    simulation.run([Operation::write("large", 0, 9000, 9).into(), Command::Remount]).unwrap();
    let rack = copy_of(&simulation);
    rack.device("hdd0").unwrap().load(old);
    let refusal = open_without(&rack, &[]).err().unwrap().to_string();
    assert!(refusal.contains("hdd0") && refusal.contains("older"), "{refusal}");
}

#[test]
fn halves_of_a_mirror_that_were_mounted_apart_are_not_mixed() {
    let rack = copy_of(&with_samples(setup_with("hdd-only", "mirror", 1, 1)));
    for (absent, name) in [("ssd0", "small"), ("hdd0", "medium")] {
        let stack = open_without(&rack, &[absent]).unwrap();
        stack.naming().unlink(loris_naming::Inode::ROOT, name.as_bytes()).unwrap();
        stack.close().unwrap();
    }
    let refusal = open_without(&rack, &[]).err().unwrap().to_string();
    assert!(refusal.contains("ssd0") && refusal.contains("hdd0"), "{refusal}");
}

#[test]
fn members_are_known_whatever_their_names_and_order() {
    let simulation = with_samples(setup_with("stripe", "stripe:size=16K", 1, 3));
    let images: Vec<_> = simulation.rack().devices().iter().map(|device| device.image()).collect();
    for order in [[3, 2, 1, 0], [1, 0, 3, 2], [2, 3, 0, 1]] {
        let rack = loris_simulator::Rack::new(0);
        for (name, index) in ["ssd0", "hdd0", "hdd1", "hdd2"].into_iter().zip(order) {
            rack.insert(name, images[index].clone());
        }
        assert_eq!(unreadable_blocks(&open_without(&rack, &[]).unwrap()), 0);
    }
}

/// The first cut leaves a checkpoint on some devices only. The second falls in a mount that lacks
/// one device, and so cannot know how far that checkpoint came.
#[test]
fn a_pool_opens_whole_after_a_cut_in_a_degraded_recovery_from_another_cut() {
    let simulation = with_samples(setup_with("hdd-only", "mirror", 1, 3));
    simulation.stack().naming().unlink(loris_naming::Inode::ROOT, b"large").unwrap();
    simulation.rack().record(Cuts::Everywhere);
    simulation.stack().sync().unwrap();
    let mut opened = 0;
    for first in simulation.rack().take_cuts().iter().step_by(3) {
        for absent in ["ssd0", "hdd2"] {
            let rack = first.restore_flushed(0);
            rack.record(Cuts::Everywhere);
            open_without(&rack, &[absent]).unwrap();
            for second in rack.take_cuts().iter().step_by(4) {
                let stack = open_without(&second.restore_flushed(0), &[]).unwrap();
                assert_eq!(SAMPLES[1].unreadable_blocks(&stack), 0);
                opened += 1;
            }
        }
    }
    assert!(opened > 50, "{opened}");
}
