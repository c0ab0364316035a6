//! Devices come, go and come back.

use loris_interface::{DeviceId, Error, FileId, Files};
use loris_logical::{DeviceState, PoolError};

use crate::rig::{MIB, Rig, bytes};

fn fill(rig: &Rig, count: u64) -> Vec<(FileId, Vec<u8>)> {
    (0..count).map(|seed| bytes(seed, MIB)).map(|data| (rig.put(&data), data)).collect()
}

fn holds_all(rig: &Rig, files: &[(FileId, Vec<u8>)]) -> bool {
    files.iter().all(|(file, data)| rig.holds(*file, data))
}

#[test]
fn a_new_device_takes_its_share_and_lets_the_old_one_go() {
    let mut rig = Rig::format(&[&[8], &[32]], "slow", "single");
    let files = fill(&rig, 12);
    let spare = rig.spare(32);
    rig.pool.add_device("t1", spare, true).unwrap();
    rig.settle();
    assert_eq!(rig.used_mebibytes(), [0, 6, 6]);
    rig.pool.remove_device(DeviceId(1)).unwrap();
    rig.settle();
    assert_eq!(rig.pool.take_departed(), [DeviceId(1)]);
    rig.assert_sound();
    rig.open_without(&[0, 1], true).unwrap();
    assert!(holds_all(&rig, &files));
}

#[test]
fn a_device_whose_data_would_not_fit_stays() {
    let rig = Rig::format(&[&[8], &[32, 8]], "slow", "single");
    fill(&rig, 20);
    assert!(matches!(rig.pool.remove_device(DeviceId(1)), Err(PoolError::WouldNotFit { .. })));
}

#[test]
fn a_dead_device_is_rebuilt_onto_its_replacement() {
    for redundancy in ["mirror", "parity"] {
        let mut rig = Rig::format(&[&[8], &[16, 16, 16]], "slow", redundancy);
        let files = fill(&rig, 16);
        rig.close();
        rig.open_without(&[1], true).unwrap();
        let spare = rig.spare(16);
        rig.pool.replace_device(DeviceId(1), spare).unwrap();
        rig.settle();
        assert_eq!(rig.pool.status().warnings, [""; 0]);
        rig.assert_sound();
        rig.open_without(&[1, 2], true).unwrap();
        assert!(holds_all(&rig, &files), "{redundancy}");
    }
}

#[test]
fn a_device_that_was_away_is_brought_up_to_date() {
    let mut rig = Rig::format(&[&[8], &[16, 16]], "slow", "mirror");
    let mut files = fill(&rig, 3);
    rig.close();
    rig.open_without(&[1], true).unwrap();
    files[0].1[5000..9000].fill(7);
    rig.pool.write(files[0].0, 5000, &[7; 4000]).unwrap();
    rig.pool.delete(files.pop().unwrap().0).unwrap();
    rig.close();
    rig.open_without(&[], false).unwrap();
    rig.settle();
    assert!(rig.pool.status().devices.iter().all(|device| device.state == DeviceState::Online));
    rig.assert_sound();
    rig.open_without(&[2], true).unwrap();
    assert!(holds_all(&rig, &files));
}

#[test]
fn an_ssd_that_was_ahead_is_trusted_only_with_what_it_did_not_change() {
    let mut rig = Rig::format(&[&[16], &[16]], "fast", "single");
    let files = fill(&rig, 2);
    rig.close();
    rig.pool.punch(files[1].0, 0..8192).unwrap();
    rig.checkpoint();
    rig.open_without(&[0], true).unwrap();
    rig.open_without(&[], false).unwrap();
    assert!(holds_all(&rig, &files[..1]));
    assert!(matches!(rig.get(files[1].0), Err(Error::Lost { .. })));
}

#[test]
fn halves_that_each_went_on_alone_are_not_merged() {
    let mut rig = Rig::format(&[&[8], &[8]], "slow", "mirror");
    rig.open_without(&[0], true).unwrap();
    rig.open_without(&[1], true).unwrap();
    assert!(matches!(rig.open_without(&[], true), Err(PoolError::Diverged { .. })));
}
