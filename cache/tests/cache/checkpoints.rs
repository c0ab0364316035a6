//! When the cache takes a checkpoint.

use std::time::Duration;

use loris_interface::{Clock, Error, FileId, FileType, Files, Intent, Progress, Transactions, VolumeId};

use crate::rig::{MIB, Rig, contents, pattern};

fn idle_for(rig: &Rig, seconds: u32) {
    for _ in 0..4 * seconds {
        rig.settle();
        rig.clock.sleep(Duration::from_millis(250));
    }
}

#[test]
fn what_no_one_syncs_is_durable_in_time_and_then_all_is_quiet() {
    let rig = Rig::new(256 * MIB);
    let files: Vec<_> = (0..20).map(|seed| rig.file(FileType::Data, &pattern(seed, MIB / 2))).collect();
    idle_for(&rig, 2);
    assert_eq!(rig.store.take_traffic(), Default::default(), "small files wait to be batched or deleted");
    idle_for(&rig, 2);
    let recovered = rig.recovered();
    assert!((0..).zip(files).all(|(seed, file)| contents(&*recovered, file) == pattern(seed, MIB / 2)));
    assert_eq!(rig.store.take_traffic().commits, 1);
    idle_for(&rig, 60);
    assert_eq!(rig.store.take_traffic(), Default::default());
    assert_eq!(rig.step_write_back(), Progress::Idle);
}

#[test]
fn a_change_made_directly_in_the_store_gets_its_checkpoint() {
    let rig = Rig::new(MIB);
    let file = rig.cold_file(b"");
    rig.store.set_attribute(file, b"pin", Some(b"ssd")).unwrap();
    idle_for(&rig, 4);
    assert_eq!(rig.recovered().attribute(file, b"pin").unwrap().unwrap(), b"ssd");
}

#[test]
fn a_snapshot_has_what_was_dirty_and_takes_no_writes() {
    let rig = Rig::new(MIB);
    let file = rig.file(FileType::Data, b"dirty");
    let copy = FileId::new(VolumeId(2), file.number);
    rig.begin(Intent::Exclusive).unwrap();
    rig.write(file, 5, b" too").unwrap();
    rig.clone_volume(file.volume, copy.volume).unwrap();
    rig.freeze_volume(copy.volume).unwrap();
    assert!(matches!(rig.write(copy, 0, b"no"), Err(Error::Snapshot(_))));
    rig.end();
    assert!(matches!(rig.write(copy, 0, b"no"), Err(Error::Snapshot(_))));
    assert_eq!(contents(&*rig, copy), b"dirty too");
}

#[test]
fn waiting_for_the_gate_from_within_a_transaction_is_refused() {
    let rig = Rig::new(MIB);
    let file = rig.file(FileType::Data, b"data");
    rig.begin(Intent::Update(file)).unwrap();
    for outcome in [rig.begin(Intent::Exclusive), rig.sync(file), rig.sync_all()] {
        assert!(matches!(outcome, Err(Error::Invalid(_))));
    }
    Rig::new(MIB).sync_all().expect("another cache has its own gate");
    rig.end();
    rig.sync_all().unwrap();
}
