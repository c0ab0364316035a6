//! What has been promised outlives a kill of the daemon straight afterwards.

use std::fs::{self, File};

use rustix::process::Signal;

use crate::disks::{Batch, device_counter};
use crate::fixture::mapping::Mapping;
use crate::fixture::{MIB, Pool, Process, QUIET, eventually, is_root, noise, skip};

/// A pool and its daemon, where the kernel passes `sync` on.
fn hearing_sync(options: &str) -> Option<(Pool, Process)> {
    let pool = Pool::formatted("").filter(|_| is_root())?;
    let daemon = pool.mount_in_foreground(options);
    if pool.log().contains("`sync` does not wait") {
        return skip("it needs loop devices and Linux 6.18");
    }
    Some((pool, daemon))
}

fn kill_and_mount(pool: &Pool, mut daemon: Process) {
    daemon.signal(Signal::KILL);
    daemon.wait();
    pool.mount("");
}

#[test]
fn syncfs_keeps_closed_files_and_stores_into_mappings() {
    let Some((pool, daemon)) = hearing_sync("") else { return };
    let (files, top) = (Batch::write(&pool, "files", 40, MIB / 4), File::open(pool.root()).unwrap());
    let (mut mapping, stored) = (Mapping::of_new(&pool.path("mapped"), 16 * MIB), noise(1, 16 * MIB));
    mapping.store(0, &stored);
    rustix::fs::syncfs(top).unwrap();
    kill_and_mount(&pool, daemon);
    files.verify(&pool);
    assert!(fs::read(pool.path("mapped")).unwrap() == stored);
}

#[test]
fn syncfs_of_a_pool_at_rest_wakes_no_disk() {
    let Some((pool, _daemon)) = hearing_sync(QUIET) else { return };
    let hdd = || ["writes", "flushes"].map(|counter| device_counter(&pool, "hdd", counter));
    let before = hdd();
    pool.sh("sync -f .; echo small >file; sync -f .; sync -f .");
    assert_eq!(hdd(), before);
}

#[test]
fn plain_umount_returns_when_all_is_durable_and_the_devices_are_released() {
    let Some(pool) = Pool::formatted("").filter(|_| is_root()) else { return };
    let daemon = pool.mount_in_foreground("");
    if pool.log().contains("cannot mount as fuseblk") {
        skip::<()>("it needs loop devices");
        return;
    }
    let files = Batch::write(&pool, "files", 40, MIB / 4);
    eventually("it unmounts", || {
        rustix::mount::unmount(pool.root(), rustix::mount::UnmountFlags::empty()).is_ok()
    });
    daemon.signal(Signal::STOP);
    for image in ["ssd.img", "hdd.img"] {
        File::open(pool.beside(image)).unwrap().try_lock_shared().unwrap();
    }
    kill_and_mount(&pool, daemon);
    files.verify(&pool);
}

#[test]
fn a_synchronous_mount_needs_no_fsync() {
    let names = [
        ("mkdir made", "test -d made"),
        (": >made", "test -f made"),
        ("ln -s old made", "test -h made"),
        ("ln old made", "test made -ef old"),
        ("mv old folder/new", "test -f folder/new -a ! -e old"),
        ("rm old", "test ! -e old"),
        ("rmdir folder", "test ! -e folder"),
    ];
    let others = [
        ("mkdir made", "test -d made"),
        ("echo more >>old", "grep -q more old"),
        ("truncate -s 0 old", "test ! -s old"),
        ("chmod 755 old", "test -x old"),
        ("fallocate -l 9000 old", "test $(stat -c %s old) = 9000"),
        ("cat old >made", "cmp old made"),
    ];
    let Some(pool) = Pool::formatted("") else { return };
    for (option, changes) in [("dirsync", &names[..]), ("sync", &others[..])] {
        for (change, check) in changes {
            let daemon = pool.mount_in_foreground(option);
            pool.sh(&format!("rm -rf ./*; mkdir folder; echo x >old; sync old .; {change}"));
            kill_and_mount(&pool, daemon);
            pool.sh(check);
            pool.unmount();
        }
    }
}
