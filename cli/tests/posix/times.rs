//! Who keeps which time.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{Dir, Mode, OFlags};

use crate::fixture::{Pool, eventually};

#[test]
fn the_times_that_were_shown_are_the_times_that_are_kept() {
    let Some(pool) = Pool::mounted("") else { return };
    pool.sh(
        "echo x >written; echo x >dated; touch -d '1960-01-01 00:00:00.123456789' dated; cp -p dated copied;
             echo x >cut; truncate -s 1 cut; echo x >linked; ln linked again; fallocate -l 9000 reserved",
    );
    let look = "stat -c '%n %y %z %w' . *";
    let before = pool.sh(look);
    assert_eq!(before.matches("1960-01-01 00:00:00.123456789").count(), 2);
    pool.remount();
    assert_eq!(pool.sh(look), before);
}

#[test]
fn a_read_is_recorded_as_the_mount_options_say() {
    let Some(pool) = Pool::mounted("") else { return };
    pool.sh("echo x >f; touch -a -d @1000 f");
    let read = |options| {
        pool.unmount();
        pool.mount(options);
        pool.sh("cat f >/dev/null; stat -c %.9X f")
    };
    assert_eq!(read("noatime"), "1000.000000000\n");
    let recorded = read("relatime");
    assert_ne!(recorded, "1000.000000000\n");
    assert_eq!(read("relatime"), recorded);
    assert_ne!(read("strictatime"), recorded);
}

/// A pool with a file and a directory that have been read, so that the kernel has them cached.
fn cached(options: &str) -> Option<Pool> {
    let pool = Pool::formatted("")?;
    pool.mount(options);
    pool.sh("seq 9999 >file; mkdir folder; touch folder/child; cat file >/dev/null; ls folder");
    Some(pool)
}

/// Whether `read` changes the access times of the file and the directory, once they are old.
fn recorded(pool: &Pool, read: impl Fn()) -> [bool; 2] {
    pool.sh("touch -a -d @1000 file folder");
    read();
    ["file", "folder"].map(|name| pool.path(name).metadata().unwrap().atime() != 1000)
}

fn read_both(pool: &Pool, flags: OFlags) {
    let open = |name| rustix::fs::open(pool.path(name), flags | OFlags::CLOEXEC, Mode::empty()).unwrap();
    assert_eq!(rustix::io::read(open("file"), &mut [0; 100]), Ok(100));
    assert_eq!(Dir::new(open("folder")).unwrap().count(), 3);
}

#[test]
fn a_read_from_the_kernels_cache_is_recorded_as_the_mount_options_say() {
    for (options, expected) in [
        ("relatime", [true, true]),
        ("strictatime", [true, true]),
        ("nodiratime", [true, false]),
        ("noatime", [false, false]),
    ] {
        let Some(pool) = cached(options) else { return };
        assert_eq!(recorded(&pool, || read_both(&pool, OFlags::empty())), expected, "{options}");
    }
}

#[test]
fn o_noatime_leaves_no_trace_and_hides_no_later_read() {
    for options in ["relatime", "strictatime"] {
        let Some(pool) = cached(options) else { return };
        assert_eq!(recorded(&pool, || read_both(&pool, OFlags::NOATIME)), [false; 2], "{options}");
        let twice =
            || [OFlags::NOATIME, OFlags::empty()].into_iter().for_each(|flags| read_both(&pool, flags));
        assert_eq!(recorded(&pool, twice), [true; 2], "{options}");
    }
}

#[test]
fn a_file_that_was_just_written_shows_when_it_has_been_read() {
    let Some(pool) = Pool::mounted("") else { return };
    pool.sh("seq 9999 >mail");
    eventually("the clock has moved on", || {
        let times = pool.sh("cat mail >/dev/null; stat -c '%.9X %.9Y' mail");
        times.trim().split_once(' ').is_some_and(|(read, written)| read > written)
    });
}

#[test]
fn strictatime_records_each_read_through_one_descriptor() {
    let Some(pool) = cached("strictatime") else { return };
    let file = File::open(pool.path("file")).unwrap();
    for _ in 0..2 {
        assert!(recorded(&pool, || file.read_exact_at(&mut [0], 20_000).unwrap())[0]);
    }
}
