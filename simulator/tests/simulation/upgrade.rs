//! Pools of format 1, sound or wedged, open whole and can be used again.

use loris_interface::Device;
use loris_simulator::{Command, Cuts, Fixture, Operation, Simulation};
use loris_stack::Stack;

use crate::scene::*;

fn start(fixture: Fixture, cuts: Cuts) -> Simulation {
    Simulation::from_fixture(setup(loris_plugins::DEFAULT_POLICY), fixture, cuts).unwrap()
}

fn open_read_only(fixture: Fixture) {
    let (rack, mut options) = (fixture.rack(0).unwrap(), options());
    options.read_only = true;
    let stack = Stack::open(devices_without(&rack, &[]), &options).unwrap();
    fixture.verify(&stack).unwrap();
    stack.close().unwrap();
    assert_eq!(problems(&rack), [""; 0]);
    assert_eq!(rack.requests(), 0, "it was written, discarded or flushed");
    for (device, original) in rack.devices().iter().zip(fixture.rack(0).unwrap().devices()) {
        assert!(device.image().written().eq(original.image().written()), "{} has changed", device.name());
    }
}

/// Deletes, grows and writes, and then does without each device in turn.
fn use_again(fixture: Fixture, deleted: &str) {
    let mut simulation = start(fixture, Cuts::None);
    let deletion = match deleted.starts_with("batch-") {
        true => Command::Shrink { path: deleted.into(), keep: 0 },
        false => Operation::Unlink(deleted.into()).into(),
    };
    let add = Command::AddDevice { tier: "hdd".into(), size_bytes: 16 * SMALL, rebalance: false };
    simulation.run([deletion, wait(6), Command::Remount, add]).unwrap();
    simulation.run(Sample { path: "new", bytes: MIB, tag: 100 }.operations()).unwrap();
    simulation.run([Command::Sweep]).unwrap();
    simulation.come_to_rest().unwrap();
    simulation.finish().unwrap();
    for device in simulation.rack().devices() {
        let opened = open_without(&copy_of(&simulation), &[device.name()]);
        let stack = opened.unwrap_or_else(|error| panic!("without {}: {error}", device.name()));
        assert_eq!(stack.pool().status().read_only, None, "without {}", device.name());
        stack.naming().resolve("new").unwrap();
    }
}

/// Cuts the first writable mount at every request, and then the work that the mount left.
fn cut_upgrade(fixture: Fixture) {
    let mut simulation = start(fixture, Cuts::Everywhere);
    simulation.run([Operation::Sync]).unwrap();
    // The wedged pools are large, and that work takes thousands of requests.
    if Fixture::WEDGED.contains(&fixture) {
        simulation.cut(Cuts::OneIn(4));
    }
    simulation.run([Command::Sweep, Command::Remount]).unwrap();
    simulation.cut(Cuts::None);
    assert!(simulation.finish().unwrap().cuts > 0);
}

macro_rules! tests_of {
    ($($module:ident: $name:literal deletes $deleted:literal,)*) => {$(
        mod $module {
            use super::*;

            #[test]
            fn opens_whole_and_is_left_alone_when_read_only() {
                open_read_only(Fixture($name));
            }

            #[test]
            fn takes_changes_and_then_outlives_any_device() {
                use_again(Fixture($name), $deleted);
            }

            #[test]
            fn survives_cuts_in_its_first_writable_mount() {
                cut_upgrade(Fixture($name));
            }
        }
    )*};
}

tests_of! {
    every_structure: "1" deletes "logged",
    parity_2: "1-parity-2" deletes "batch-small",
    snapshots_fill_ssd: "1-snapshots-fill-ssd" deletes "batch-first",
    full_then_new_disk: "1-full-then-new-disk" deletes "batch-data",
    mirror_in_full_pool: "1-mirror-in-full-pool" deletes "batch-names",
    metadata_spilled: "1-metadata-spilled" deletes "batch-names",
}

#[test]
fn double_parity_of_format_1_does_without_any_two_devices() {
    let fixture = Fixture("1-parity-2");
    let devices = fixture.rack(0).unwrap().devices();
    for (index, first) in devices.iter().enumerate() {
        for second in &devices[..index] {
            let absent = [first.name(), second.name()];
            let stack = open_without(&fixture.rack(0).unwrap(), &absent).unwrap();
            fixture.verify(&stack).unwrap_or_else(|complaint| panic!("without {absent:?}, {complaint}"));
        }
    }
}
