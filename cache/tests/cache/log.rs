//! What a sync logs, and when it takes a checkpoint instead.

use std::sync::Arc;

use loris_cache::{Cache, CacheOptions};
use loris_interface::conformance::MemoryFiles;
use loris_interface::{Error, FileType, Files, Intent, NewFile, Store, Transactions, VolumeId};

use crate::rig::{KIB, MIB, Rig, VOLUME, contents, pattern, read};

#[test]
fn a_small_append_logs_little_more_than_itself_and_touches_nothing_else() {
    let rig = Rig::new(16 * MIB);
    let (file, mut expected) = (rig.cold_file(&pattern(1, 8 * KIB)), pattern(1, 8 * KIB));
    for round in 0..100 {
        rig.write(file, expected.len() as u64, &pattern(round, 100)).unwrap();
        expected.extend(pattern(round, 100));
        rig.sync(file).unwrap();
    }
    let traffic = rig.store.take_traffic();
    assert_eq!((traffic.log_appends, traffic.logged_bytes), (100, 100 * 151));
    assert_eq!((traffic.reads, traffic.writes, traffic.commits), (0, 0, 0));
    assert!(contents(&*rig.recovered(), file) == expected);
}

#[test]
fn a_sync_with_nothing_pending_costs_nothing() {
    let rig = Rig::new(16 * MIB);
    let (quiet, busy) = (rig.cold_file(b"quiet"), rig.file(FileType::Data, b"busy"));
    rig.sync(quiet).unwrap();
    assert_eq!(rig.store.take_traffic(), Default::default());
    rig.sync(busy).unwrap();
    rig.sync(busy).unwrap();
    assert_eq!(rig.store.take_traffic().log_appends, 1);
}

#[test]
fn the_data_of_other_files_stays_out_unless_it_is_depended_on() {
    let rig = Rig::new(16 * MIB);
    let (bystander, renamed) = (rig.file(FileType::Data, b"unsynced"), rig.file(FileType::Data, b"needed"));
    let directory = rig.file(FileType::Metadata, b"");
    rig.begin(Intent::Add(VOLUME, 10)).unwrap();
    rig.write(directory, 0, b"entry").unwrap();
    rig.depend_on_data(renamed);
    rig.end();
    rig.sync(directory).unwrap();
    let recovered = rig.recovered();
    assert_eq!(contents(&*recovered, bystander), b"");
    assert_eq!(contents(&*recovered, renamed), b"needed");
    assert_eq!(rig.stats().checkpoints, 0);
}

#[test]
fn a_transaction_that_strays_from_its_file_is_still_whole() {
    let rig = Rig::new(16 * MIB);
    let (announced, other) = (rig.cold_file(b"old"), rig.cold_file(b"old"));
    rig.begin(Intent::Write(announced, 0..3)).unwrap();
    rig.write(announced, 0, b"new").unwrap();
    rig.write(other, 0, b"new").unwrap();
    rig.end();
    rig.sync(other).unwrap();
    assert_eq!(contents(&*rig.recovered(), announced), b"new");
}

#[test]
fn a_reused_id_keeps_nothing_of_its_last_file() {
    let rig = Rig::new(16 * MIB);
    let file = rig.file(FileType::Data, &pattern(1, 9000));
    rig.set_attribute(file, b"old", Some(b"value")).unwrap();
    rig.cool();
    rig.delete(file).unwrap();
    rig.create(file, &NewFile::new(FileType::Metadata)).unwrap();
    rig.write(file, 2, b"new").unwrap();
    rig.sync(file).unwrap();
    let recovered = rig.recovered();
    assert_eq!(recovered.stats().replayed_records, 1);
    assert_eq!(recovered.stat(file).unwrap().file_type, FileType::Metadata);
    assert_eq!(contents(&*recovered, file), b"\0\0new");
    assert_eq!(recovered.attribute(file, b"old").unwrap(), None);
}

#[test]
fn preallocated_room_survives() {
    let rig = Rig::new(16 * MIB);
    let file = rig.cold_file(b"");
    rig.preallocate(file, 0..MIB).unwrap();
    rig.write(file, 0, b"first").unwrap();
    assert_eq!(rig.stat(file).unwrap().allocated_bytes, MIB);
    rig.sync(file).unwrap();
    assert_eq!(rig.recovered().stat(file).unwrap().allocated_bytes, MIB);
}

