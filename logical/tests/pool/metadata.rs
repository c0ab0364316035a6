//! Metadata is served from the fast tier, and the slow tier follows.

use std::time::Duration;

use loris_interface::{Clock, Device, Error, FileType, Files, Store, Urgency};

use crate::rig::{MIB, Rig, bytes};

#[test]
fn work_on_the_fast_tier_leaves_the_slow_one_alone_until_the_lag_is_over() {
    let mut rig = Rig::format(&[&[16], &[32]], "fast", "single");
    let asleep = rig.devices[1].stats();
    let directory = rig.create(FileType::Metadata, None, "");
    rig.pool.write(directory, 0, &bytes(1, 9000)).unwrap();
    rig.put(&bytes(2, 9000));
    rig.checkpoint();
    assert_eq!(rig.devices[1].stats(), asleep);

    // The backlog outlives a crash.
    rig.open_without(&[], false).unwrap();
    assert_eq!(rig.pool.urgency(), Urgency::Clean);
    rig.clock.sleep(Duration::from_secs(15 * 60));
    assert_eq!(rig.pool.urgency(), Urgency::Soon);
    rig.checkpoint();
    rig.open_without(&[0], true).unwrap();
    assert!(rig.holds(directory, &bytes(1, 9000)));
}

#[test]
fn the_slow_tier_alone_is_an_older_pool_whose_lost_files_give_errors() {
    let mut rig = Rig::format(&[&[16], &[32]], "fast", "single");
    let (hot, cold) = (rig.put(&bytes(1, 50_000)), rig.put(&bytes(2, 50_000)));
    rig.move_to(cold, 1);
    rig.checkpoint();
    let late = rig.put(&bytes(3, 100));
    rig.checkpoint();
    assert!(rig.open_without(&[0], false).unwrap_err().to_string().contains("-o degraded"));
    rig.open_without(&[0], true).unwrap();
    assert!(rig.holds(cold, &bytes(2, 50_000)));
    assert!(matches!(rig.get(hot), Err(Error::Lost { .. })));
    assert!(matches!(rig.get(late), Err(Error::NoFile(_))));
    assert_eq!(rig.pool.status().protection.lost_bytes, 50_000u64.next_multiple_of(4096));
}

#[test]
fn metadata_leaves_a_fast_device_that_it_outgrows_and_comes_back() {
    let mut rig = Rig::format(&[&[8], &[48, 48, 48]], "fast", "single");
    let holders =
        |rig: &Rig| rig.pool.status().devices.iter().map(|device| device.holds_metadata).collect::<Vec<_>>();
    let directory = rig.create(FileType::Metadata, None, "");
    let data = bytes(1, 10 * MIB);
    for (offset, piece) in (0..).step_by(MIB).zip(data.chunks(MIB)) {
        rig.pool.write(directory, offset, piece).unwrap();
        rig.checkpoint();
    }
    rig.settle();
    assert_eq!(holders(&rig), [false, true, true, false]);
    rig.assert_sound();
    for absent in 0..4 {
        rig.open_without(&[absent], true).unwrap();
        assert!(rig.holds(directory, &data));
        rig.pool.write(directory, 0, &data[..100]).unwrap();
        rig.open_without(&[], false).unwrap();
        rig.settle();
    }

    rig.pool.punch(directory, 0..9 << 20).unwrap();
    rig.settle();
    assert!(holders(&rig)[0]);
    rig.open_without(&[1, 2, 3], true).unwrap();
    assert!(rig.get(directory).unwrap()[9 * MIB..] == data[9 * MIB..]);
}

#[test]
fn an_index_gives_back_the_pages_of_deleted_files() {
    let rig = Rig::format(&[&[24], &[24]], "fast", "single");
    let files: Vec<_> = (0..2000).map(|_| rig.create(FileType::Data, None, "")).collect();
    files.iter().for_each(|&file| rig.pool.set_attribute(file, b"key", Some(&[7; 1000])).unwrap());
    rig.close();
    assert!(rig.used_mebibytes().iter().all(|&used| used >= 4));
    files.iter().for_each(|&file| rig.pool.delete(file).unwrap());
    rig.close();
    assert_eq!(rig.used_mebibytes(), [0, 0]);
    rig.assert_sound();
}

#[test]
fn a_directory_block_that_is_bad_on_the_fast_tier_is_mended_from_the_slow_one() {
    let mut rig = Rig::format(&[&[16], &[32]], "fast", "single");
    let (directory, data) = (rig.create(FileType::Metadata, None, ""), bytes(1, 8192));
    rig.pool.write(directory, 0, &data).unwrap();
    rig.close();
    assert_eq!(rig.corrupt(0, &data), 2);
    rig.open_without(&[], false).unwrap();
    assert!(rig.holds(directory, &data));
    rig.settle();
    assert_eq!(rig.pool.status().repaired_blocks, 1);
    rig.assert_sound();
}
