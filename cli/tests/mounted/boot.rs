//! Being run by `mount`, and the files that a package carries.

use std::fs;
use std::os::unix::fs::symlink;

use crate::fixture::{LORIS, Pool, has, is_root, refuse, succeed};

#[test]
fn as_the_mount_helper_it_takes_the_usual_options() {
    let Some(pool) = Pool::mounted("") else { return };
    pool.sh("printf '#!/bin/sh\\n' >script; chmod +x script; ./script");
    pool.unmount();
    let helper = pool.beside("mount.fuse.loris");
    symlink(LORIS, &helper).unwrap();
    let options = "defaults,ro,noatime,nosuid,nodev,noexec,nofail,x-systemd.device-timeout=9,log=log";
    succeed(&mut pool.command(&helper, &format!("hdd.img mnt -n -s -o {options} -t fuse.loris")));

    let listed = pool.sh("grep -F \" $PWD \" /proc/self/mounts");
    assert!(listed.starts_with(pool.beside("hdd.img").to_str().unwrap()), "{listed}");
    for word in [".loris ro,", "noatime", "nosuid", "nodev", "noexec"] {
        assert!(listed.contains(word), "{listed}");
    }
    pool.sh("cat script; ./script && exit 1; touch new && exit 1; true");
    assert_eq!(pool.json("status .")["health"], "healthy");
    refuse(&mut pool.inside("move script --to hdd"), &["read-only"]);
}

#[test]
fn nofail_excuses_a_pool_that_is_not_there_and_nothing_else() {
    let Some(pool) = Pool::formatted("") else { return };
    for source in ["absent.img", &"5".repeat(32)] {
        refuse(&mut pool.outside(&format!("mount -o log=log {source} mnt")), &[source]);
        succeed(&mut pool.outside(&format!("mount -o log=log,nofail {source} mnt")));
        assert!(!pool.is_mounted());
    }
    fs::remove_file(pool.beside("hdd.img")).unwrap();
    refuse(&mut pool.mount_command("nofail"), &["hdd.img", "-o degraded"]);
}

#[test]
fn a_read_only_mount_leaves_the_devices_as_they_were() {
    let Some(pool) = Pool::formatted("") else { return };
    let changed =
        || ["ssd.img", "hdd.img"].map(|image| pool.beside(image).metadata().unwrap().modified().unwrap());
    let before = changed();
    pool.mount("ro");
    pool.sh("ls -lR");
    pool.unmount_and_check();
    assert_eq!(changed(), before);
}

#[test]
fn the_helper_of_fuse_can_run_it_with_a_list_of_members() {
    let Some(pool) = Pool::formatted("").filter(|_| is_root() && has("mount.fuse3")) else { return };
    symlink(LORIS, pool.beside("loris")).unwrap();
    let [ssd, hdd, point] = ["ssd.img", "hdd.img", "mnt"].map(|name| pool.beside(name).display().to_string());
    let mut helper =
        pool.command("mount.fuse3", &format!("{ssd}:{hdd} {point} -o rw,noscan,log=log -t fuse.loris"));
    succeed(helper.env("PATH", format!("{}:{}", pool.beside("").display(), std::env::var("PATH").unwrap())));
    assert_eq!(pool.json("status .")["health"], "healthy");
}

#[test]
fn man_pages_and_completions_cover_the_commands() {
    let Some(pool) = Pool::empty() else { return };
    succeed(&mut pool.outside("manpages man"));
    let page = fs::read_to_string(pool.beside("man/loris-mount.1")).unwrap();
    assert!(
        ["\"MOUNT OPTIONS\"", "degraded", ".SH EXAMPLES"].iter().all(|part| page.contains(part)),
        "{page}"
    );
    assert!(fs::read_to_string(pool.beside("man/loris-policy-rule-add.1")).unwrap().contains("video"));
    let script = succeed(&mut pool.outside("completions bash"));
    fs::write(pool.beside("completions"), script).unwrap();
    let asked =
        "set +eu; source ../completions; COMP_WORDS=(loris redu); COMP_CWORD=1; _loris loris redu loris";
    assert_eq!(pool.sh(&format!("{asked}; echo \"${{COMPREPLY[@]}}\"")), "redundancy\n");
}