#[test]
fn what_no_record_can_carry_takes_a_checkpoint() {
    type Case = fn(&Rig, loris_interface::FileId);
    let cases: [(&str, Case); 8] = [
        ("a large write", |rig, file| rig.write(file, 0, &pattern(2, 600 * KIB)).unwrap()),
        ("evicted data", |rig, file| {
            rig.write_back(file).unwrap();
            rig.drop_clean();
        }),
        ("a clone", |rig, file| {
            rig.clone_range(rig.file(FileType::Data, &[7; 4096]), 0..4096, file, 4096).unwrap();
        }),
        ("a new volume", |rig, _| rig.create_volume(VolumeId(2)).unwrap()),
        ("a log that is not redundant enough", |rig, _| {
            rig.store.set_faults(|f| f.log_covers_nothing = true)
        }),
        ("a log that fails", |rig, _| rig.store.set_faults(|faults| faults.log_appends = true)),
        ("too much metadata", |rig, _| {
            for _ in 0..3 {
                rig.file(FileType::Metadata, &pattern(3, 400 * KIB));
            }
        }),
        ("too many attributes", |rig, file| {
            (1..100).for_each(|key| rig.set_attribute(file, &[key], Some(b"value")).unwrap());
        }),
    ];
    for (name, case) in cases {
        let rig = Rig::new(16 * MIB);
        let file = rig.cold_file(b"");
        rig.write(file, 0, b"acknowledged").unwrap();
        case(&rig, file);
        rig.sync(file).unwrap();
        let traffic = rig.store.take_traffic();
        assert_eq!((traffic.log_appends, traffic.commits), (0, 1), "{name}");
        let recovered = rig.recovered();
        assert!(contents(&*recovered, file) == contents(&*rig, file), "{name}");
        assert_eq!(recovered.attribute_keys(file, b"").unwrap(), rig.attribute_keys(file, b"").unwrap());
    }
}

#[test]
fn a_file_that_rode_along_in_a_log_too_weak_for_it_still_gets_its_checkpoint() {
    let rig = Rig::new(16 * MIB);
    let (mirrored, plain) = (rig.file(FileType::Data, b""), rig.file(FileType::Data, b""));
    rig.sync(plain).unwrap();
    rig.store.set_faults(|faults| faults.log_covers_nothing = true);
    rig.sync(mirrored).unwrap();
    rig.sync(mirrored).unwrap();
    assert_eq!(rig.stats().checkpoints, 1);
}

fn open(store: &Arc<MemoryFiles>) -> Result<Cache, Error> {
    Cache::open(store.clone(), Arc::new(loris_interface::ManualClock::default()), CacheOptions::default())
}

#[test]
fn a_crash_during_replay_loses_nothing() {
    let rig = Rig::new(16 * MIB);
    let file = rig.file(FileType::Data, b"first");
    rig.sync(file).unwrap();
    rig.write(file, 5, b" second").unwrap();
    rig.sync(file).unwrap();
    let interrupted = Arc::new(rig.store.crashed());
    interrupted.set_faults(|faults| faults.commits = true);
    assert!(open(&interrupted).is_err());
    assert_eq!(contents(&open(&Arc::new(interrupted.crashed())).unwrap(), file), b"first second");
}

#[test]
fn a_malformed_record_refuses_the_mount_and_commits_nothing() {
    let rig = Rig::new(16 * MIB);
    rig.sync(rig.file(FileType::Data, b"sound")).unwrap();
    rig.store.log_append(&[1, 99]).unwrap();
    let store = Arc::new(rig.store.crashed());
    assert!(matches!(open(&store), Err(Error::Malformed { .. })));
    assert!(matches!(store.cut(), Err(Error::ReadOnly { .. })));
}

#[test]
fn damage_under_a_logged_write_costs_that_block_alone() {
    let rig = Rig::new(16 * MIB);
    let file = rig.cold_file(&pattern(1, 16 * KIB));
    rig.write(file, 4000, &[7; 8000]).unwrap();
    rig.sync(file).unwrap();
    let store = rig.store.crashed();
    store.damage(file, 0).unwrap();
    let recovered = Rig::on(store, CacheOptions::default());
    assert!(matches!(recovered.read(file, 4000, &mut [0]), Err(Error::Damaged { .. })));
    assert!(read(&*recovered, file, 4096, 12 * KIB) == read(&*rig, file, 4096, 12 * KIB));
}
