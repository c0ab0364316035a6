//! Ordinary events that, two together, must not stop a pool.

use loris_logical::{Redundancy, Setting};
use loris_naming::{Allocation, Caller, Inode, NamingError};
use loris_simulator::{Command, Cuts, Operation, Outcome, Shape, Simulation};
use loris_stack::{Stack, StackError, unwatched};

use crate::scene::*;

const SMALL_FILES: Shape = Shape::Files { name_bytes: 20, file_bytes: 8192 };
const LONG_NAMES: Shape = Shape::Files { name_bytes: 255, file_bytes: 0 };

/// One SSD of the smallest size, and HDDs of so many mebibytes.
fn pool(hdds_mib: &[u64]) -> Simulation {
    pool_with("single", hdds_mib)
}

fn pool_with(redundancy: &str, hdds_mib: &[u64]) -> Simulation {
    let mut setup = setup_with(loris_plugins::DEFAULT_POLICY, redundancy, 0, 0);
    setup.devices = vec![("ssd", SMALL)];
    setup.devices.extend(hdds_mib.iter().map(|mib| ("hdd", mib * MIB)));
    simulate(setup)
}

fn batch(path: &str, shape: Shape, count: u32) -> [Command; 2] {
    [Operation::MakeDirectory(path.into()).into(), Command::Grow { path: path.into(), shape, tag: 1, count }]
}

fn fill(pool: &mut Simulation, file_bytes: u64) {
    let [make, grow] = batch("batch-data", Shape::Files { name_bytes: 1, file_bytes }, 1000);
    pool.run([make]).unwrap();
    assert!(matches!(pool.step(grow).unwrap(), Outcome::Refused(_)), "the pool is not full");
}

fn add_large_disk(pool: &mut Simulation) {
    pool.run([Command::AddDevice { tier: "hdd".into(), size_bytes: 512 * MIB, rebalance: false }]).unwrap();
}

#[test]
fn small_files_and_snapshots_that_fill_the_ssd_go_on_to_the_hdd() {
    let mut pool = pool(&[128]);
    pool.run(batch("batch-first", SMALL_FILES, 480)).unwrap();
    pool.run((0..48).map(|index| Operation::Snapshot { from: String::new(), to: format!("s{index}") }))
        .unwrap();
    for round in 0..4 {
        pool.run(batch(&format!("batch-{round}"), SMALL_FILES, 400)).unwrap();
        pool.run([wait(4), Command::Remount]).unwrap();
    }
    pool.come_to_rest().unwrap();
    pool.finish().unwrap();
}

#[test]
fn a_full_pool_that_gets_a_large_disk_takes_new_files() {
    let mut pool = pool(&[8]);
    fill(&mut pool, MIB);
    add_large_disk(&mut pool);
    pool.run(batch("batch-names", LONG_NAMES, 5000)).unwrap();
    pool.finish().unwrap();
}

#[test]
fn a_full_pool_that_gets_a_large_disk_takes_a_sparse_file_and_still_mounts() {
    let mut pool = pool(&[8]);
    let [make, grow] = batch("batch-image", Shape::Sparse { fsync_every: 50 }, 45_000);
    pool.run([make]).unwrap();
    fill(&mut pool, MIB);
    add_large_disk(&mut pool);
    pool.run([grow, Command::Crash]).unwrap();
    pool.finish().unwrap();
}

#[test]
fn a_mirror_on_an_empty_directory_of_a_full_pool_does_not_stop_deleting() {
    let mut pool = pool(&[16, 16]);
    pool.run([Operation::MakeDirectory("photos".into())]).unwrap();
    pool.run(batch("batch-names", LONG_NAMES, 2000)).unwrap();
    fill(&mut pool, 256 << 10);
    for redundancy in [Some(Redundancy::Mirror { copies: 2 }), None] {
        // It may be refused for want of room.
        pool.step(Command::Set { path: "photos".into(), setting: Setting::Redundancy(redundancy) }).unwrap();
        pool.run([wait(4)]).unwrap();
    }
    pool.run([Command::Remount, Command::Shrink { path: "batch-names".into(), keep: 0 }, wait(4)]).unwrap();
    pool.finish().unwrap();
}

