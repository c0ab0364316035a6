//! Every level against every set of devices that it tolerates losing, and against one more.

use loris_interface::Device;
use loris_logical::{Redundancy, Setting};
use loris_simulator::{Command, Cuts, Operation, Outcome, Rack, Simulation};
use loris_stack::unwatched;

use crate::scene::*;

const LEVELS: [&str; 6] =
    ["single", "stripe:size=16K", "mirror:2", "mirror:3", "parity:1,size=16K", "parity:2,size=16K"];
const DEVICES: [&str; 5] = ["ssd0", "hdd0", "hdd1", "hdd2", "hdd3"];

fn sets_of(count: u8) -> impl Iterator<Item = Vec<&'static str>> {
    let masks = (0u32..1 << DEVICES.len()).filter(move |mask| mask.count_ones() == u32::from(count));
    masks.map(|mask| {
        (0..DEVICES.len()).filter(|index| mask >> index & 1 == 1).map(|index| DEVICES[index]).collect()
    })
}

fn tolerance(level: &str) -> u8 {
    level.parse::<Redundancy>().unwrap().tolerance()
}

/// Samples on the HDDs, some of them changed in part since, and one on the SSD.
fn pool_at(level: &str) -> Simulation {
    let mut simulation = with_samples(setup_with("hdd-only", level, 1, 4));
    let rewrite = |offset| Operation::write("large", offset, 5000, SAMPLES[3].tag).into();
    simulation.run([rewrite(100), rewrite(70_000), move_to("medium", "ssd"), Command::Remount]).unwrap();
    simulation
}

/// Damages all the file data on a device, parity included: every block that came with the samples.
fn corrupt_data(rack: &Rack, name: &str) {
    let device = rack.device(name).unwrap();
    let data_zone = device.size_bytes() / 64 + 2 * MIB..device.size_bytes() - device.size_bytes() / 32;
    for (offset, block) in device.image().written() {
        if block.starts_with(b"tag:") || data_zone.contains(&offset) {
            device.flip_bit(offset + 8);
        }
    }
}

fn assert_tolerates(simulation: &Simulation, level: &str) {
    for absent in (1..=tolerance(level)).flat_map(sets_of) {
        let stack = open_without(&copy_of(simulation), &absent)
            .unwrap_or_else(|error| panic!("{level} without {absent:?}: {error}"));
        assert_eq!(unreadable_blocks(&stack), 0, "{level} without {absent:?}");
    }
}

#[test]
fn each_level_reads_everything_without_any_tolerated_set_and_gives_eio_with_one_more() {
    for level in LEVELS {
        let simulation = pool_at(level);
        assert_tolerates(&simulation, level);
        // With one more the metadata may be gone too, and then the pool rightly does not open.
        let opened = sets_of(tolerance(level) + 1)
            .filter_map(|absent| open_without(&copy_of(&simulation), &absent).ok());
        assert!(opened.map(|stack| unreadable_blocks(&stack)).sum::<u64>() > 0, "{level}");
    }
}

#[test]
fn each_level_repairs_any_tolerated_set_of_corrupt_devices_and_gives_eio_with_one_more() {
    for level in LEVELS {
        let simulation = pool_at(level);
        let corrupted = |victims: &[&str]| {
            let rack = copy_of(&simulation);
            victims.iter().for_each(|name| corrupt_data(&rack, name));
            open_without(&rack, &[]).unwrap()
        };
        let mut repaired = 0;
        for victims in (1..=tolerance(level)).flat_map(sets_of) {
            assert_eq!(unreadable_blocks(&corrupted(&victims)), 0, "{level} with {victims:?} corrupt");
            let stack = corrupted(&victims);
            repaired += stack.scrub(None, &mut unwatched).unwrap().repaired_blocks;
            assert_eq!(stack.verify().unwrap(), [], "{level} after a scrub of {victims:?}");
        }
        assert_eq!(repaired > 0, tolerance(level) > 0, "{level}");
        let unreadable = sets_of(tolerance(level) + 1).map(|victims| unreadable_blocks(&corrupted(&victims)));
        assert!(unreadable.sum::<u64>() > 0, "{level}");
    }
}

