//! Who keeps which time.

use crate::fixture::Pool;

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
