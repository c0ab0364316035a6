//! Damage and failing devices.

use std::time::Duration;

use loris_interface::{Clock, Error, FileType, Files, Progress, Store, Transactions};

use crate::rig::{KIB, MIB, Rig, VOLUME, contents, pattern, read};

#[test]
fn a_damaged_block_fails_only_the_reads_that_touch_it() {
    for (size, request_bytes) in [(64 * KIB, 4 * KIB), (2 * MIB, 16 * KIB), (8 * MIB, 128 * KIB)] {
        let (rig, data, bad) = (Rig::new(16 * MIB), pattern(1, size), size / 2 + 4096);
        let file = rig.cold_file(&data);
        rig.store.damage(file, bad).unwrap();
        for offset in (0..size).step_by(request_bytes as usize) {
            let mut buffer = vec![0; request_bytes as usize];
            let outcome = rig.read(file, offset, &mut buffer);
            if (offset..offset + request_bytes).contains(&bad) {
                assert!(matches!(outcome, Err(Error::Damaged { .. })));
            } else {
                assert_eq!(outcome.unwrap(), buffer.len());
                assert!(buffer == data[offset as usize..][..buffer.len()]);
            }
            rig.settle();
        }
    }
}

#[test]
fn a_damaged_block_refuses_a_partial_write_and_takes_a_whole_one() {
    let rig = Rig::new(16 * MIB);
    let file = rig.cold_file(&pattern(1, 8 * KIB + 10));
    rig.store.damage(file, 4096).unwrap();
    rig.store.damage(file, 8192).unwrap();
    assert!(matches!(rig.write(file, 4000, &[1; 200]), Err(Error::Damaged { .. })));
    assert!(read(&*rig, file, 0, 4096) == pattern(1, 4096));
    assert_eq!(rig.store.reserved_bytes(), 0);
    rig.write(file, 4096, &[2; 4106]).unwrap();
    rig.cool();
    assert!(read(&*rig, file, 4096, MIB) == [2; 4106]);
}

#[test]
fn after_a_failed_write_back_the_data_is_still_served_and_every_sync_says_why() {
    let rig = Rig::new(16 * MIB);
    let (old, file) = (rig.cold_file(b"old"), rig.file(FileType::Data, b"accepted"));
    rig.store.set_faults(|faults| faults.writes = true);
    rig.clock.sleep(Duration::from_secs(4));
    assert_eq!(rig.step_write_back(), Progress::Idle);
    rig.store.set_faults(|faults| faults.writes = false);
    rig.drop_clean();
    assert_eq!(contents(&*rig, file), b"accepted");
    let store = Store::check_writable(&*rig.store, VOLUME);
    for outcome in [rig.sync(file), rig.sync(old), rig.sync_all(), rig.write(old, 0, b"x"), store] {
        let message = outcome.unwrap_err().to_string();
        assert!(message.contains("write-back failed") && message.contains("injected"), "{message}");
    }
    assert_eq!(rig.step_write_back(), Progress::Idle);
    assert_eq!(contents(&*rig.recovered(), old), b"old");
}

#[test]
fn a_failed_commit_is_never_followed_by_a_successful_sync() {
    let rig = Rig::new(16 * MIB);
    let file = rig.file(FileType::Data, b"data");
    rig.store.set_faults(|faults| faults.commits = true);
    assert!(matches!(rig.sync_all(), Err(Error::Io { .. })));
    rig.store.set_faults(|faults| faults.commits = false);
    assert!(matches!(rig.sync(file), Err(Error::ReadOnly { .. })));
}

#[test]
fn a_panic_in_the_store_leaves_no_reader_waiting() {
    let rig = Rig::new(16 * MIB);
    let file = rig.cold_file(b"data");
    rig.store.during_next("read", || panic!("a fault in the store"));
    assert!(std::thread::scope(|scope| scope.spawn(|| contents(&*rig, file)).join()).is_err());
    assert_eq!(contents(&*rig, file), b"data");
}
