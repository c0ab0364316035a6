//! Mirrors and parity.

use loris_interface::{Error, FileType, Files, Progress};
use loris_logical::{Scrub, Setting};

use crate::rig::{MIB, Rig, bytes};

#[test]
fn overwritten_parity_survives_any_two_disks_and_not_three() {
    for absent in [&[1, 2][..], &[1, 3], &[1, 4], &[2, 3], &[2, 4], &[3, 4], &[1, 2, 3]] {
        let mut rig = Rig::format(&[&[8], &[16, 16, 16, 16]], "slow", "parity:2,size=8K");
        let mut data = bytes(1, 300_000);
        let file = rig.put(&data);
        for (seed, range) in (2..).zip([5..90, 8000..30_000, 40_960..45_056, 299_000..300_000]) {
            data[range.clone()].copy_from_slice(&bytes(seed, range.len()));
            rig.pool.write(file, range.start as u64, &data[range]).unwrap();
        }
        data[100_000..170_000].fill(0);
        rig.pool.punch(file, 100_000..170_000).unwrap();
        rig.assert_sound();
        rig.open_without(absent, true).unwrap();
        match absent.len() {
            2 => assert!(rig.holds(file, &data), "without {absent:?}"),
            _ => assert!(matches!(rig.get(file), Err(Error::Lost { .. }))),
        }
    }
}

#[test]
fn a_read_and_a_scrub_each_repair_a_bad_block() {
    for (redundancy, by_scrub) in [("mirror", false), ("mirror", true), ("parity", false), ("parity", true)] {
        let mut rig = Rig::format(&[&[8], &[16, 16, 16]], "slow", redundancy);
        let data = bytes(1, MIB);
        let file = rig.put(&data);
        rig.close();
        // A read of a mirror goes to its first copy.
        let first = &rig.pool.locate(file).unwrap().ranges[0].copies[0].devices;
        let mut holders = (1..4).filter(|device| first.contains(&format!("disk{device}")));
        assert!(holders.any(|device| rig.corrupt(device, &data[40_960..]) == 1));
        rig.open_without(&[], false).unwrap();
        assert_eq!(rig.problems().len(), 1);
        let mut scrub = Scrub::default();
        while by_scrub && rig.pool.scrub_step(&mut scrub).unwrap() == Progress::Worked {}
        assert!(by_scrub || rig.holds(file, &data));
        assert_eq!(rig.pool.status().repaired_blocks, 1, "{redundancy}");
        rig.assert_sound();
    }
}

#[test]
fn a_move_to_the_one_ssd_keeps_the_second_copy_on_a_disk() {
    let rig = Rig::format(&[&[16], &[16, 16]], "slow", "mirror");
    let file = rig.put(&bytes(1, 2 * MIB));
    rig.move_to(file, 0);
    assert_eq!(rig.bytes_by_tier(file), [2 * MIB, 2 * MIB]);
    assert_eq!(rig.used_mebibytes().iter().sum::<u64>(), 4);
    rig.move_to(file, 1);
    assert_eq!(rig.used_mebibytes(), [0, 2, 2]);
}

#[test]
fn a_new_redundancy_converts_what_is_there_and_the_metadata_with_it() {
    let mut rig = Rig::format(&[&[8], &[24, 24, 24, 24]], "slow", "single");
    let top = rig.create(FileType::Metadata, None, "");
    let data = bytes(1, 6 * MIB);
    let file = rig.put(&data);
    for (redundancy, mebibytes) in
        [("mirror:3", 18), ("parity", 8), ("stripe", 6), ("single", 6), ("parity:2", 12)]
    {
        rig.pool.set(top, Setting::Redundancy(redundancy.parse().ok())).unwrap();
        rig.settle();
        assert_eq!(rig.pool.status().tiers[1].used_bytes >> 20, mebibytes, "{redundancy}");
        rig.assert_sound();
    }
    rig.open_without(&[0, 1], true).unwrap();
    assert!(rig.holds(file, &data));
}

#[test]
fn a_redundancy_that_the_devices_cannot_give_is_refused() {
    let rig = Rig::format(&[&[8], &[8, 8]], "slow", "single");
    let top = rig.create(FileType::Metadata, None, "");
    let refusal = rig.pool.set(top, Setting::Redundancy("parity".parse().ok())).unwrap_err();
    assert_eq!(refusal.to_string(), "parity:1 needs 3 devices in one tier, and there would be 2");
}
