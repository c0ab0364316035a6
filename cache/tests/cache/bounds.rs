//! Memory stays within the capacity, with no background step to help.

use loris_interface::conformance::Random;
use loris_interface::{FileId, FileNumber, FileType, Files};

use crate::rig::{MIB, Rig, VOLUME, contents, pattern};

const CAPACITY_BYTES: u64 = 2 * MIB;

fn within_bounds(steps: u64, mut step: impl FnMut(&Rig, u64)) -> Rig {
    let (rig, mut peak_bytes) = (Rig::new(CAPACITY_BYTES), 0);
    for index in 0..steps {
        step(&rig, index);
        peak_bytes = peak_bytes.max(rig.stats().used_bytes);
    }
    assert!((CAPACITY_BYTES / 2..=CAPACITY_BYTES).contains(&peak_bytes), "{peak_bytes} bytes at most");
    rig
}

fn numbered(number: u64) -> FileId {
    FileId::new(VOLUME, FileNumber(number))
}

#[test]
fn many_small_files_and_directories() {
    let file_type = |index| if index % 3 == 0 { FileType::Metadata } else { FileType::Data };
    let rig = within_bounds(20_000, |rig, index| {
        rig.file(file_type(index), &pattern(index, index % 200));
    });
    // The deltas were given up long ago, so this is a checkpoint.
    rig.sync(numbered(20_000)).unwrap();
    assert_eq!(contents(&*rig.recovered(), numbered(20_000)), pattern(19_999, 199));
}

#[test]
fn scattered_reads_and_writes() {
    let (mut random, mut buffer) = (Random::new(1), vec![1; 200_000]);
    within_bounds(4000, |rig, index| {
        let (offset, length) = (random.position(4000), random.position(40) as usize);
        match index {
            0 => drop(rig.file(FileType::Data, b"")),
            _ if index % 2 == 0 => rig.write(numbered(1), offset, &buffer[..length]).unwrap(),
            _ => drop(rig.read(numbered(1), offset, &mut buffer[..length]).unwrap()),
        }
    });
}

#[test]
fn asking_for_files_that_do_not_exist() {
    within_bounds(10_000, |rig, index| {
        assert!(rig.delete(numbered(2 * index + 1)).is_err());
        assert!(rig.read(numbered(2 * index + 2), 0, &mut [0]).is_err());
    });
}

#[test]
fn one_write_larger_than_the_cache() {
    let rig = Rig::new(CAPACITY_BYTES);
    let file = rig.file(FileType::Data, &pattern(1, 8 * MIB));
    assert!(rig.stats().used_bytes <= CAPACITY_BYTES);
    assert!(contents(&*rig, file) == pattern(1, 8 * MIB));
    assert!(rig.stats().used_bytes <= CAPACITY_BYTES);
}
