//! A full SSD spills, and a full pool refuses, deletes, recovers and goes quiet.

use loris_naming::Inode;
use loris_simulator::{Command, Operation, Outcome, Simulation};

use crate::scene::*;

const FILE_BYTES: u64 = 256 << 10;

/// Writes files until one is refused, and returns how many were written.
fn fill(simulation: &mut Simulation) -> u32 {
    let fits = |file: &u32| {
        let path = file.to_string();
        let operations = [Operation::create(&path), Operation::write(&path, 0, FILE_BYTES, file + 1)];
        operations.into_iter().all(|operation| simulation.step(operation).unwrap() == Outcome::Done)
    };
    (0..).take_while(fits).count() as u32
}

#[test]
fn a_full_pool_deletes_remounts_recovers_its_space_and_goes_quiet() {
    for policy in ["ssd-only", "hot-dst", "cold-dst-cleaner", "cache", loris_plugins::DEFAULT_POLICY] {
        let mut setup = setup(policy);
        setup.devices[1].1 = SMALL;
        let mut simulation = simulate(setup);
        let promised = simulation.stack().naming().statfs(Inode::ROOT).unwrap().available_bytes;
        let files = fill(&mut simulation);
        let held = u64::from(files) * FILE_BYTES;
        assert!(held > promised * 9 / 10, "{policy}: {held} of {promised}");
        let (ssd, hdd) = tier_bytes(simulation.stack(), "");
        assert!(ssd > held / 3 && hdd > held / 3, "{policy} does not spill: {ssd} and {hdd}");

        simulation.run([Command::Remount, Command::Compare, wait(120)]).unwrap();
        let requests = simulation.rack().requests();
        simulation.run([wait(120)]).unwrap();
        assert_eq!(simulation.rack().requests(), requests, "{policy} does not go quiet");

        for file in 0..=files {
            simulation.step(Operation::Unlink(file.to_string())).unwrap();
        }
        let again = fill(&mut simulation);
        assert!(again + 1 >= files, "{policy}: {again} files fit where {files} did");
        simulation.run([Command::Crash]).unwrap();
        simulation.finish().unwrap();
    }
}

#[test]
fn a_pool_full_of_metadata_still_deletes() {
    let mut setup = setup("cold-dst");
    setup.devices[1].1 = SMALL;
    let mut simulation = simulate(setup);
    let fits = |file: &u32| {
        let path = file.to_string();
        let xattr = Operation::SetXattr { path: path.clone(), name: "user.x".into(), length: 60_000, tag: 1 };
        [Operation::create(&path), xattr]
            .into_iter()
            .all(|call| simulation.step(call).unwrap() == Outcome::Done)
    };
    let files = (0..).take_while(fits).count();
    simulation.run([Command::Remount]).unwrap();
    simulation.run((0..files).map(|file| Operation::Unlink(file.to_string()))).unwrap();
    simulation.run(Sample { path: "after", bytes: 4 * MIB, tag: 2 }.operations()).unwrap();
    simulation.finish().unwrap();
}

#[test]
fn preallocated_space_can_be_written_in_a_full_pool() {
    let mut setup = setup("cold-dst");
    setup.devices[1].1 = SMALL;
    let mut simulation = simulate(setup);
    let how = loris_naming::Allocation::Reserve { keep_size: false };
    let allocate = Operation::Allocate { path: "kept".into(), offset: 0, length: MIB, how };
    simulation.run([Operation::create("kept"), allocate]).unwrap();
    fill(&mut simulation);
    simulation.run([Command::Remount, Operation::write("kept", 0, MIB, 999).into()]).unwrap();
    simulation.finish().unwrap();
}
