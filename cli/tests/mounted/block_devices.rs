//! Pools on block devices and on tmpfs.

use crate::disks::{Batch, LoopDevice};
use crate::fixture::{Pool, refuse, skip, succeed};

fn exercise(pool: &Pool) {
    pool.mount("");
    let (up, down) = (Batch::write(pool, "up", 5, 100_001), Batch::write(pool, "down", 5, 100_001));
    pool.ok("move up --to ssd");
    pool.ok("move down --to hdd");
    pool.remount();
    up.verify(pool);
    down.verify(pool);
    pool.unmount_and_check();
}

#[test]
fn sectors_of_512_and_4096_bytes_work_and_the_id_finds_them() {
    let Some(pool) = Pool::empty() else { return };
    let Some(ssd) = LoopDevice::new(&pool.beside("ssd.raw"), 64, 4096) else { return };
    let Some(hdd) = LoopDevice::new(&pool.beside("hdd.raw"), 256, 512) else { return };
    let made = succeed(&mut pool.outside(&format!("format --json --ssd {} --hdd {}", ssd.0, hdd.0)));
    let made: serde_json::Value = serde_json::from_str(&made).unwrap();
    pool.devices.replace(made["pool"].as_str().unwrap().to_owned());
    exercise(&pool);

    pool.mount("");
    refuse(&mut pool.outside(&format!("format --force --ssd {} --hdd new.img=64M", ssd.0)), &["in use"]);
    refuse(&mut pool.outside("format --force --ssd ssd.raw --hdd new.img=64M"), &["in use by", &ssd.0]);
    pool.unmount();
}

#[test]
fn a_rotating_disk_given_as_an_ssd_is_noticed() {
    let Some(pool) = Pool::empty() else { return };
    let Some(disk) = LoopDevice::new(&pool.beside("disk.raw"), 64, 512) else { return };
    for rotating in [true, false] {
        disk.set_rotating(rotating);
        let output = pool.outside(&format!("format -f --ssd {} --hdd hdd.img=64M", disk.0)).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        assert_eq!(String::from_utf8_lossy(&output.stderr).contains("rotating disk"), rotating);
    }
    refuse(
        &mut pool.outside(&format!("format -f --ssd {}=32M --hdd hdd.img", disk.0)),
        &["leave out the size"],
    );
}

#[test]
fn a_write_protected_disk_is_mounted_only_for_reading_and_never_formatted() {
    let Some(pool) = Pool::formatted_with("--ssd ssd.img=16M --hdd hdd.img=16M") else { return };
    let Some(disk) = LoopDevice::on(&pool.beside("hdd.img"), "--read-only") else { return };
    pool.devices.replace(format!("ssd.img {}", disk.0));
    refuse(
        &mut pool.outside(&format!("format --force --ssd ssd.img --hdd {}", disk.0)),
        &["write-protected"],
    );
    refuse(&mut pool.mount_command(""), &[&disk.0, "write-protected", "-o ro"]);
    pool.mount("ro");
    pool.unmount_and_check();
}

#[test]
fn images_on_tmpfs_work() {
    let shared_memory = std::path::Path::new("/dev/shm");
    if !rustix::fs::statfs(shared_memory).is_ok_and(|found| found.f_type == libc::TMPFS_MAGIC) {
        skip::<()>("/dev/shm is not a tmpfs");
        return;
    }
    let Some(pool) = Pool::empty_in(shared_memory) else { return };
    succeed(&mut pool.outside("format --ssd ssd.img=64M --hdd hdd.img=256M"));
    exercise(&pool);
}
