//! What a pool counts as lost or short of redundancy, and how it mends that.

use std::ops::ControlFlow;

use loris_logical::{PoolError, Protection, Redundancy, Setting};
use loris_naming::{Inode, RenameMode};
use loris_simulator::{Command, Cuts, Fault, Operation, Shape, Simulation};
use loris_stack::{Stack, StackError, unwatched};

use crate::scene::*;

const MIRROR: Option<Redundancy> = Some(Redundancy::Mirror { copies: 2 });

fn protection(stack: &Stack) -> Protection {
    stack.pool().status().protection
}

fn batch(simulation: &mut Simulation, path: &str, count: u32, file_bytes: u64) {
    let grow = Command::Grow {
        path: path.into(),
        shape: Shape::Files { name_bytes: 1, file_bytes },
        tag: count,
        count,
    };
    simulation.run([Operation::MakeDirectory(path.into()).into(), grow]).unwrap();
}

/// Two disks with more on them than a mirror has room for.
fn too_full_for_a_mirror() -> Simulation {
    let mut setup = setup_with("cold-dst", "single", 0, 0);
    setup.devices = vec![("hdd", 2 * SMALL); 2];
    let mut simulation = simulate(setup);
    batch(&mut simulation, "batch-1", 64, 256 << 10);
    simulation
}

#[test]
fn a_conversion_that_cannot_fit_is_refused_before_it_starts() {
    let simulation = too_full_for_a_mirror();
    let refusal = simulation.stack().set_redundancy(Inode::ROOT, MIRROR, &mut unwatched).unwrap_err();
    assert!(matches!(refusal, StackError::Pool(PoolError::NoRoomForRedundancy { .. })), "{refusal}");
    assert_eq!(locate(simulation.stack(), "").redundancy, "single");
    assert!(protection(simulation.stack()).can_lose.is_empty());
}

#[test]
fn a_shortfall_outlasts_a_crash_names_its_files_and_is_mended_when_room_comes() {
    let add = Command::AddDevice { tier: "hdd".into(), size_bytes: 4 * SMALL, rebalance: false };
    for room in [add, Command::Shrink { path: "batch-1".into(), keep: 20 }] {
        let mut simulation = too_full_for_a_mirror();
        simulation.run([Command::Set { path: String::new(), setting: Setting::Redundancy(MIRROR) }]).unwrap();
        let failure = simulation.stack().conform(Inode::ROOT, &mut unwatched).unwrap_err();
        assert!(matches!(failure, StackError::UnderProtected { .. } | StackError::Full { .. }), "{failure}");
        simulation.run([Command::Sweep]).unwrap();
        let short = protection(simulation.stack());
        assert!(short.under_protected_bytes > 0 && short.can_lose.is_empty(), "{short:?}");
        let files = simulation.stack().affected_files(None, usize::MAX, &mut unwatched).unwrap();
        assert_eq!(
            files.iter().map(|file| file.shortfall.under_protected_bytes).sum::<u64>(),
            short.under_protected_bytes
        );
        let (problems, status) =
            Stack::examine(devices_without(&copy_of(&simulation), &[]), &options()).unwrap();
        assert_eq!(
            (problems.len(), status.protection.under_protected_bytes),
            (0, short.under_protected_bytes)
        );

        simulation.run([room, wait(30), Command::Sweep]).unwrap();
        let mended = protection(simulation.stack());
        assert_eq!((mended.under_protected_bytes, mended.can_lose.len() >= 2), (0, true), "{mended:?}");
        simulation.finish().unwrap();
    }
}

#[test]
fn every_lost_file_is_listed_and_none_once_its_device_is_back_also_in_a_snapshot_taken_meanwhile() {
    let mut simulation = simulate(setup_with("cold-dst", "single", 0, 3));
    batch(&mut simulation, "batch-1", 2500, 4096);
    simulation.run([Command::Sweep, Command::Unplug(vec!["hdd2".into()])]).unwrap();
    simulation
        .run([Operation::Snapshot { from: String::new(), to: "meanwhile".into() }, Operation::Sync])
        .unwrap();
    let stack = simulation.stack();
    let lost = stack.lost_files(usize::MAX, &mut unwatched).unwrap();
    assert!(lost.files.len() > 1000 && lost.files.iter().all(|file| file.path.is_some()), "{}", lost.count);
    assert_eq!((protection(stack).lost_bytes, lost.lost_bytes), (lost.count * 4096, lost.count * 4096));
    simulation.run([Command::Replug, Command::Sweep]).unwrap();
    assert_eq!(protection(simulation.stack()).lost_bytes, 0);
    assert!(simulation.stack().pool().status().damaged_files.is_empty());
    simulation.finish().unwrap();
}