#[test]
fn metadata_that_has_outgrown_the_ssd_outlives_any_one_device() {
    let mut pool = pool(&[32, 24, 24, 24]);
    pool.run(batch("batch-names", LONG_NAMES, 6000)).unwrap();
    pool.run([wait(4), Command::Remount]).unwrap();
    for device in ["ssd0", "hdd0", "hdd1", "hdd2", "hdd3"] {
        let opened = open_without(&copy_of(&pool), &[device]);
        let stack = opened.unwrap_or_else(|error| panic!("without {device}: {error}"));
        assert_eq!(stack.pool().status().read_only, None, "without {device}");
        let names = stack.naming().resolve("batch-names").unwrap();
        assert_eq!(stack.naming().read_directory(names, 0, 7000).unwrap().len(), 6000, "without {device}");
    }
    pool.cut(Cuts::OneIn(8));
    let replace = Command::ReplaceDevice { old: "hdd0".into(), size_bytes: 32 * MIB };
    pool.run([Command::Unplug(vec!["hdd0".into()]), replace, Command::Sweep]).unwrap();
    pool.finish().unwrap();
}

#[test]
fn a_mirror_that_has_no_room_is_not_passed_off_as_done() {
    let mut pool = pool(&[16, 16]);
    fill(&mut pool, 256 << 10);
    let setting = Setting::Redundancy(Some(Redundancy::Mirror { copies: 2 }));
    pool.run([Command::Set { path: "batch-data".into(), setting }, Command::Sweep]).unwrap();
    let stack = pool.stack();
    assert!(stack.pool().status().protection.under_protected_bytes > 0);
    let converted = stack.conform(stack.naming().resolve("batch-data").unwrap(), &mut unwatched);
    assert!(matches!(converted, Err(StackError::Full { .. })), "{converted:?}");
}

/// Full, with a snapshot of more metadata than the SSD could unshare.
fn full_under_a_snapshot(redundancy: &str) -> Simulation {
    let mut pool = pool_with(redundancy, &[32, 32, 32]);
    pool.run(batch("batch-names", LONG_NAMES, 2300)).unwrap();
    pool.run([Operation::Snapshot { from: String::new(), to: "snapshot".into() }]).unwrap();
    fill(&mut pool, 256 << 10);
    pool
}

/// Deletes every other name, which unshares all pages and frees none.
fn thin_out(stack: &Stack) -> Result<(), NamingError> {
    let names = stack.naming().resolve("batch-names")?;
    let entries = stack.naming().read_directory(names, 0, 5000)?;
    entries.iter().step_by(2).try_for_each(|entry| stack.naming().unlink(names, &entry.name))
}

#[test]
fn a_full_pool_with_a_snapshot_deletes_without_any_one_device() {
    for redundancy in ["mirror", "parity"] {
        let pool = full_under_a_snapshot(redundancy);
        pool.stack().sync().unwrap();
        for device in ["ssd0", "hdd0", "hdd1", "hdd2"] {
            let stack = open_without(&copy_of(&pool), &[device]).unwrap();
            thin_out(&stack).unwrap_or_else(|error| panic!("{redundancy} without {device}: {error}"));
            stack.close().unwrap();
        }
    }
}

#[test]
fn empty_files_in_a_full_pool_do_not_take_the_room_that_deleting_needs() {
    for redundancy in ["mirror", "parity"] {
        let mut pool = full_under_a_snapshot(redundancy);
        let [make, grow] = batch("batch-empty", LONG_NAMES, 5000);
        pool.run([make]).unwrap();
        assert!(matches!(pool.step(grow).unwrap(), Outcome::Refused(_)));
        pool.come_to_rest().unwrap();
        thin_out(pool.stack()).unwrap();
        // Now even the transaction of this call is refused, within its own search for room.
        let naming = pool.stack().naming();
        let file = naming.read_directory(naming.resolve("batch-names").unwrap(), 0, 1).unwrap()[0].inode;
        assert!(naming.fallocate(file, 0, 64 * MIB, Allocation::Reserve { keep_size: true }).is_err());
    }
}

