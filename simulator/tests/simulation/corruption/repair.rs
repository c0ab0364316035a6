//! A repair makes any pool sound, gives up only what it has said that it would, and may be cut short.

use std::path::Path;

use loris_interface::Device;
use loris_naming::{Caller, Inode};
use loris_simulator::{Cuts, Fault, Operation, Rack, Setup};
use loris_stack::{RepairReport, Stack, StackError};

use super::damage::{Damage, Sort, blocks, cases, effort, vitals};
use super::estate::{Ending, Estate, Listing, crowded, list};
use crate::scene::*;

/// Repairs a pool, and holds that it is then sound and takes changes.
pub(crate) fn repaired(rack: &Rack) -> RepairReport {
    let (devices, before) = (devices_without(rack, &[]), rack.requests());
    let plan = Stack::plan_repair(devices.clone(), &options()).unwrap();
    assert_eq!(rack.requests(), before, "a plan wrote to a device");
    let report = Stack::repair(devices, &options(), &plan).unwrap();
    assert_eq!(report.remaining, []);
    assert_eq!(report.lost, plan.lost);
    report
}

/// The files of a pool that is healthy.
fn healthy(rack: &Rack) -> Listing {
    let stack = open_without(&rack.cut().restore_flushed(0), &[]).unwrap();
    let files = list(&stack);
    stack.naming().mkdir(Inode::ROOT, b"new", 0o755, &Caller::ROOT).unwrap();
    stack.sync().unwrap();
    let status = stack.pool().status();
    assert_eq!((status.read_only, status.damaged_files, status.warnings), (None, vec![], vec![]));
    assert!(status.devices.iter().all(|device| device.health.checksum_errors == 0));
    files
}

fn assert_repairs(estate: &Estate, cases: Vec<(String, Damage)>) {
    for (what, damage) in cases {
        println!("{what}: {damage:?}");
        let rack = damage.done_to(estate);
        let report = repaired(&rack);
        estate.assert_accounted_for(&healthy(&rack), (&report.lost, &report.mended), "");
    }
}

fn plain(ending: Ending) -> Estate {
    Estate::new(setup("hdd-only"), ending)
}

fn mirrored() -> Setup {
    let mut setup = setup_with("ssd-only", "mirror", 1, 1);
    // A copy that is made anew may no longer be shared with the snapshot.
    setup.devices[0].1 = 2 * SMALL;
    setup
}

#[test]
fn any_block_of_an_unmounted_pool_can_be_lost_everywhere() {
    let estate = plain(Ending::Unmounted);
    assert_repairs(&estate, [vitals(&estate), cases(&estate, 2)].concat());
}

#[test]
fn any_block_of_a_crashed_pool_can_be_lost_everywhere() {
    let estate = plain(Ending::Crashed);
    assert_repairs(&estate, [vitals(&estate), cases(&estate, 2)].concat());
}

#[test]
fn any_block_of_a_redundant_pool_can_be_lost_everywhere() {
    for setup in [mirrored(), setup_with("hdd-only", "parity", 2, 3)] {
        let estate = Estate::new(setup, Ending::Unmounted);
        assert_repairs(&estate, [vitals(&estate), cases(&estate, 1)].concat());
    }
}

#[test]
fn damage_to_one_device_of_a_redundant_pool_costs_nothing() {
    for (setup, device) in
        [(mirrored(), "ssd0"), (mirrored(), "hdd0"), (setup_with("hdd-only", "parity", 2, 3), "hdd1")]
    {
        let estate = Estate::new(setup, Ending::Unmounted);
        for (what, damage) in [vitals(&estate), cases(&estate, 1)].concat() {
            let damage = damage.only_on(device);
            println!("{what}: {damage:?}");
            let rack = damage.done_to(&estate);
            assert_eq!(repaired(&rack).lost, []);
            assert!(healthy(&rack) == estate.files);
            let other = if device == "hdd0" { "ssd0" } else { "hdd0" };
            assert!(
                list(&open_without(&rack, &[other]).unwrap()) == estate.files,
                "it is not redundant again"
            );
        }
    }
}

#[test]
fn a_sound_pool_is_left_as_it_was() {
    let estate = plain(Ending::Crashed);
    let rack = estate.copy();
    let report = repaired(&rack);
    assert_eq!((report.lost, report.mended), (vec![], vec![]));
    let mut files = healthy(&rack);
    assert!(files.remove(Path::new("logged last")).is_some() && files == estate.files);
}

