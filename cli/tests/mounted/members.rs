//! Finding the members of a pool, and refusing the wrong ones.

use std::fs;

use crate::fixture::{Pool, refuse, succeed};

fn mount(pool: &Pool, arguments: &str) -> std::process::Command {
    pool.outside(&format!("mount -o log=log {arguments}"))
}

#[test]
fn one_member_finds_the_other_where_it_was_or_beside_itself() {
    let Some(pool) = Pool::empty() else { return };
    fs::create_dir(pool.beside("far")).unwrap();
    succeed(&mut pool.outside("format --ssd ssd.img=64M --hdd far/hdd.img=64M"));
    pool.sh("cd ..; cp far/hdd.img hdd.img");
    succeed(&mut mount(&pool, "ssd.img mnt"));
    assert!(pool.ok("status .").contains("far/hdd.img"), "the backup was taken for the member");
    pool.unmount();
    fs::remove_file(pool.beside("hdd.img")).unwrap();
    fs::rename(pool.beside("far/hdd.img"), pool.beside("renamed")).unwrap();
    refuse(&mut mount(&pool, "-o noscan ssd.img mnt"), &["hdd.img", "degraded"]);
    succeed(&mut mount(&pool, "ssd.img mnt"));
    assert_eq!(pool.json("status .")["health"], "healthy");
}

#[test]
fn a_copy_of_the_folder_is_not_mixed_with_the_original() {
    let Some(pool) = Pool::formatted_with("--ssd ssd.img=64M --hdd hdd.img=64M") else { return };
    pool.sh("cd ..; mkdir copy; cp ssd.img hdd.img copy");
    succeed(&mut mount(&pool, "copy/ssd.img mnt"));
    for device in pool.json("status .")["devices"].as_array().unwrap() {
        assert!(device["name"].as_str().unwrap().contains("/copy/"), "{device}");
    }
    pool.unmount();
    refuse(&mut mount(&pool, "ssd.img copy/ssd.img hdd.img mnt"), &["same member"]);
    pool.sh("cd ../copy; mv hdd.img one; cp one other");
    refuse(&mut mount(&pool, "copy/ssd.img mnt"), &["copies of the same member"]);
}

#[test]
fn a_newer_format_is_neither_mounted_nor_erased() {
    let Some(pool) = Pool::formatted_with("--ssd ssd.img=16M --hdd hdd.img=16M") else { return };
    // Each superblock starts with eight bytes of magic and then the version.
    let mut image = fs::read(pool.beside("hdd.img")).unwrap();
    image.chunks_mut(4096).filter(|block| block.starts_with(b"LORISDEV")).for_each(|block| block[8] += 1);
    fs::write(pool.beside("hdd.img"), image).unwrap();
    refuse(&mut pool.mount_command("degraded"), &["hdd.img", "newer format", "upgrade"]);
    refuse(&mut mount(&pool, "-o degraded ssd.img mnt"), &["hdd.img", "newer format"]);
    refuse(&mut pool.outside("format --ssd new.img=16M --hdd hdd.img"), &["Loris pool", "--force"]);
}

#[test]
fn a_stranger_a_blank_and_a_pool_in_use_are_refused() {
    let Some(pool) = Pool::mounted("") else { return };
    succeed(&mut pool.outside("format --ssd a.img=64M --hdd b.img=64M"));
    pool.sh("cd ..; mkdir second; truncate -s 64M blank.img");
    refuse(&mut mount(&pool, "hdd.img second"), &["in use", pool.root().to_str().unwrap()]);
    refuse(&mut pool.outside("check hdd.img"), &["in use"]);
    refuse(&mut mount(&pool, "a.img mnt"), &["already"]);
    refuse(&mut mount(&pool, "a.img hdd.img second"), &["hdd.img", "another pool"]);
    refuse(&mut mount(&pool, "blank.img second"), &["blank.img", "not a member"]);
    refuse(&mut mount(&pool, "absent.img second"), &["absent.img", "No such file"]);
}

#[test]
fn a_copy_of_one_member_never_draws_in_the_original() {
    let Some(pool) = Pool::formatted_with("--ssd ssd.img=16M --hdd hdd.img=16M") else { return };
    pool.sh("cd ..; mkdir backup; cp hdd.img backup; cp hdd.img hdd.old");
    let original = fs::read(pool.beside("ssd.img")).unwrap();
    for copy in ["backup/hdd.img", "hdd.old"] {
        refuse(&mut mount(&pool, &format!("{copy} mnt")), &["degraded"]);
        succeed(&mut mount(&pool, &format!("-o degraded {copy} mnt")));
        pool.sh("echo changed >file");
        pool.unmount();
        assert!(fs::read(pool.beside("ssd.img")).unwrap() == original, "{copy}");
    }
}
