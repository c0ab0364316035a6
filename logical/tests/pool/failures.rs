//! Devices that fail while the pool is open.

use loris_interface::{DeviceId, Error, FileType, Files, Store};
use loris_logical::Setting;

use crate::rig::{MIB, Rig, bytes};

#[test]
fn a_disk_that_missed_a_covered_write_keeps_the_rest_of_the_file() {
    let mut rig = Rig::format(&[&[16], &[16]], "both", "single");
    let mut data = bytes(1, 3 * MIB);
    let file = rig.put(&data);
    rig.move_to(file, 1);
    rig.checkpoint();
    for offset in [0, 2 * MIB] {
        data[offset..offset + 4096].fill(9);
        rig.pool.write(file, offset as u64, &[9; 4096]).unwrap();
    }
    rig.devices[1].pull(true);
    rig.checkpoint();
    rig.devices[1].pull(false);
    rig.open_without(&[], false).unwrap();
    rig.settle();
    rig.move_to(file, 1);
    assert!(rig.holds(file, &data));
    rig.assert_sound();
}

#[test]
fn mirror_halves_that_fail_in_turn_are_whole_again_in_either_order() {
    for back_first in [1, 2] {
        let mut rig = Rig::format(&[&[16], &[16, 16]], "slow", "mirror");
        let mut data = bytes(1, MIB);
        let file = rig.put(&data);
        for disk in [1, 2] {
            rig.checkpoint();
            for offset in [disk * 8192, MIB - disk * 8192] {
                data[offset..offset + 4096].fill(9);
                rig.pool.write(file, offset as u64, &[9; 4096]).unwrap();
            }
            rig.devices[disk].pull(true);
            rig.checkpoint();
        }
        rig.devices.iter().for_each(|disk| disk.pull(false));
        rig.open_without(&[3 - back_first], true).unwrap();
        assert!(rig.get(file).map_or(true, |found| found == data));
        rig.close();
        rig.open_without(&[], false).unwrap();
        rig.settle();
        assert!(rig.holds(file, &data));
        rig.assert_sound();
    }
}

#[test]
fn losing_both_halves_across_a_commit_is_not_covered() {
    let rig = Rig::format(&[&[16], &[16, 16]], "slow", "mirror");
    let file = rig.put(&bytes(1, 8192));
    rig.pool.cut().unwrap();
    rig.pool.write(file, 0, &bytes(2, 8192)).unwrap();
    rig.devices[1].pull(true);
    rig.pool.commit().unwrap();
    rig.devices[2].pull(true);
    assert!(matches!(rig.pool.sync(file), Err(Error::ReadOnly { .. })));
}

#[test]
fn a_disk_that_goes_missing_while_it_is_drained_stays_a_member() {
    let mut rig = Rig::format(&[&[8], &[24, 16]], "slow", "single");
    let file = rig.put(&bytes(1, 4 * MIB));
    rig.pool.remove_device(DeviceId(1)).unwrap();
    rig.close();
    rig.open_without(&[1], true).unwrap();
    rig.settle();
    assert_eq!(rig.pool.take_departed(), []);
    rig.open_without(&[], false).unwrap();
    assert!(rig.holds(file, &bytes(1, 4 * MIB)));
}

#[test]
fn a_punch_or_a_clone_that_meets_lost_data_fails_alone() {
    let mut rig = Rig::format(&[&[8], &[16]], "fast", "single");
    let top = rig.create(FileType::Metadata, None, "");
    let lost = rig.put(&bytes(1, 50_000));
    rig.pool.set(top, Setting::Policy(Some("slow".to_owned()))).unwrap();
    let target = rig.put(b"short");
    rig.close();
    rig.open_without(&[0], true).unwrap();
    rig.pool.write(lost, 0, &[1; 4096]).unwrap();
    assert!(matches!(rig.pool.punch(lost, 100..20_000), Err(Error::Lost { .. })));
    assert!(matches!(rig.pool.clone_range(lost, 0..50_000, target, 0), Err(Error::Lost { .. })));
    rig.pool.truncate(target, 6).unwrap();
    assert_eq!(rig.get(target).unwrap().last(), Some(&0));
    rig.pool.sync(lost).unwrap();
}