#[test]
fn a_disk_of_a_full_parity_pool_can_be_replaced_by_a_larger_one() {
    for works in [true, false] {
        let mut setup = setup_with("hdd-only", "parity", 0, 0);
        setup.devices = vec![("hdd", 64 * MIB); 3];
        let mut pool = simulate(setup);
        fill(&mut pool, MIB);
        pool.cut(Cuts::OneIn(1024));
        pool.run((!works).then(|| Command::Unplug(vec!["hdd0".into()]))).unwrap();
        pool.run([Command::ReplaceDevice { old: "hdd0".into(), size_bytes: 128 * MIB }, Command::Sweep])
            .unwrap();
        let status = pool.stack().pool().status();
        assert_eq!((status.devices.len(), status.warnings), (3, Vec::new()), "works: {works}");
        pool.finish().unwrap();
    }
}

#[test]
fn deleting_under_a_snapshot_does_not_keep_a_full_pool_from_rebuilding_other_files() {
    let mut pool = full_under_a_snapshot("parity");
    pool.run([
        Command::Unplug(vec!["hdd0".into()]),
        Command::Shrink { path: "batch-names".into(), keep: 700 },
    ])
    .unwrap();
    pool.run([Command::ReplaceDevice { old: "hdd0".into(), size_bytes: 64 * MIB }, Command::Sweep]).unwrap();
    let stack = open_without(&copy_of(&pool), &["hdd0", "hdd1"]).unwrap();
    assert_eq!(stack.lost_files(10, &mut unwatched).unwrap().files.len(), 0);
}

#[test]
fn clients_cannot_take_the_room_that_a_replacement_needs() {
    for (redundancy, works) in [("parity", true), ("parity", false), ("mirror", true), ("mirror", false)] {
        let mut pool = pool_with(redundancy, &[64; 4]);
        pool.run(batch("batch-old", Shape::Files { name_bytes: 1, file_bytes: MIB }, 80)).unwrap();
        let how = Allocation::Reserve { keep_size: false };
        let reserve = Operation::Allocate { path: "reserved".into(), offset: 0, length: 16 * MIB, how };
        pool.run([Operation::create("reserved"), reserve]).unwrap();
        pool.run((!works).then(|| Command::Unplug(vec!["hdd0".into()]))).unwrap();
        pool.run([Command::ReplaceDevice { old: "hdd0".into(), size_bytes: 64 * MIB }]).unwrap();
        // No background step runs until the pool is full.
        let naming = pool.stack().naming();
        let file = naming.create(Inode::ROOT, b"filler", 0o644, &Caller::ROOT).unwrap().inode;
        let piece = vec![1; MIB as usize];
        assert!((0..300).any(|index| naming.write(file, index * MIB, &piece).is_err()));
        pool.stack().wait_for_sweep(&mut unwatched).unwrap();
        let status = pool.stack().pool().status();
        assert_eq!((status.devices.len(), status.warnings), (5, Vec::new()), "{redundancy}, works: {works}");
    }
}

#[test]
fn a_new_ssd_gets_the_metadata_although_the_whole_disk_is_preallocated() {
    let mut setup = setup(loris_plugins::DEFAULT_POLICY);
    setup.devices = vec![("ssd", SMALL), ("hdd", 256 * MIB)];
    let mut pool = simulate(setup);
    pool.run([Operation::create("reserved")]).unwrap();
    let length = pool.stack().naming().statfs(Inode::ROOT).unwrap().available_bytes;
    let how = Allocation::Reserve { keep_size: true };
    pool.run([Operation::Allocate { path: "reserved".into(), offset: 0, length, how }]).unwrap();
    pool.run([
        Command::AddDevice { tier: "ssd".into(), size_bytes: SMALL, rebalance: false },
        Command::Sweep,
    ])
    .unwrap();
    assert!(pool.stack().pool().status().devices.iter().all(|device| device.holds_metadata));
}

