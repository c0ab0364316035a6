//! A full pool.

use loris_cache::CacheOptions;
use loris_interface::conformance::MemoryFiles;
use loris_interface::{Error, FileId, FileType, Files, Intent, Transactions};

use crate::rig::{KIB, MIB, Rig, VOLUME, contents, pattern};

fn full() -> (Rig, FileId) {
    let rig = Rig::on(MemoryFiles::with_capacity(MIB), CacheOptions::new(16 * MIB));
    let file = rig.file(FileType::Data, &pattern(1, MIB));
    (rig, file)
}

#[test]
fn the_write_that_does_not_fit_is_refused_and_no_earlier_one() {
    let (rig, file) = full();
    assert!(matches!(rig.write(file, MIB - 1, b"xy"), Err(Error::NoSpace)));
    assert!(matches!(rig.begin(Intent::Add(VOLUME, 100)), Err(Error::NoSpace)));
    rig.sync(file).unwrap();
    assert!(contents(&*rig.recovered(), file) == pattern(1, MIB));
    assert_eq!(rig.store.reserved_bytes(), 0);
}

#[test]
fn refusing_again_costs_no_more_checkpoints() {
    let (rig, file) = full();
    (0..10).for_each(|_| assert!(rig.write(file, MIB, b"x").is_err()));
    assert_eq!(rig.stats().checkpoints, 1);
}

#[test]
fn truncating_punching_and_deleting_make_room() {
    let (rig, file) = full();
    rig.truncate(file, MIB - 8 * KIB).unwrap();
    rig.punch(file, 0..8 * KIB).unwrap();
    assert_eq!(rig.store.reserved_bytes(), MIB - 16 * KIB);
    let other = rig.file(FileType::Data, &pattern(2, 16 * KIB));
    rig.delete(file).unwrap();
    assert_eq!(rig.store.reserved_bytes(), 16 * KIB);
    rig.write(other, 0, &pattern(3, MIB)).unwrap();
}

#[test]
fn room_that_overwrites_hold_twice_is_found() {
    let rig = Rig::on(MemoryFiles::with_capacity(MIB), CacheOptions::new(16 * MIB));
    let file = rig.cold_file(&pattern(1, MIB / 2));
    rig.write(file, 0, &pattern(2, MIB / 2)).unwrap();
    rig.write(file, MIB / 2, &pattern(3, MIB / 2)).unwrap();
}

#[test]
fn a_dirty_block_is_reserved_once() {
    let rig = Rig::new(16 * MIB);
    let file = rig.file(FileType::Data, b"");
    (0..100).for_each(|index| rig.write(file, index * 50, &[1; 50]).unwrap());
    assert_eq!(rig.store.reserved_bytes(), 8 * KIB);
}

#[test]
fn an_announced_write_keeps_its_room_through_a_write_back_and_no_longer() {
    let rig = Rig::new(16 * MIB);
    let file = rig.file(FileType::Data, b"dirty");
    rig.begin(Intent::Write(file, 0..8 * KIB)).unwrap();
    rig.write_back(file).unwrap();
    assert_eq!(rig.store.reserved_bytes(), 8 * KIB);
    rig.write(file, 0, b"again").unwrap();
    rig.end();
    assert_eq!(rig.store.reserved_bytes(), 4 * KIB);
}

#[test]
fn dirty_directories_count_against_the_room_for_more() {
    let rig = Rig::on(MemoryFiles::with_capacity(MIB), CacheOptions::new(16 * MIB));
    let directory = rig.file(FileType::Metadata, b"");
    let pages = (0..1000).take_while(|page| rig.write(directory, page * 4096, &[1; 4096]).is_ok()).count();
    assert_eq!(pages, 256);
    rig.sync_all().unwrap();
}

#[test]
fn truncating_dirty_data_away_gives_up_the_room_preallocated_beyond() {
    let rig = Rig::new(16 * MIB);
    let file = rig.file(FileType::Data, &[1; 5000]);
    rig.preallocate(file, 0..MIB).unwrap();
    rig.truncate(file, 10).unwrap();
    assert_eq!(rig.stat(file).unwrap().allocated_bytes, 4 * KIB);
}
