//! A damaged intent log has two ways out.

use std::path::Path;

use loris_simulator::Operation;
use loris_stack::Stack;

use super::damage::Damage;
use super::estate::{Ending, Estate, list};
use super::repair::repaired;
use crate::scene::*;

#[test]
fn a_pool_opens_without_its_log_and_only_a_writable_mount_gives_that_up() {
    let estate = Estate::new(setup("hdd-only"), Ending::Crashed);
    let damage = Damage::wherever(&estate.copy(), &Operation::marker(7));
    let refusal = open_without(&damage.done_to(&estate), &[]).err().unwrap().to_string();
    assert!(refusal.contains("-o nolog"), "{refusal}");
    let mut checkpointed = estate.files.clone();
    checkpointed.retain(|path, _| !path.to_string_lossy().starts_with("logged"));
    for rack in [estate.copy(), damage.done_to(&estate)] {
        let mut options = options();
        for read_only in [true, false] {
            (options.skip_log, options.read_only) = (true, read_only);
            let stack = Stack::open(devices_without(&rack, &[]), &options).unwrap();
            assert_eq!(rack.requests() == 0, read_only);
            let after_cut = rack.cut().restore_flushed(0);
            assert!(list(&stack) == checkpointed);
            assert!(read_only || list(&open_without(&after_cut, &[]).unwrap()) == checkpointed);
        }
    }
}

#[test]
fn a_repair_keeps_the_records_before_the_damage() {
    let estate = Estate::new(setup("hdd-only"), Ending::Crashed);
    let rack = Damage::wherever(&estate.copy(), &Operation::marker(7)).done_to(&estate);
    let lost = repaired(&rack).lost;
    assert!(lost.len() == 1 && lost[0].what.contains("intent log"), "{lost:?}");
    let (files, first) = (list(&open_without(&rack, &[]).unwrap()), Path::new("logged first"));
    assert!(files[first] == estate.files[first] && !files.contains_key(Path::new("logged second")));
}
