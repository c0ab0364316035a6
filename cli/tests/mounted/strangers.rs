//! Devices that belong to something else, under any of their names.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};

use crate::disks::{Batch, LoopDevice};
use crate::fixture::{MIB, Pool, has, noise, refuse, succeed};

/// An unmounted mirror that holds `files`, on `ssd.img`, `hdd.img` and `spare.img`.
fn mirror() -> Option<(Pool, Batch)> {
    let pool =
        Pool::formatted_with("--ssd ssd.img=16M --hdd hdd.img=32M --hdd spare.img=33M --redundancy mirror")?;
    pool.mount("");
    let files = Batch::write(&pool, "files", 4, MIB);
    pool.unmount();
    Some((pool, files))
}

#[test]
fn a_member_that_has_been_reused_is_named_and_left_alone() {
    for (reuse, contents) in [
        ("mkfs.ext4 -qF -E nodiscard spare.img", "ext4"),
        ("mkswap spare.img", "swap"),
        ("dd if=/dev/urandom of=spare.img bs=1M count=1 conv=notrunc", "that Loris did not write"),
        ("dd if=/dev/zero of=spare.img bs=64K count=1 conv=notrunc", "that Loris did not write"),
    ] {
        let (program, arguments) = reuse.split_once(' ').unwrap();
        let Some((pool, files)) = has(program).then(mirror).flatten() else { return };
        pool.mount("degraded,noscan");
        pool.sh("echo later >file");
        pool.unmount();
        succeed(&mut pool.command(program, arguments));
        let theirs = fs::read(pool.beside("spare.img")).unwrap();

        for line in [
            "mount -o log=log ssd.img mnt",
            "mount -o log=log ssd.img hdd.img spare.img mnt",
            "check ssd.img",
        ] {
            refuse(&mut pool.outside(line), &["spare.img", contents, "left alone", "-o degraded"]);
        }
        refuse(&mut pool.outside("format --ssd new.img=16M --hdd spare.img"), &[contents, "--force"]);
        for options in ["degraded", "ro,reclaim=spare.img"] {
            pool.mount(options);
            files.verify(&pool);
            pool.unmount();
        }
        assert!(fs::read(pool.beside("spare.img")).unwrap() == theirs, "{reuse}");
    }
}

#[test]
fn a_member_that_was_overwritten_by_mistake_is_taken_back_on_request() {
    let Some((pool, files)) = mirror() else { return };
    File::options()
        .write(true)
        .open(pool.beside("spare.img"))
        .unwrap()
        .write_all_at(&noise(1, 72 << 10), 0)
        .unwrap();
    refuse(&mut pool.mount_command(""), &["-o reclaim="]);
    pool.mount("reclaim=spare.img");
    pool.ok("scrub .");
    pool.unmount_and_check();
    pool.mount("");
    files.verify(&pool);
}

#[test]
fn a_mounted_pool_is_in_use_under_every_other_name() {
    let Some(pool) = Pool::formatted_with("--ssd ssd.img=16M --hdd hdd.img=16M") else { return };
    let attach = |path: &std::path::Path| LoopDevice::on(path, "--offset=0");
    let Some([first, second]) =
        attach(&pool.beside("hdd.img")).zip(attach(&pool.beside("hdd.img"))).map(<[_; 2]>::from)
    else {
        return;
    };
    let stacked = attach(first.0.as_ref()).unwrap();
    symlink(&second.0, pool.beside("link")).unwrap();
    fs::create_dir(pool.beside("other")).unwrap();
    let names = ["hdd.img", &first.0, "link", &stacked.0];
    for mounted in names {
        pool.devices.replace(format!("ssd.img {mounted}"));
        pool.mount("noscan");
        for name in names {
            refuse(&mut pool.outside(&format!("mount -o log=log,degraded,noscan {name} other")), &["in use"]);
            refuse(&mut pool.outside(&format!("format --force --ssd new.img=16M --hdd {name}")), &["in use"]);
            refuse(&mut pool.outside(&format!("device add mnt --force --tier hdd {name}")), &["in use"]);
        }
        pool.unmount();
    }
    refuse(&mut pool.outside(&format!("format --force --ssd link --hdd {}", stacked.0)), &["named twice"]);
    succeed(&mut pool.outside("check ssd.img"));
}

#[test]
fn partitions_are_apart_from_each_other_but_not_from_their_image() {
    let Some(pool) = has("addpart").then(Pool::empty).flatten() else { return };
    File::create(pool.beside("disk.raw")).unwrap().set_len(40 * MIB).unwrap();
    let Some(disk) = LoopDevice::on(&pool.beside("disk.raw"), "--partscan") else { return };
    succeed(&mut pool.command("addpart", &format!("{} 1 2048 32768", disk.0)));
    succeed(&mut pool.command("addpart", &format!("{} 2 34816 32768", disk.0)));
    succeed(&mut pool.outside(&format!("format --ssd {0}p1 --hdd {0}p2", disk.0)));
    let window = LoopDevice::on(&pool.beside("disk.raw"), "--offset=17M").unwrap();
    pool.devices.replace(format!("{0}p1 {0}p2", disk.0));
    pool.mount("");
    refuse(&mut pool.outside(&format!("check --degraded {}", window.0)), &["in use"]);
    pool.unmount_and_check();
}

#[test]
fn a_device_that_lies_on_the_pool_cannot_join_it() {
    let Some(pool) = Pool::mounted("") else { return };
    pool.sh("truncate -s 16M image; ln -s mnt/image ../link; ln -s mnt/absent ../dangling; mkdir ../inner
             $LORIS format --ssd a.img=16M --hdd b.img=64M; $LORIS mount -o log=../log a.img ../inner");
    let device = LoopDevice::on(&pool.path("image"), "--offset=0");
    let loop_path = device.iter().map(|device| device.0.as_str());
    for new in ["mnt/new=16M", "link", "dangling=16M", "inner/new=16M"].into_iter().chain(loop_path) {
        refuse(&mut pool.outside(&format!("device add mnt --tier hdd {new}")), &["inside the pool itself"]);
        refuse(&mut pool.outside(&format!("device replace mnt hdd.img {new}")), &["inside the pool itself"]);
    }
}

#[test]
fn the_log_is_neither_in_the_mount_nor_on_a_member() {
    let Some(pool) = Pool::formatted("") else { return };
    symlink("mnt/hidden", pool.beside("link")).unwrap();
    for (log, cause) in
        [("mnt/log", "inside the mount"), ("link", "inside the mount"), ("hdd.img", "a device")]
    {
        refuse(&mut pool.mount_command(&format!("log={log}")), &["cannot log to", cause]);
    }
    assert_eq!(pool.root().read_dir().unwrap().count(), 0);
}