#[test]
fn the_ssd_may_die_with_the_power_while_its_successor_joins() {
    let mut pool = pool(&[16, 16]);
    pool.cut(Cuts::OneIn(1));
    for round in 0..6 {
        pool.run([Operation::MakeDirectory(format!("{round}")), Operation::Sync]).unwrap();
        let old = pool.stack().pool().status().devices[0].name.clone();
        pool.run([Command::ReplaceDevice { old, size_bytes: SMALL }, Command::Sweep]).unwrap();
    }
    pool.finish().unwrap();
}

#[test]
fn a_policy_that_has_no_room_for_its_moves_comes_to_rest() {
    let mut setup = setup_with("cold-dst-plain", "single", 1, 0);
    setup.devices.push(("hdd", SMALL));
    let mut pool = simulate(setup);
    fill(&mut pool, 16 << 10);
    let mut refused_after = |seconds| {
        pool.run([wait(seconds)]).unwrap();
        pool.stack().pool().status().moves.refused
    };
    let refused = refused_after(300);
    assert!(refused > 0);
    assert_eq!(refused_after(120), refused);
}

#[test]
fn a_disk_that_has_spent_its_room_for_unsharing_has_the_metadata_again_once_there_is_a_new_one() {
    for snapshot_has_the_data in [false, true] {
        let mut pool = pool(&[48]);
        pool.run(batch("batch-names", LONG_NAMES, 4000)).unwrap();
        let count = if snapshot_has_the_data { 24 } else { 1 };
        pool.run(batch("batch-old", Shape::Files { name_bytes: 1, file_bytes: MIB }, count)).unwrap();
        pool.run([Operation::Snapshot { from: String::new(), to: "snapshot".into() }]).unwrap();
        fill(&mut pool, 256 << 10);
        thin_out(pool.stack()).unwrap();
        add_large_disk(&mut pool);
        pool.run(batch("batch-new", LONG_NAMES, 100)).unwrap();
        pool.come_to_rest().unwrap();
        let status = pool.stack().pool().status();
        assert!(status.devices[1..].iter().all(|device| device.holds_metadata), "{:?}", status.warnings);
    }
}

#[test]
fn a_fast_device_without_the_metadata_does_not_make_the_pool_depend_on_one_that_has_it() {
    let mut setup = setup(loris_plugins::DEFAULT_POLICY);
    setup.devices = vec![("ssd", SMALL), ("ssd", 64 * MIB), ("hdd", 64 * MIB), ("hdd", 64 * MIB)];
    let mut pool = simulate(setup);
    pool.run(batch("batch-names", LONG_NAMES, 6000)).unwrap();
    pool.run([wait(4), Operation::MakeDirectory("later".into()).into(), Operation::Sync.into()]).unwrap();
    assert!(!pool.stack().pool().status().devices[0].holds_metadata);
    assert!(open_without(&copy_of(&pool), &["ssd1"]).unwrap().naming().resolve("batch-names").is_ok());
}

#[test]
fn metadata_that_has_outgrown_the_disks_is_named_as_the_reason_for_refusals() {
    let mut pool = pool(&[8, 8]);
    let [make, grow] = batch("batch-names", LONG_NAMES, 9000);
    pool.run([make]).unwrap();
    assert!(matches!(pool.step(grow).unwrap(), Outcome::Refused(_)));
    pool.run([Command::AddDevice { tier: "ssd".into(), size_bytes: 128 * MIB, rebalance: false }, wait(2)])
        .unwrap();
    let warnings = pool.stack().pool().status().warnings;
    assert!(
        warnings.iter().any(|warning| warning.contains("larger devices to the tier hdd")),
        "{warnings:?}"
    );
    let naming = pool.stack().naming();
    assert_eq!(naming.statfs(Inode::ROOT).unwrap().available_bytes, 0);
}