#[test]
fn a_file_with_a_lost_block_loses_every_name_in_snapshots_too_and_the_rest_of_it_is_kept() {
    let estate = plain(Ending::Unmounted);
    let rack = Damage::wherever(&estate.copy(), &Operation::pattern(1, 40_960, 32)).done_to(&estate);
    let (lost, files) = (repaired(&rack).lost, healthy(&rack));
    assert_eq!(lost.len(), 4, "{lost:#?}");
    for finding in lost {
        let (path, kept_as) = (finding.path.unwrap(), finding.kept_as.unwrap());
        assert!(!files.contains_key(&path) && kept_as.to_str().unwrap().ends_with(".incomplete"));
        assert_eq!(kept_as.starts_with("snapshot/lost+found"), path.starts_with("snapshot"));
        assert_eq!(finding.ranges, std::slice::from_ref(&(40_960..45_056)));
        let mut rest = estate.files[&path].contents.clone();
        rest[40_960..45_056].fill(0);
        assert!(files[&kept_as].contents == rest);
    }
    let stack = open_without(&rack, &[]).unwrap();
    let snapshot = stack.naming().resolve("snapshot").unwrap();
    assert!(stack.naming().check_writable(snapshot).is_err(), "the snapshot has thawed");
}

#[test]
fn a_lost_page_of_a_directory_is_rebuilt_from_the_hints() {
    let estate = plain(Ending::Unmounted);
    let rack = vitals(&estate)[3].1.done_to(&estate);
    assert_ne!(problems(&rack), [""; 0]);
    assert_eq!(repaired(&rack).lost, []);
    assert!(healthy(&rack) == estate.files);
}

#[test]
fn lost_ranges_are_found_again_on_the_device_and_never_become_holes() {
    let estate = plain(Ending::Unmounted);
    // The key of a range in the middle of the comb ends with the number of the block after it.
    let rack = Damage::wherever(&estate.copy(), &[4, 0, 0, 0, 0, 0, 0, 1, 145]).done_to(&estate);
    assert_ne!(problems(&rack), [""; 0]);
    assert_eq!(repaired(&rack).lost, []);
    assert!(healthy(&rack) == estate.files);
}

#[test]
fn the_data_of_a_file_whose_record_is_lost_is_kept() {
    let estate = plain(Ending::Unmounted);
    // Its hint: the number of its directory, and its name.
    let rack = Damage::wherever(&estate.copy(), &[b"\x03\0\0\0\0\0\0\0", crowded(33).as_bytes()].concat())
        .done_to(&estate);
    let (lost, files, path) = (repaired(&rack).lost, healthy(&rack), Path::new("crowd").join(crowded(33)));
    let finding = lost.iter().find(|finding| finding.path.as_ref() == Some(&path)).unwrap();
    assert!(files[finding.kept_as.as_ref().unwrap()].contents.starts_with(&estate.files[&path].contents));
}

#[test]
fn what_a_snapshot_can_still_read_is_not_given_up() {
    let (rack, stack) = setup("hdd-only").format().unwrap();
    let (naming, contents) = (stack.naming(), Operation::pattern(1, 0, 30_000));
    let create = |name: &[u8]| naming.create(Inode::ROOT, name, 0o644, &Caller::ROOT).unwrap().inode;
    naming.write(create(b"shared"), 0, &contents).unwrap();
    naming.snapshot(Inode::ROOT, Inode::ROOT, b"snapshot").unwrap();
    // So small a file lies in the tree node that maps the other, which the snapshot then does not share.
    naming.write(create(b"tiny"), 0, &Operation::pattern(2, 0, 48)).unwrap();
    stack.close().unwrap();
    assert!(corrupt(&rack, "hdd0", 2) >= 2);
    let lost: Vec<_> = repaired(&rack).lost.into_iter().map(|loss| loss.path.unwrap()).collect();
    assert_eq!(lost, [Path::new("tiny")]);
    assert!(healthy(&rack)[Path::new("shared")].contents == contents);
}

#[test]
fn a_full_pool_is_repaired() {
    let (rack, stack) = setup_with("hdd-only", "single", 1, 1).format().unwrap();
    let naming = stack.naming();
    let fill = |tag: u32| {
        let file = naming.create(Inode::ROOT, crowded(tag).as_bytes(), 0o644, &Caller::ROOT)?.inode;
        naming.write(file, 0, &Operation::pattern(tag, 0, 100_000))
    };
    (1..60).try_for_each(fill).unwrap();
    naming.snapshot(Inode::ROOT, Inode::ROOT, b"snapshot").unwrap();
    assert!((60..1000).try_for_each(fill).is_err());
    stack.close().unwrap();
    let hint = [b"\x01\0\0\0\0\0\0\0", crowded(30).as_bytes()].concat();
    for needle in [&Operation::pattern(5, 8192, 32), &hint] {
        Damage::wherever(&rack, needle)
            .0
            .iter()
            .for_each(|(device, at)| rack.device(device).unwrap().flip_bit(at + 40));
    }
    let lost = repaired(&rack).lost;
    assert!(lost.iter().any(|loss| loss.path == Some(Path::new("snapshot").join(crowded(5)))));
}

