//! Whatever a device does to its blocks, no wrong byte is returned, and a good copy repairs it.

mod damage;
mod estate;
mod flaky;
mod log;
mod mounted;
pub(crate) mod repair;
mod rescue;
mod tombstones;

use loris_interface::Device;
use loris_naming::{Caller, Inode};
use loris_simulator::{Command, Fault, Operation, Rack};
use loris_stack::unwatched;

use crate::scene::*;

const LARGE: Sample = SAMPLES[3];

#[test]
fn a_bad_block_without_a_copy_is_eio_for_that_block_alone_and_the_file_is_named() {
    let simulation = with_samples(setup("hdd-only"));
    let hdd = simulation.rack().device("hdd0").unwrap();
    hdd.flip_bit(hdd.find(&Operation::marker(LARGE.tag))[20]);
    let stack = simulation.stack();
    assert_eq!(unreadable_blocks(stack), 1);
    let named: Vec<_> = stack.pool().status().damaged_files.iter().map(|file| stack.path_of(*file)).collect();
    assert_eq!(named, [Some(LARGE.path.into())]);

    let inode = stack.naming().resolve(LARGE.path).unwrap();
    stack.naming().write(inode, 0, &Operation::pattern(LARGE.tag, 0, LARGE.bytes)).unwrap();
    assert_eq!(stack.verify().unwrap(), [], "writing over it makes the file whole");
}

#[test]
fn a_move_does_not_pass_off_a_bad_block_as_good() {
    let simulation = with_samples(setup("hdd-only"));
    let (stack, hdd) = (simulation.stack(), simulation.rack().device("hdd0").unwrap());
    hdd.flip_bit(hdd.find(&Operation::marker(LARGE.tag))[20]);
    let _either_way = stack.move_to(Inode::ROOT, "ssd", &mut unwatched);
    assert_eq!(unreadable_blocks(stack), 1);
}

#[test]
fn reading_repairs_a_mirror() {
    let mut simulation = with_samples(setup_with("ssd-only", "mirror", 1, 1));
    assert!(corrupt(simulation.rack(), "ssd0", LARGE.tag) > 100);
    assert_ne!(problems(&copy_of(&simulation)), [""; 0]);
    simulation.run([Command::Compare, wait(6)]).unwrap();
    assert!(simulation.stack().pool().status().repaired_blocks > 100);
    assert_eq!(problems(&copy_of(&simulation)), [""; 0]);
}

#[test]
fn a_cached_copy_that_goes_bad_is_read_from_the_hdd() {
    let mut simulation = with_samples(setup("cache"));
    simulation.run([Command::Compare, wait(6), Command::DropCache]).unwrap();
    assert!(corrupt(simulation.rack(), "ssd0", SAMPLES[2].tag) > 10);
    simulation.run([Command::Compare, Command::Scrub]).unwrap();
    simulation.finish().unwrap();
}

/// Whichever block is hit, superblock, table, node or directory, it has a twin.
#[test]
fn any_one_block_of_metadata_can_be_lost() {
    let simulation = with_samples(setup("hdd-only"));
    let holds_data =
        |block: &[u8]| SAMPLES[1..].iter().any(|sample| block.starts_with(&Operation::marker(sample.tag)));
    let mut tried = 0;
    // Without the SSD, the HDD has no other device to turn to.
    for (name, absent) in [("ssd0", &[][..]), ("hdd0", &["ssd0"])] {
        let image = simulation.rack().device(name).unwrap().image();
        for (offset, _) in image.written().filter(|(_, block)| !holds_data(block) && *block != [0; 4096]) {
            let rack = copy_of(&simulation);
            rack.device(name).unwrap().flip_bit(offset + 40);
            let stack =
                open_without(&rack, absent).unwrap_or_else(|error| panic!("{name} at {offset}: {error}"));
            assert_eq!(unreadable_blocks(&stack), 0, "{name} at {offset}");
            stack.scrub(None, &mut unwatched).unwrap();
            stack.close().unwrap();
            let mut options = options();
            options.degraded = !absent.is_empty();
            let problems = loris_stack::Stack::check(devices_without(&rack, absent), &options).unwrap();
            assert_eq!(problems, [], "{name} at {offset}");
            tried += 1;
        }
    }
    assert!(tried >= 20, "{tried}");
}

#[test]
fn a_mirror_hides_a_device_that_lies_and_a_scrub_mends_it() {
    let faults = [
        Fault::FailReads { one_in: 5 },
        Fault::FlipReads { one_in: 5 },
        Fault::LoseWrites { one_in: 10 },
        Fault::MisdirectWrites { one_in: 10 },
    ];
    for fault in faults {
        for name in ["ssd0", "hdd0"] {
            println!("{fault:?} on {name}");
            let mut simulation = with_samples(setup_with("ssd-only", "mirror", 1, 1));
            simulation.rack().device(name).unwrap().inject(fault.clone());
            for round in 0..10 {
                let write = Operation::write("large", u64::from(round) * 30_000, 50_000, 10 + round);
                simulation
                    .run([write.into(), Operation::Sync.into(), Command::DropCache, Command::Compare])
                    .unwrap();
            }
            simulation.run([Command::Replug, Command::Sweep, Command::Scrub]).unwrap();
            simulation.finish().unwrap();
        }
    }
}

/// Writes a file in full, once for each tag, on devices that lie, and returns what they then hold.
fn after_lies(fault: &Fault, seed: u64) -> Rack {
    let mut setup = setup("stripe");
    setup.options.seed = seed;
    let (rack, stack) = setup.format().unwrap();
    let file = stack.naming().create(Inode::ROOT, b"file", 0o644, &Caller::ROOT).unwrap().inode;
    rack.devices().iter().for_each(|device| device.inject(fault.clone()));
    for tag in 1..=5 {
        let written = stack.naming().write(file, 0, &Operation::pattern(tag, 0, 200_000));
        if written.and_then(|()| stack.naming().sync_all()).is_err() {
            break;
        }
    }
    rack.cut().restore_flushed(seed)
}

#[test]
fn lost_and_misdirected_writes_without_a_copy_give_errors_and_never_stale_blocks() {
    let mut unreadable = 0;
    for fault in [Fault::LoseWrites { one_in: 6 }, Fault::MisdirectWrites { one_in: 6 }] {
        for seed in 0..40 {
            let rack = after_lies(&fault, seed);
            assert!(rack.devices().iter().all(|device| device.stats().writes == 0));
            let Ok(stack) = open_without(&rack, &[]) else { continue };
            let Ok(file) = stack.naming().resolve("file") else { continue };
            let mut tags = std::collections::BTreeSet::new();
            for offset in (0..200_000 - 4096).step_by(4096) {
                let mut data = [0; 4096];
                match stack.naming().read(file, offset, &mut data) {
                    Ok(0) => {}
                    Ok(_) => drop(
                        tags.insert((1..=5).find(|tag| data[..] == Operation::pattern(*tag, offset, 4096))),
                    ),
                    Err(_) => unreadable += 1,
                }
            }
            assert!(tags.len() <= 1 && !tags.contains(&None), "{fault:?}, seed {seed}: {tags:?}");
        }
    }
    assert!(unreadable > 0);
}