#[test]
fn conversion_through_every_level_survives_cuts_and_gives_the_new_tolerance() {
    let mut simulation = pool_at("single");
    let single = used_bytes(simulation.stack());
    simulation.cut(Cuts::OneIn(3));
    for level in ["mirror:2", "parity:2,size=16K", "stripe:size=16K", "parity:1", "mirror:3", "single"] {
        let setting = Setting::Redundancy(Some(level.parse().unwrap()));
        simulation.run([Command::Set { path: String::new(), setting }, Command::Sweep]).unwrap();
        assert_tolerates(&simulation, level);
    }
    assert!(used_bytes(simulation.stack()) < single + 512 * 1024, "the extra copies were not dropped");
    assert!(simulation.finish().unwrap().cuts > 30);
}

#[test]
fn what_was_just_fsynced_is_as_redundant_as_the_rest() {
    for level in ["mirror:2", "parity:2,size=16K"] {
        let mut simulation = pool_at(level);
        let fresh = Sample { path: "fresh", bytes: 9000, tag: 9 };
        simulation.run(fresh.operations()).unwrap();
        simulation.run([Operation::Fsync(fresh.path.into())]).unwrap();
        for absent in sets_of(tolerance(level)) {
            let stack = open_without(&copy_of(&simulation), &absent).unwrap();
            assert_eq!(fresh.unreadable_blocks(&stack), 0, "{level} without {absent:?}");
        }
    }
}

#[test]
fn parity_has_no_write_hole() {
    for absent in ["hdd0", "hdd2"] {
        let mut simulation = pool_at("parity:1,size=16K");
        simulation.rack().record(Cuts::Everywhere);
        // The same bytes again, so that old and new read alike and only a hole would show.
        let stack = simulation.stack();
        let large = stack.naming().resolve("large").unwrap();
        stack.naming().write(large, 20_000, &Operation::pattern(SAMPLES[3].tag, 20_000, 9000)).unwrap();
        stack.sync().unwrap();
        let cuts = simulation.rack().take_cuts();
        assert!(cuts.len() > 10);
        for (cut, seed) in cuts.iter().zip(0..) {
            assert_eq!(unreadable_blocks(&open_without(&cut.restore(seed), &[absent]).unwrap()), 0);
        }
        simulation.cut(Cuts::None);
    }
}

#[test]
fn one_mirrored_directory_survives_in_a_pool_that_is_not() {
    let mut simulation = simulate(setup_with("ssd-only", "single", 1, 1));
    let setting = Setting::Redundancy(Some(Redundancy::Mirror { copies: 2 }));
    simulation
        .run([Operation::MakeDirectory("safe".into()).into(), Command::Set { path: "safe".into(), setting }])
        .unwrap();
    let [safe, plain] = ["safe/file", "file"].map(|path| Sample { path, bytes: 40_960, tag: 1 });
    simulation.run([safe.operations(), plain.operations(), vec![Operation::Sync]].concat()).unwrap();
    simulation.run([move_to("", "ssd")]).unwrap();
    assert_eq!(tier_bytes(simulation.stack(), "safe"), (safe.bytes, safe.bytes));
    let stack = open_without(&copy_of(&simulation), &["ssd0"]).unwrap();
    assert_eq!((safe.unreadable_blocks(&stack), plain.unreadable_blocks(&stack)), (0, 10));
}

#[test]
fn a_level_that_the_pool_cannot_meet_is_refused_with_the_reason() {
    let setting = Setting::Redundancy(Some(Redundancy::Mirror { copies: 3 }));
    let outcome = simulate(setup("hdd-only")).step(Command::Set { path: String::new(), setting }).unwrap();
    assert!(
        matches!(&outcome, Outcome::Refused(reason) if reason.contains("needs 3 devices")),
        "{outcome:?}"
    );
}
