//! Losing the SSD of a pool that has no redundancy.

use std::path::PathBuf;

use loris_logical::DeviceState;
use loris_naming::{Caller, Inode};
use loris_simulator::{Command, Fault, Operation, Simulation};
use loris_stack::{Stack, unwatched};

use crate::scene::*;

const ON_SSD: Sample = SAMPLES[2];

/// Everything on the HDD but [`ON_SSD`].
fn split_pool() -> Simulation {
    let mut simulation = with_samples(setup("hdd-only"));
    simulation
        .run([Command::Pin { path: ON_SSD.path.into(), tier: "ssd".into() }, Command::Remount])
        .unwrap();
    simulation
}

fn lost_paths(stack: &Stack) -> Vec<PathBuf> {
    stack.lost_files(10, &mut unwatched).unwrap().files.into_iter().map(|file| file.path.unwrap()).collect()
}

#[test]
fn without_the_ssd_its_files_are_listed_and_give_eio_and_the_rest_is_whole() {
    let simulation = split_pool();
    let blocks = ON_SSD.bytes.div_ceil(4096);
    assert_eq!(simulation.stack().pool().status().at_risk_bytes, blocks * 4096);
    let rack = copy_of(&simulation);
    let refusal = Stack::open(devices_without(&rack, &["ssd0"]), &options()).err().unwrap().to_string();
    assert!(refusal.contains("ssd0") && refusal.contains("-o degraded"), "{refusal}");

    let stack = open_without(&rack, &["ssd0"]).unwrap();
    assert_eq!(lost_paths(&stack), [PathBuf::from(ON_SSD.path)]);
    assert_eq!((ON_SSD.unreadable_blocks(&stack), unreadable_blocks(&stack)), (blocks, blocks));
    let problems = stack.verify().unwrap();
    assert!(
        problems
            .iter()
            .any(|problem| problem.file == Some(stack.naming().resolve(ON_SSD.path).unwrap().file()))
    );

    stack.naming().unlink(Inode::ROOT, ON_SSD.path.as_bytes()).unwrap();
    stack.close().unwrap();
    assert_eq!(lost_paths(&open_without(&rack, &["ssd0"]).unwrap()), Vec::<PathBuf>::new());
}

#[test]
fn an_ssd_that_was_only_absent_brings_its_files_back() {
    let mut simulation = split_pool();
    simulation.run([Command::Unplug(vec!["ssd0".into()])]).unwrap();
    simulation.run([Operation::create("meanwhile"), Operation::write("meanwhile", 0, 50_000, 9)]).unwrap();
    simulation.run([Command::Replug, Command::Sweep]).unwrap();
    simulation.finish().unwrap();
}

#[test]
fn the_hdd_alone_is_at_most_the_lag_behind() {
    let mut setup = setup("ssd-only");
    setup.options.metadata_lag_max = std::time::Duration::from_secs(60);
    let mut simulation = simulate(setup);
    simulation.run([Operation::MakeDirectory("early".into()).into(), wait(66)]).unwrap();
    simulation.run([Operation::MakeDirectory("late".into()), Operation::Sync]).unwrap();
    let stack = open_without(&copy_of(&simulation), &["ssd0"]).unwrap();
    assert!(stack.naming().resolve("early").is_ok());
    assert_eq!(stack.verify().unwrap(), []);
}

#[test]
fn losing_an_ssd_of_cached_copies_loses_no_data() {
    let mut simulation = with_samples(setup("cache"));
    simulation.run([Command::Compare, wait(6)]).unwrap();
    simulation.run([Operation::write("medium", 5000, 20_000, 9).into(), wait(6)]).unwrap();
    assert!(tier_bytes(simulation.stack(), "").0 > 100_000);
    assert_eq!(simulation.stack().pool().status().at_risk_bytes, 0);
    simulation.run([Command::Kill("ssd0".into()), Command::DropCache, Command::Compare]).unwrap();
    simulation.run([Operation::write("medium", 0, 9000, 10), Operation::Fsync("medium".into())]).unwrap();
    simulation.run([Command::Crash, Command::Compare]).unwrap();
    assert_eq!(lost_paths(simulation.stack()), Vec::<PathBuf>::new());
}

#[test]
fn an_ssd_that_dies_while_mounted_takes_only_its_own_files() {
    let simulation = split_pool();
    let (stack, blocks) = (simulation.stack(), ON_SSD.bytes.div_ceil(4096));
    simulation.rack().device("ssd0").unwrap().inject(Fault::Dead);
    assert_eq!(unreadable_blocks(stack), blocks);
    stack.naming().mkdir(Inode::ROOT, b"after", 0o755, &Caller::ROOT).unwrap();
    stack.sync().unwrap();
    assert_eq!(stack.pool().status().devices[0].state, DeviceState::Failed);
    assert_eq!(lost_paths(stack), [PathBuf::from(ON_SSD.path)]);

    let reopened = open_without(&copy_of(&simulation), &["ssd0"]).unwrap();
    assert!(reopened.naming().resolve("after").is_ok());
    assert_eq!(unreadable_blocks(&reopened), blocks);
}

#[test]
fn a_lagging_mirror_has_everything_older_than_its_window() {
    let mut simulation = simulate(setup("pass:lag=10s"));
    simulation.run(SAMPLES.into_iter().flat_map(Sample::operations)).unwrap();
    simulation.run([wait(25)]).unwrap();
    assert_eq!(unreadable_blocks(&open_without(&copy_of(&simulation), &["ssd0"]).unwrap()), 0);
}

#[test]
fn a_device_that_was_reused_while_it_was_away_is_never_written() {
    let mut simulation = with_samples(setup_with("hdd-only", "mirror", 1, 3));
    let (name, size_bytes) = ("hdd1".to_owned(), 3 * SMALL);
    simulation
        .run([Command::Unplug(vec![name.clone()]), Command::Reuse(name.clone()), Command::Replug])
        .unwrap();
    let refusal = open_without(&copy_of(&simulation), &[]).err().unwrap().to_string();
    assert!(refusal.contains("hdd1 was a member of a Loris pool, but now holds an ext2"), "{refusal}");
    simulation
        .run([wait(6), Command::ReplaceDevice { old: name, size_bytes }, Command::Sweep, Command::Replug])
        .unwrap();
    simulation.finish().unwrap();
}
