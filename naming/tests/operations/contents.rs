//! Writes, sizes and holes.

use loris_interface::FILE_BYTES_MAX;
use loris_naming::{Allocation, WriteOptions};

use crate::fixture::{Errno, Fixture, ROOT, pattern, refused, with};

#[test]
fn a_long_write_arrives_whole_and_sets_the_times_unless_told_not_to() {
    let pool = Fixture::new();
    let (file, data) = (pool.file(ROOT, "f", b""), pattern(2_500_000));
    let now = pool.wait(1);
    pool.write(file, 3, &data).unwrap();
    assert_eq!(pool.contents(file), [&[0; 3], &data[..]].concat());
    pool.wait(1);
    pool.write(file, 9_000_000, b"").unwrap();
    pool.write_with(file, 0, b"x", with(|options: &mut WriteOptions| options.keep_times = true)).unwrap();
    let stat = pool.stat(file);
    assert_eq!((stat.mtime, stat.ctime, stat.size), (now, now, 2_500_003));
}

#[test]
fn the_largest_size_is_reached_and_not_passed() {
    let pool = Fixture::new();
    let file = pool.file(ROOT, "f", b"");
    pool.write(file, FILE_BYTES_MAX - 1, b"x").unwrap();
    assert_eq!(pool.read(file, FILE_BYTES_MAX - 1, &mut [0; 9]).unwrap(), 1);
    assert_eq!(pool.read(file, u64::MAX, &mut [0; 9]).unwrap(), 0);
    refused(pool.append(file, b"x"), Errno::FBIG);
    refused(pool.write(file, u64::MAX, b"x"), Errno::FBIG);
    refused(pool.truncate(file, FILE_BYTES_MAX + 1), Errno::FBIG);
    refused(pool.truncate(ROOT, 0), Errno::ISDIR);
    refused(pool.read(ROOT, 0, &mut [0]), Errno::ISDIR);
}

#[test]
fn holes_are_punched_and_found() {
    let pool = Fixture::new();
    let mut data = pattern(20_000);
    let file = pool.file(ROOT, "f", &data);
    pool.fallocate(file, 4000, 9000, Allocation::Punch).unwrap();
    data[4000..13_000].fill(0);
    assert_eq!((pool.contents(file), pool.stat(file).allocated_bytes), (data, 3 * 4096));
    assert_eq!([0, 5000, 13_000].map(|at| pool.seek_hole(file, at).unwrap()), [4096, 5000, 20_000]);
    assert_eq!([10, 5000].map(|at| pool.seek_data(file, at).unwrap()), [10, 12_288]);
    refused(pool.seek_hole(file, 20_000), Errno::NXIO);
    pool.truncate(file, 100_000).unwrap();
    refused(pool.seek_data(file, 30_000), Errno::NXIO);
}

#[test]
fn reserved_room_is_there_when_the_pool_has_filled() {
    let pool = Fixture::with_capacity(1 << 20);
    let (file, hog) = (pool.file(ROOT, "f", b"abcdef"), pool.file(ROOT, "hog", b""));
    pool.fallocate(file, 0, 40_960, Allocation::Reserve { keep_size: true }).unwrap();
    assert_eq!((pool.stat(file).size, pool.stat(file).allocated_bytes), (6, 40_960));
    pool.fallocate(file, 2, 8, Allocation::Zero { keep_size: false }).unwrap();
    refused(pool.fallocate(file, 0, 2 << 20, Allocation::Zero { keep_size: false }), Errno::NOSPC);
    assert_eq!(pool.contents(file), b"ab\0\0\0\0\0\0\0\0");
    while pool.append(hog, &[1; 4096]).is_ok() {}
    pool.write(file, 0, &[2; 40_960]).unwrap();
    refused(pool.fallocate(file, 0, 0, Allocation::Punch), Errno::INVAL);
}
