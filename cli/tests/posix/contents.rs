//! Appends, direct I/O, holes, copies and locks.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;

use crate::fixture::{MIB, Pool, Process, eventually, noise};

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
    assert_eq!(seek(&file, SeekFrom::Data(MIB)), Err(Errno::NXIO));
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

/// Writes `data` with Linux's asynchronous I/O, and returns when that is reported as finished.
#[allow(unsafe_code, reason = "no crate in use wraps these system calls")]
fn write_asynchronously(file: &File, data: &[u8]) {
    const WRITE: u16 = 1;
    let (mut context, mut event) = (0usize, [0i64; 4]);
    // SAFETY: each call gets pointers to live values of the sizes that it expects, and `data` is
    // borrowed until the write has finished.
    unsafe {
        let mut request: libc::iocb = std::mem::zeroed();
        (request.aio_lio_opcode, request.aio_fildes) = (WRITE, file.as_raw_fd() as u32);
        (request.aio_buf, request.aio_nbytes) = (data.as_ptr() as u64, data.len() as u64);
        assert_eq!(libc::syscall(libc::SYS_io_setup, 1usize, &raw mut context), 0);
        assert_eq!(libc::syscall(libc::SYS_io_submit, context, 1usize, [&raw mut request].as_ptr()), 1);
        while libc::syscall(libc::SYS_io_getevents, context, 1usize, 1usize, event.as_mut_ptr(), 0usize) != 1
        {
        }
        libc::syscall(libc::SYS_io_destroy, context);
    }
    assert_eq!(event[2], data.len() as i64);
}

#[test]
fn a_buffered_read_after_an_asynchronous_direct_write_gets_the_new_bytes() {
    let Some(pool) = Pool::mounted("") else { return };
    let buffered = File::create_new(pool.path("f")).unwrap();
    buffered.set_len(4 * MIB).unwrap();
    let direct = File::options().write(true).custom_flags(libc::O_DIRECT).open(pool.path("f")).unwrap();
    let last_byte = || {
        let mut byte = [0];
        buffered.read_exact_at(&mut byte, 4 * MIB - 1).unwrap();
        byte[0]
    };
    for round in 1..=20 {
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| write_asynchronously(&direct, &vec![round; 4 * MIB as usize]));
            // This brings the old bytes back into the cache while the write is under way.
            while !writer.is_finished() {
                last_byte();
            }
        });
        assert_eq!(last_byte(), round);
    }
}

#[test]
fn a_long_copy_ends_when_its_caller_is_killed() {
    let Some(pool) = Pool::formatted_with("--ssd ssd.img=64M --hdd hdd.img=4G") else { return };
    pool.mount("");
    // The first byte puts the two files out of step, so that no block can be shared.
    pool.sh("printf x >small; truncate -s 2047M large");
    let used_bytes =
        || rustix::fs::statvfs(pool.root()).map(|space| (space.f_blocks - space.f_bavail) * 4096);
    let mut cat = pool.command("cat", "mnt/small mnt/large");
    let cat = Process(cat.stdout(File::create(pool.path("joined")).unwrap()).spawn().unwrap());
    eventually("the copy is under way", || used_bytes().unwrap() > 8 * MIB);
    drop(cat);
    assert!(pool.path("joined").metadata().unwrap().len() < 2047 * MIB);
}
