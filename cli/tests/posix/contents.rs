//! Appends, direct I/O, holes, copies and locks.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;

use crate::fixture::{MIB, Pool, noise};

#[test]
fn appends_from_many_descriptors_overwrite_nothing() {
    let Some(pool) = Pool::mounted("") else { return };
    let path = &pool.path("log");
    std::thread::scope(|scope| {
        for letter in *b"abcd" {
            scope.spawn(move || {
                let mut log = File::options().create(true).append(true).open(path).unwrap();
                (0..200).for_each(|_| log.write_all(&[letter; 37]).unwrap());
            });
        }
    });
    pool.remount();
    let log = fs::read(path).unwrap();
    assert_eq!(log.len(), 4 * 200 * 37);
    assert!(log.chunks(37).all(|line| line[0] != 0 && line == [line[0]; 37]));
}

#[test]
fn direct_and_buffered_io_see_each_other() {
    let Some(pool) = Pool::mounted("") else { return };
    let mut data = noise(1, 3 * MIB);
    fs::write(pool.beside("source"), &data).unwrap();
    pool.sh("dd if=../source of=f bs=2M oflag=direct; cmp f ../source");
    let buffered = File::options().write(true).open(pool.path("f")).unwrap();
    buffered.write_all_at(b"dirty", 5000).unwrap();
    data[5000..5005].copy_from_slice(b"dirty");
    pool.sh("dd if=f of=../copy bs=64K iflag=direct");
    assert!(fs::read(pool.beside("copy")).unwrap() == data);
}

#[test]
fn ranges_are_punched_zeroed_and_reserved() {
    let Some(pool) = Pool::mounted("") else { return };
    let (file, mut data) = (File::create_new(pool.path("f")).unwrap(), noise(2, MIB));
    file.write_all_at(&data, 0).unwrap();
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 4000, 100_000).unwrap();
    fallocate(&file, FallocateFlags::ZERO_RANGE, 500_000, 5000).unwrap();
    fallocate(&file, FallocateFlags::KEEP_SIZE, MIB, MIB).unwrap();
    assert_eq!(fallocate(&file, FallocateFlags::COLLAPSE_RANGE, 0, 4096), Err(Errno::OPNOTSUPP));
    data[4000..104_000].fill(0);
    data[500_000..505_000].fill(0);
    drop(file);
    pool.remount();
    assert!(fs::read(pool.path("f")).unwrap() == data);
    let file = File::open(pool.path("f")).unwrap();
    assert_eq!(file.metadata().unwrap().blocks() * 512, 2 * MIB - 24 * 4096);
    assert_eq!((seek(&file, SeekFrom::Hole(0)), seek(&file, SeekFrom::Data(4096))), (Ok(4096), Ok(102_400)));
}

#[test]
fn data_that_is_still_in_the_kernel_is_no_hole() {
    let Some(pool) = Pool::mounted("") else { return };
    let file = File::create_new(pool.path("f")).unwrap();
    file.write_all_at(&[1; 8192], MIB).unwrap();
    assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(MIB));
    file.set_len(4 * MIB).unwrap();
    file.write_all_at(&[2; 16_384], MIB + 8192).unwrap();
    assert_eq!(seek(&file, SeekFrom::Hole(MIB)), Ok(MIB + 24_576));
    file.write_all_at(&[3; 10], 5 * MIB).unwrap();
    assert_eq!(seek(&file, SeekFrom::Hole(5 * MIB)), Ok(5 * MIB + 10));
    assert_eq!(seek(&file, SeekFrom::Data(5 * MIB + 10)), Err(Errno::NXIO));
}

#[test]
fn a_copied_range_takes_no_space_and_then_goes_its_own_way() {
    let Some(pool) = Pool::mounted("ssd-only") else { return };
    let data = noise(3, 16 * MIB + 5);
    let [source, target] = ["source", "target"].map(|name| File::create_new(pool.path(name)).unwrap());
    source.write_all_at(&data, 0).unwrap();
    source.sync_all().unwrap();
    let free_bytes = || rustix::fs::fstatvfs(&source).unwrap().f_bavail * 4096;
    let before = free_bytes();
    assert_eq!(rustix::fs::copy_file_range(&source, None, &target, None, 1 << 30), Ok(data.len()));
    target.sync_all().unwrap();
    assert!(before.saturating_sub(free_bytes()) < 4 * MIB);
    source.write_all_at(b"changed", 0).unwrap();
    drop((source, target));
    pool.remount();
    assert!(fs::read(pool.path("target")).unwrap() == data);
    pool.unmount_and_check();
}

#[test]
fn a_lock_keeps_others_out_through_any_name() {
    let Some(pool) = Pool::mounted("") else { return };
    pool.sh("touch a; ln a b");
    let [first, second] = ["a", "b"].map(|name| File::open(pool.path(name)).unwrap());
    first.lock().unwrap();
    assert!(matches!(second.try_lock_shared(), Err(fs::TryLockError::WouldBlock)));
    first.unlock().unwrap();
    second.try_lock().unwrap();
}
