//! Pools that fill up, and the file systems that hold their images.

use std::fs;

use crate::disks::Batch;
use crate::fixture::{MIB, Pool, is_root, refuse, succeed};

/// A pool beside a file system of 128 MiB, at `host`.
fn with_host() -> Option<Pool> {
    let pool = Pool::empty().filter(|_| is_root())?;
    pool.sh("mkdir ../host; mount -t tmpfs -o size=128M none ../host");
    Some(pool)
}

fn fill_host(pool: &Pool) {
    pool.sh("head -c 200M /dev/zero >>../host/hog 2>&1 && exit 1; true");
}

#[test]
fn a_full_host_refuses_writes_and_the_pool_goes_on() {
    let Some(pool) = with_host() else { return };
    succeed(&mut pool.outside("format --ssd host/ssd.img=64M --hdd host/hdd.img=1G --policy hdd-only"));
    pool.devices.replace("host/ssd.img".to_owned());
    pool.mount("");
    let kept = Batch::write(&pool, "kept", 8, MIB);
    Batch::write(&pool, "deleted", 32, MIB);
    fill_host(&pool);
    refuse(&mut pool.command("dd", "if=/dev/zero of=mnt/large bs=1M count=200 conv=fsync"), &["No space"]);
    assert!(pool.json("status .")["read_only"].is_null());
    pool.remount();
    pool.sh("rm -r large deleted");
    pool.await_room(16 * MIB);
    let new = Batch::write(&pool, "new", 8, MIB);
    pool.remount();
    kept.verify(&pool);
    new.verify(&pool);
    pool.unmount_and_check();
}

#[test]
fn a_pool_whose_host_filled_up_while_it_was_unmounted_can_still_delete() {
    for keeps_tail in [true, false] {
        let Some(pool) = with_host() else { return };
        succeed(&mut pool.outside("format --ssd host/ssd.img=64M --hdd host/hdd.img=1G --policy hdd-only"));
        pool.devices.replace("host/ssd.img".to_owned());
        pool.mount("");
        let kept = Batch::write(&pool, "kept", 8, MIB);
        Batch::write(&pool, "deleted", 48, MIB);
        pool.unmount_and_check();
        if !keeps_tail {
            // As in a copy, or an image of an earlier version.
            pool.sh("truncate -s +0 ../host/*.img");
        }
        fill_host(&pool);
        pool.mount("");
        if keeps_tail {
            pool.sh("rm -r deleted");
            pool.await_room(4 * MIB);
        } else {
            refuse(&mut pool.command("rm", "-r mnt/deleted"), &["No space"]);
        }
        kept.verify(&pool);
        assert!(pool.json("status .")["read_only"].is_null());
        pool.unmount_and_check();
    }
}

#[test]
fn no_image_is_made_on_a_full_host() {
    let Some(pool) = with_host() else { return };
    fill_host(&pool);
    refuse(&mut pool.outside("format --hdd host/hdd.img=1G"), &["hdd.img", "nearly full"]);
    assert_eq!(fs::read_dir(pool.beside("host")).unwrap().count(), 1);
}

#[test]
fn clients_side_by_side_are_not_refused_while_the_metadata_outgrows_the_ssd() {
    let Some(pool) = Pool::empty() else { return };
    succeed(
        &mut pool
            .outside("format --ssd ssd.img=8M --hdd hdd0.img=64M --hdd hdd1.img=64M --redundancy mirror"),
    );
    pool.devices.replace("ssd.img".to_owned());
    pool.mount("");
    std::thread::scope(|scope| {
        for directory in ["a", "b", "c", "d"].map(|name| pool.path(name)) {
            scope.spawn(move || {
                fs::create_dir(&directory).unwrap();
                (0..1500).for_each(|index| fs::write(directory.join(format!("{index:0>250}")), "").unwrap());
            });
        }
    });
    assert_eq!(pool.json("status .")["devices"][0]["holds_metadata"], false);
    pool.unmount_and_check();
}

#[test]
fn a_volume_shows_its_own_usage() {
    let Some(pool) = Pool::mounted("") else { return };
    pool.ok("volume create home --quota 40M");
    Batch::write(&pool, "other", 20, MIB);
    Batch::write(&pool, "home/own", 3, MIB);
    pool.sh("sync home/own/*");
    let space = rustix::fs::statvfs(pool.path("home")).unwrap();
    let mebibytes = |blocks: u64| blocks * space.f_frsize / MIB;
    assert_eq!([space.f_blocks, space.f_blocks - space.f_bfree].map(mebibytes), [40, 3]);
}