#[test]
fn a_mirror_stands_whichever_device_forgets_its_last_flush() {
    let mut simulation = with_samples(setup_with("cold-dst", "mirror", 2, 2));
    simulation
        .run([Operation::create("late"), Operation::write("late", 0, 90_000, 9), Operation::Sync])
        .unwrap();
    for device in ["ssd0", "ssd1", "hdd0", "hdd1"] {
        let stack = open_without(&simulation.rack().cut().restore_forgetful(1, device), &[]).unwrap();
        assert_eq!(Sample { path: "late", bytes: 90_000, tag: 9 }.unreadable_blocks(&stack), 0, "{device}");
        stack.wait_for_sweep(&mut unwatched).unwrap();
        assert_eq!((unreadable_blocks(&stack), protection(&stack).can_lose.len()), (0, 4), "{device}");
    }
}

#[test]
fn a_checkpoint_that_lacks_both_copies_of_a_write_does_not_stand() {
    for victim in ["hdd0", "hdd1"] {
        let mut simulation = with_samples(setup_with("ssd-only", "mirror", 1, 2));
        simulation
            .run([
                Command::Sweep,
                Operation::create("late").into(),
                Operation::write("late", 0, 90_000, 9).into(),
            ])
            .unwrap();
        simulation.cut(Cuts::Everywhere);
        simulation.run([Command::Kill(victim.into()), Operation::Sync.into()]).unwrap();
    }
}

#[test]
fn a_bad_block_costs_its_files_alone_and_leaves_with_its_device() {
    let mut simulation = with_samples(setup_with("cold-dst", "single", 0, 3));
    simulation.run([Operation::Snapshot { from: String::new(), to: "old".into() }, Operation::Sync]).unwrap();
    let stack = simulation.stack();
    let holder = locate(stack, "small").ranges[0].copies[0].devices[0].clone();
    assert!(corrupt(simulation.rack(), &holder, SAMPLES[1].tag) > 0);
    stack.cache().drop_clean();
    stack.remove_device(stack.device_id(&holder).unwrap(), &mut unwatched).unwrap();
    let lost = stack.lost_files(10, &mut unwatched).unwrap().files.into_iter().map(|file| file.path.unwrap());
    assert_eq!(lost.collect::<Vec<_>>(), ["small", "old/small"].map(std::path::PathBuf::from));
    assert_eq!(unreadable_blocks(stack), 3);
    stack.naming().unlink(Inode::ROOT, b"small").unwrap();
    stack.sync().unwrap();
    assert_eq!(stack.lost_files(10, &mut unwatched).unwrap().count, 1);
}

#[test]
fn a_device_leaves_although_clients_keep_asking_for_passes() {
    let mut simulation = with_samples(setup_with("cold-dst", "single", 0, 4));
    batch(&mut simulation, "batch-1", 1000, 0);
    simulation.run(["safe", "job"].map(|path| Operation::MakeDirectory(path.into()))).unwrap();
    simulation.run([Command::Set { path: "safe".into(), setting: Setting::Redundancy(MIRROR) }]).unwrap();
    let stack = simulation.stack();
    let (mut places, mut steps) = ([Inode::ROOT, stack.naming().resolve("safe").unwrap()], 0);
    let shuffle = &mut |_| {
        stack.naming().rename(places[0], b"job", places[1], b"job", RenameMode::Replace).unwrap();
        stack.sync().unwrap();
        places.reverse();
        steps += 1;
        if steps < 1000 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    stack.remove_device(stack.device_id("hdd2").unwrap(), shuffle).unwrap();
    assert_eq!(unreadable_blocks(stack), 0);
}

#[test]
fn a_drain_gives_up_a_few_bad_sectors_but_not_a_region_that_may_read_again() {
    let file = Sample { path: "file", bytes: 2 * MIB, tag: 7 };
    for bad_blocks in [2, 400] {
        let mut simulation = simulate(setup_with("cold-dst", "single", 0, 3));
        simulation.run(file.operations()).unwrap();
        simulation.run([Command::Remount]).unwrap();
        let stack = simulation.stack();
        let holder = locate(stack, file.path).ranges[0].copies[0].devices[0].clone();
        let device = simulation.rack().device(&holder).unwrap();
        for place in device.find(&Operation::marker(file.tag)).into_iter().take(bad_blocks) {
            device.inject(Fault::BadSectors(place..place + 1));
        }
        let removal = stack.remove_device(stack.device_id(&holder).unwrap(), &mut unwatched);
        assert_eq!(removal.is_ok(), bad_blocks == 2, "{removal:?}");
        device.heal();
        let lost_blocks = if removal.is_ok() { 2 } else { 0 };
        assert_eq!(file.unreadable_blocks(stack), lost_blocks);
        assert_eq!(protection(stack).lost_bytes, lost_blocks * 4096);
    }
}
