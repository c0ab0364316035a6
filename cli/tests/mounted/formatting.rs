//! What `format` refuses, and that a refusal touches nothing.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::disks::Batch;
use crate::fixture::{MIB, Pool, has, refuse, succeed};

#[test]
fn a_pool_is_erased_only_by_force_and_never_while_mounted() {
    let Some(pool) = Pool::mounted("") else { return };
    pool.sh("echo precious >file");
    refuse(&mut pool.outside("format --force --ssd ssd.img --hdd hdd.img"), &["in use", "mounted at"]);
    pool.unmount();
    for (arguments, phrase) in [
        ("--ssd new.img=64M --hdd hdd.img", "--force"),
        ("--ssd ssd.img=64M --hdd new.img=64M", "Loris pool"),
        ("--force --ssd ssd.img --hdd absent.img", "absent.img=SIZE"),
        ("--force --ssd ssd.img --hdd new.img=8k", "too small"),
        ("--force --ssd ssd.img --hdd no/such/folder.img=64M", "folder.img"),
        ("--force --ssd ssd.img --hdd ./ssd.img", "named twice"),
        ("--force --ssd ssd.img --hdd mnt", "neither a block device"),
        ("--force --ssd ssd.img --hdd hdd.img --policy hot-dts", "hot-dst"),
        ("--force --ssd ssd.img --hdd hdd.img --policy hot-dst:seive=2M", "sieve"),
        ("--force --ssd ssd.img --hdd hdd.img --redundancy mirror:3", "mirror:3"),
        ("--force --ssd ssd.img --tier hdd.img", "NAME=DEV"),
        ("", "--ssd DEV"),
    ] {
        refuse(&mut pool.outside(&format!("format {arguments}")), &[phrase]);
        assert!(!pool.beside("new.img").exists(), "{arguments}");
    }
    pool.mount("");
    assert_eq!(pool.sh("cat file"), "precious\n");
    pool.unmount();

    succeed(&mut pool.outside("format --force --ssd ssd.img --hdd hdd.img=128M"));
    assert_eq!(pool.beside("hdd.img").metadata().unwrap().len(), 128 * MIB);
    pool.mount("");
    assert_eq!(pool.sh("ls -A"), "");
}

#[test]
fn one_device_is_a_pool_that_can_grow() {
    let Some(pool) = Pool::empty() else { return };
    succeed(&mut pool.outside("format --hdd hdd.img=64M"));
    pool.devices.replace("hdd.img".to_owned());
    pool.mount("");
    let files = Batch::write(&pool, "files", 20, MIB);
    succeed(&mut pool.outside("status mnt"));
    succeed(&mut pool.outside("device add mnt --tier hdd second.img=64M"));
    succeed(&mut pool.outside("device remove mnt hdd.img"));
    pool.devices.replace("second.img".to_owned());
    pool.remount();
    files.verify(&pool);
    pool.unmount_and_check();
}

#[test]
fn a_partition_table_and_a_users_file_are_recognised() {
    let Some(pool) = Pool::empty() else { return };
    let disk = File::create(pool.beside("disk.img")).unwrap();
    disk.set_len(64 * MIB).and_then(|()| disk.write_all_at(b"EFI PART", 512)).unwrap();
    refuse(&mut pool.outside("format --ssd new.img=64M --hdd disk.img"), &["GPT partition table", "--force"]);
    fs::write(pool.beside("thesis.tex"), "\\documentclass{book}").unwrap();
    refuse(&mut pool.outside("format --ssd new.img=64M --hdd thesis.tex=64M"), &["holds data", "--force"]);
    assert_eq!(fs::read(pool.beside("thesis.tex")).unwrap(), b"\\documentclass{book}");
}

#[test]
fn a_file_system_is_recognised_and_leaves_no_mark_when_forced() {
    let Some(pool) = Pool::empty().filter(|_| has("mkfs.ext4") && has("blkid")) else { return };
    succeed(&mut pool.command("mkfs.ext4", "-q old.img 64M"));
    refuse(&mut pool.outside("format --ssd new.img=64M --hdd old.img"), &["ext4", "--force"]);
    succeed(&mut pool.outside("format --force --ssd new.img=64M --hdd old.img"));
    assert_eq!(pool.command("blkid", "--probe old.img").output().unwrap().stdout, b"");
}

#[test]
fn data_anywhere_in_a_file_is_found_and_zeros_are_not_data() {
    let Some(pool) = Pool::empty() else { return };
    let disk = File::create(pool.beside("disk.img")).unwrap();
    disk.set_len(64 * MIB).and_then(|()| disk.write_all_at(&[0; 200_000], 0)).unwrap();
    disk.write_all_at(b"x", 40 * MIB + 5).unwrap();
    refuse(&mut pool.outside("format --ssd new.img=64M --hdd disk.img"), &["holds data", "--force"]);
    disk.write_all_at(&[0], 40 * MIB + 5).unwrap();
    succeed(&mut pool.outside("format --ssd new.img=64M --hdd disk.img"));
}
