//! What write-back hands to the store.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use loris_interface::{FileType, Files, Transactions};

use crate::rig::{KIB, MIB, Rig, contents, pattern};

#[test]
fn small_writes_in_any_order_leave_as_long_runs() {
    let (rig, data) = (Rig::new(64 * MIB), pattern(1, 3 * MIB));
    let file = rig.file(FileType::Data, b"");
    for offset in (0..1024).map(|index| index * 389 % 1024 * 3 * KIB) {
        rig.write(file, offset, &data[offset as usize..][..3 << 10]).unwrap();
    }
    rig.write_back(file).unwrap();
    let traffic = rig.store.take_traffic();
    assert_eq!((traffic.reads, traffic.writes, traffic.written_bytes, traffic.commits), (0, 3, 3 * MIB, 0));
    assert!(contents(&*rig.store, file) == data);
}

#[test]
fn only_the_blocks_that_changed_are_written() {
    let rig = Rig::new(64 * MIB);
    let file = rig.file(FileType::Data, &pattern(1, MIB));
    rig.sync_all().unwrap();
    rig.store.take_traffic();
    rig.write(file, 500 * KIB + 1, b"x").unwrap();
    rig.sync_all().unwrap();
    let traffic = rig.store.take_traffic();
    assert_eq!((traffic.reads, traffic.written_bytes), (0, 4 * KIB));
}

#[test]
fn the_store_knows_the_size_before_the_first_write() {
    let rig = Rig::new(64 * MIB);
    let file = rig.file(FileType::Data, &pattern(1, 3 * MIB + 5));
    let (store, seen) = (rig.store.clone(), Arc::new(AtomicU64::new(0)));
    let size = seen.clone();
    rig.store.during_next("write", move || size.store(store.stat(file).unwrap().size, Relaxed));
    rig.write_back(file).unwrap();
    assert_eq!(seen.load(Relaxed), 3 * MIB + 5);
}

#[test]
fn a_file_that_dies_young_is_never_written() {
    let rig = Rig::new(64 * MIB);
    let file = rig.file(FileType::Data, &pattern(1, MIB));
    rig.settle();
    rig.delete(file).unwrap();
    rig.sync_all().unwrap();
    assert_eq!(rig.store.take_traffic().writes, 0);
}

#[test]
fn a_stream_is_written_back_long_before_the_limit() {
    let rig = Rig::new(256 * MIB);
    let (file, piece) = (rig.file(FileType::Data, b""), pattern(1, MIB));
    for index in 0..24 {
        rig.write(file, index * MIB, &piece).unwrap();
        rig.settle();
        assert!(rig.stats().dirty_bytes < 8 * MIB);
    }
    assert_eq!(rig.stats().checkpoints, 0);
}

#[test]
fn a_stream_at_the_dirty_limit_pays_for_itself_and_small_writers_do_not() {
    let rig = Rig::new(16 * MIB);
    let (stream, piece) = (rig.file(FileType::Data, b""), pattern(1, MIB));
    for index in 0..20 {
        rig.write(stream, index * MIB, &piece).unwrap();
        assert_eq!(rig.store.take_traffic().writes > 0, index >= 8, "in round {index}");
        rig.sync(rig.file(FileType::Data, b"small")).unwrap();
        assert_eq!(rig.store.take_traffic().writes, 0, "in round {index}");
    }
}