#[test]
fn a_lost_journal_costs_nothing() {
    let estate = plain(Ending::Crashed);
    let is_journal = |damage: &&Damage| {
        let opened = open_without(&damage.done_to(&estate), &[]);
        opened.is_err_and(|error| ["journal", "--repair"].iter().all(|word| error.to_string().contains(word)))
    };
    let rack = blocks(&estate)[&Sort::Other].iter().find(is_journal).unwrap().done_to(&estate);
    assert_eq!(repaired(&rack).lost, []);
    estate.assert_accounted_for(&healthy(&rack), (&[], &[]), "");
}

#[test]
fn data_that_waits_for_a_missing_device_is_kept() {
    let estate = Estate::new(setup_with("hdd-only", "single", 1, 2), Ending::Unmounted);
    let (rack, mut options) = (estate.copy(), options());
    let devices = devices_without(&rack, &["hdd1"]);
    assert!(
        Stack::plan_repair(devices.clone(), &options)
            .is_err_and(|error| error.to_string().contains("degraded"))
    );
    options.degraded = true;
    let plan = Stack::plan_repair(devices.clone(), &options).unwrap();
    let report = Stack::repair(devices, &options, &plan).unwrap();
    assert!(report.lost.is_empty() && !report.remaining.is_empty());
    assert_eq!(repaired(&rack).lost, []);
    assert!(healthy(&rack) == estate.files);

    let rack = vitals(&estate)[1].1.clone().done_to(&estate);
    assert_eq!(Stack::plan_repair(devices_without(&rack, &["hdd1"]), &options).unwrap().awaited, ["hdd1"]);
}

#[test]
fn a_repair_gives_up_nothing_that_it_has_not_announced() {
    let estate = plain(Ending::Unmounted);
    let plan = Stack::plan_repair(devices_without(&estate.copy(), &[]), &options()).unwrap();
    let damage = Damage::wherever(&estate.copy(), &Operation::pattern(1, 40_960, 32));
    let rack = damage.done_to(&estate);
    assert!(matches!(
        Stack::repair(devices_without(&rack, &[]), &options(), &plan),
        Err(StackError::Unplanned)
    ));
    damage.0.iter().for_each(|(device, offset)| rack.device(device).unwrap().flip_bit(offset + 40));
    assert!(list(&open_without(&rack, &[]).unwrap()) == estate.files);
}

#[test]
fn reads_that_fail_now_and_then_cost_nothing() {
    let estate = plain(Ending::Unmounted);
    let rack = estate.copy();
    let hdd = rack.devices().into_iter().find(|device| device.name() == "hdd0").unwrap();
    hdd.inject(Fault::FailReads { one_in: 50 });
    assert_eq!(Stack::plan_repair(devices_without(&rack, &[]), &options()).unwrap().lost, []);
}

#[test]
fn a_cut_during_a_repair_leaves_no_wrong_byte_and_a_second_repair_ends_it() {
    let estate = plain(Ending::Crashed);
    let data = Damage::wherever(&estate.copy(), &Operation::pattern(1, 40_960, 32));
    for (what, damage) in [&vitals(&estate)[..2], &cases(&estate, 1)[..2 * effort().min(3)]].concat() {
        let rack = Damage([damage.0, data.0.clone()].concat()).done_to(&estate);
        rack.record(Cuts::Everywhere);
        let first = repaired(&rack);
        let cuts = rack.take_cuts();
        for cut in cuts.iter().step_by((cuts.len() / (4 * effort())).max(1) | 1) {
            println!("{what}, cut at {}", cut.request());
            assert_no_wrong_byte(&estate, &cut.restore(cut.request()));
            let rack = cut.restore(cut.request());
            repaired(&rack);
            estate.assert_accounted_for(&healthy(&rack), (&first.lost, &first.mended), "");
        }
    }
}

/// Whatever can be read under a file's own name is right.
fn assert_no_wrong_byte(estate: &Estate, rack: &Rack) {
    let Ok(stack) = open_without(rack, &[]) else { return };
    for (path, item) in estate.files.iter().filter(|(_, item)| item.kind == loris_naming::Kind::File) {
        let mut contents = vec![0; item.contents.len() + 1];
        let read =
            stack.naming().resolve(path).and_then(|inode| stack.naming().read(inode, 0, &mut contents));
        assert!(read.ok().is_none_or(|count| contents[..count] == item.contents), "{path:?} has changed");
    }
}
