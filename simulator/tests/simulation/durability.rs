//! What an fsync costs, and what follows when a device refuses it.

use loris_interface::Device;
use loris_naming::{Caller, Inode};
use loris_simulator::{Command, Cuts, Fault, Operation};
use rustix::io::Errno;

use crate::scene::*;

#[test]
fn a_small_fsync_flushes_the_ssd_once_and_leaves_the_hdd_alone() {
    for policy in ["hdd-only", "hot-dst", "cache", loris_plugins::DEFAULT_POLICY] {
        let mut simulation = with_samples(setup(policy));
        simulation.run([move_to("", "hdd"), Command::Remount]).unwrap();
        let [ssd, hdd] = ["ssd0", "hdd0"].map(|name| simulation.rack().device(name).unwrap());
        let (flushes, hdd_before) = (ssd.stats().flushes, hdd.stats());
        simulation.run([Operation::write("large", 8192, 4096, 9), Operation::Fsync("large".into())]).unwrap();
        simulation.run([Operation::create("new"), Operation::write("new", 0, 100, 10)]).unwrap();
        simulation.run([Operation::Fsync("new".into())]).unwrap();
        assert_eq!((ssd.stats().flushes, hdd.stats()), (flushes + 2, hdd_before), "{policy}");
        simulation.run([Command::Crash]).unwrap();
    }
}

#[test]
fn listing_a_cold_pool_reads_nothing_from_the_hdd() {
    let simulation = with_samples(setup("hdd-only"));
    let (hdd, naming) = (simulation.rack().device("hdd0").unwrap(), simulation.stack().naming());
    let before = hdd.stats();
    let entries = naming.read_directory(Inode::ROOT, 0, 100).unwrap();
    let bytes: u64 = entries.iter().map(|entry| naming.attributes(entry.inode).unwrap().size).sum();
    assert_eq!((bytes, hdd.stats()), (SAMPLES.iter().map(|sample| sample.bytes).sum(), before));
}

#[test]
fn files_that_were_open_and_deleted_are_reclaimed_after_a_crash() {
    let mut simulation = simulate(setup("hdd-only"));
    simulation.run(Sample { path: "doomed", bytes: 4 * MIB, tag: 1 }.operations()).unwrap();
    simulation
        .run([Operation::Hold("doomed".into()), Operation::Unlink("doomed".into()), Operation::Sync])
        .unwrap();
    let held = used_bytes(simulation.stack());
    simulation.cut(Cuts::Everywhere);
    simulation.run([Command::Crash, wait(6)]).unwrap();
    // The indexes may take a few pages more to say so.
    let used = used_bytes(simulation.stack());
    assert!(used <= held - 4 * MIB + 8 * 4096, "{used} bytes in use, from {held}");
}

#[test]
fn a_failed_write_or_flush_that_nothing_covers_turns_the_pool_read_only() {
    for fault in [Fault::FailFlushes { one_in: 1 }, Fault::FailWrites { one_in: 1 }] {
        for (policy, name) in [("ssd-only", "ssd0"), ("hdd-only", "hdd0")] {
            let simulation = with_samples(setup(policy));
            let (naming, device) = (simulation.stack().naming(), simulation.rack().device(name).unwrap());
            let file = naming.create(Inode::ROOT, b"new", 0o644, &Caller::ROOT).unwrap().inode;
            naming.write(file, 0, &[7; 100_000]).unwrap();
            device.inject(fault.clone());
            if naming.sync_all().is_ok() {
                // Only a write that went elsewhere instead may be acknowledged.
                let stack = open_without(&copy_of(&simulation), &[]).unwrap();
                let mut data = vec![0; 100_000];
                assert_eq!(stack.naming().read(file, 0, &mut data).unwrap(), data.len());
                assert!(
                    data == [7; 100_000] && fault == Fault::FailWrites { one_in: 1 },
                    "{fault:?} on {name}"
                );
                continue;
            }
            // A flush that succeeds now says nothing of what the failed one dropped.
            device.heal();
            assert!(naming.fsync(file).is_err() && naming.sync_all().is_err());
            assert_eq!(naming.write(file, 0, b"more").unwrap_err().errno(), Errno::ROFS.raw_os_error());
            let reason = simulation.stack().pool().status().read_only.unwrap();
            assert!(reason.contains(name), "{reason}");
            assert_eq!(unreadable_blocks(simulation.stack()), 0);

            let rack = simulation.rack().cut().restore(3);
            assert_eq!(problems(&rack), [""; 0]);
            assert_eq!(unreadable_blocks(&open_without(&rack, &[]).unwrap()), 0);
        }
    }
}

#[test]
fn a_failed_flush_that_a_mirror_covers_costs_only_the_device() {
    for name in ["ssd0", "hdd0", "hdd1"] {
        let mut simulation = with_samples(setup_with("hdd-only", "mirror", 1, 2));
        simulation.rack().device(name).unwrap().inject(Fault::FailFlushes { one_in: 1 });
        simulation.run([Operation::write("large", 0, 100_000, 9), Operation::Fsync("large".into())]).unwrap();
        simulation.run([Operation::Sync, Operation::write("small", 0, 9000, 10), Operation::Sync]).unwrap();
        let status = simulation.stack().pool().status();
        let failed: Vec<_> = status.devices.iter().filter(|device| device.health.failed).collect();
        assert_eq!((status.read_only.clone(), failed.len(), &*failed[0].name), (None, 1, name));
        simulation.run([Command::Crash, Command::Sweep]).unwrap();
        simulation.finish().unwrap();
    }
}

#[test]
fn a_pause_makes_changes_durable_and_leaves_the_hdd_alone() {
    for (policy, redundancy) in [("hdd-only", "single"), (loris_plugins::DEFAULT_POLICY, "mirror")] {
        let mut simulation = with_samples(setup_with(policy, redundancy, 1, 2));
        simulation.run([Command::Remount]).unwrap();
        let hdds = ["hdd0", "hdd1"].map(|name| simulation.rack().device(name).unwrap());
        let before = hdds.each_ref().map(|hdd| hdd.stats());
        simulation.cut(Cuts::Everywhere);
        simulation.run([Operation::create("new"), Operation::write("new", 0, 300_000, 9)]).unwrap();
        simulation.run([Operation::write("large", 0, 300 << 10, 10)]).unwrap();
        simulation.run([Command::Pause]).unwrap();
        assert_eq!(hdds.each_ref().map(|hdd| hdd.stats()), before, "{policy}");
    }
}
