//! The ways in which a mount begins and ends.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use rustix::process::Signal;

use crate::disks::{Batch, LoopDevice};
use crate::fixture::mapping::Mapping;
use crate::fixture::{LORIS, MIB, Pool, Process, eventually, is_root, refuse, succeed};

#[test]
fn up_makes_a_pool_once_and_ctrl_c_unmounts_it() {
    let Some(pool) = Pool::empty() else { return };
    for round in ["first", "second"] {
        let mut up = Process(pool.outside("up . -o log=log").stdout(Stdio::piped()).spawn().unwrap());
        let greeting = BufReader::new(up.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        assert!(greeting.contains("mounted at ./mnt"), "{greeting}");
        assert!(pool.sh(&format!("echo {round} >>rounds; cat rounds")).starts_with("first\n"));
        up.signal(Signal::INT);
        assert!(up.wait().success() && !pool.is_mounted());
    }
    succeed(&mut pool.outside("up . --detach -o log=log"));
    assert_eq!(pool.sh("cat rounds"), "first\nsecond\n");
    pool.unmount_and_check();
}

#[test]
fn sigterm_keeps_what_was_written_to_a_file_that_is_still_open() {
    let Some(pool) = Pool::formatted("") else { return };
    let mut daemon = pool.mount_in_foreground("");
    let mut writer = pool.command("tee", "mnt/open");
    let mut writer = Process(writer.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap());
    eventually("it is open", || pool.path("open").exists());
    refuse(&mut pool.outside("umount mnt"), &["busy"]);
    writer.0.stdin.as_mut().unwrap().write_all(&[7; 3_000_000]).unwrap();
    eventually("it is written", || pool.path("open").metadata().is_ok_and(|found| found.len() == 3_000_000));
    daemon.signal(Signal::TERM);
    assert!(daemon.wait().success() && !pool.is_mounted());
    pool.mount("");
    assert!(fs::read(pool.path("open")).unwrap() == [7; 3_000_000]);
    pool.unmount_and_check();
}

#[test]
fn under_nohup_a_hangup_is_ignored() {
    let Some(pool) = Pool::formatted("") else { return };
    let script = "trap '' HUP; exec \"$0\" mount --foreground -o log=log ssd.img mnt";
    let mut daemon = Process(pool.command("sh", "-c").args([script, LORIS]).spawn().unwrap());
    eventually("it is mounted", || pool.log().contains("mounted pool"));
    daemon.signal(Signal::HUP);
    pool.ok("scrub .");
    pool.unmount();
    assert!(daemon.wait().success());
}

#[test]
fn after_a_kill_the_same_mount_command_works() {
    let Some(pool) = Pool::formatted("") else { return };
    let daemon = pool.mount_in_foreground("");
    pool.sh("echo promised >file; sync file .");
    daemon.signal(Signal::KILL);
    pool.mount("");
    assert_eq!(pool.sh("cat file"), "promised\n");
    pool.unmount_and_check();
    assert!(!pool.is_mounted());

    drop(pool.mount_in_foreground(""));
    refuse(&mut pool.outside("status mnt"), &["does not answer"]);
    pool.unmount();
    assert!(!pool.is_mounted());
}

#[test]
fn plain_umount_loses_nothing_and_the_next_mount_waits_for_the_daemon() {
    let Some(pool) = Pool::mounted("") else { return };
    let unsynced = Batch::write(&pool, "unsynced", 20, MIB);
    let (program, line) =
        if rustix::process::geteuid().is_root() { ("umount", "mnt") } else { ("fusermount3", "-u mnt") };
    eventually("it unmounts", || pool.command(program, line).status().unwrap().success());
    pool.mount("");
    unsynced.verify(&pool);
}

#[test]
fn umount_ends_a_job_under_way() {
    let Some(pool) = Pool::mounted("ssd-only") else { return };
    let files = Batch::write(&pool, "files", 32, MIB);
    pool.remount();
    let read = || crate::disks::device_counter(&pool, "ssd", "read_bytes");
    let before = read();
    let mut scrub = Process(pool.outside("scrub mnt --rate 512K").stderr(Stdio::piped()).spawn().unwrap());
    eventually("the scrub reads", || read() > before + MIB / 4);
    pool.unmount_and_check();
    assert!(!scrub.wait().success());
    assert!(std::io::read_to_string(scrub.0.stderr.take().unwrap()).unwrap().contains("unmounted"));
    pool.mount("");
    files.verify(&pool);
}

#[test]
fn a_forced_umount_returns_during_writes_and_moves() {
    let Some(pool) = Pool::mounted("") else { return };
    let files = Batch::write(&pool, "files", 8, MIB);
    let keep_at = |script: &str| Process(pool.command("sh", "-c").args([script, LORIS]).spawn().unwrap());
    let mut writer = keep_at("cd mnt; while head -c 4M /dev/zero >stream; do :; done 2>/dev/null");
    let mut mover =
        keep_at("while $0 move mnt/files --to hdd && $0 move mnt/files --to ssd; do :; done >moves 2>&1");
    eventually("both are at work", || {
        pool.path("stream").exists() && pool.beside("moves").metadata().is_ok_and(|moves| moves.len() > 0)
    });
    succeed(&mut pool.outside("umount --force mnt"));
    succeed(&mut pool.outside("check ssd.img"));
    assert!(writer.wait().success() && mover.wait().success() && !pool.is_mounted());
    pool.mount("");
    files.verify(&pool);
}

#[test]
fn a_failed_last_checkpoint_is_reported_and_the_devices_are_released() {
    let Some(pool) = Pool::empty().filter(|_| is_root()) else { return };
    pool.sh("mkdir ../host; mount -t tmpfs -o size=24M none ../host");
    // A loop device hides that its file has run out of room: its writes just fail.
    let Some(disk) = LoopDevice::new(&pool.beside("host/hdd.raw"), 1024, 4096) else { return };
    succeed(&mut pool.outside(&format!("format --ssd ssd.img=64M --hdd {} --policy hdd-only", disk.0)));
    pool.devices.replace("ssd.img".to_owned());
    pool.mount("");
    pool.sh("echo promised >file; sync file .; head -c 30M /dev/zero >../host/hog 2>&1 && exit 1; true");
    pool.sh("head -c 8M /dev/zero >doomed && sync doomed && exit 1; true");
    let status = pool.outside("status mnt").output().unwrap();
    assert_eq!(status.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&status.stdout).contains("turned read-only"));
    refuse(&mut pool.outside("umount mnt"), &["last checkpoint failed"]);
    fs::remove_file(pool.beside("host/hog")).unwrap();
    pool.mount("");
    assert_eq!(pool.sh("cat file"), "promised\n");
    pool.unmount_and_check();
}

#[test]
fn the_daemon_keeps_no_pipe_of_the_script_that_started_it() {
    let Some(pool) = Pool::formatted("") else { return };
    let script = "\"$0\" mount -o log=log ssd.img mnt 2>&1 7>&1 | cat";
    assert!(Process(pool.command("sh", "-c").args([script, LORIS]).spawn().unwrap()).wait().success());
    assert!(pool.is_mounted() && pool.log().contains("mounted pool"));
}

#[test]
fn a_bind_mount_leads_to_the_daemon_and_holds_up_umount() {
    let Some(pool) = Pool::mounted("").filter(|_| is_root()) else { return };
    pool.sh("mkdir inner ../bound; seq 9999 >inner/file; mount --bind inner ../bound");
    succeed(&mut pool.outside("move bound/file --to hdd"));
    refuse(&mut pool.outside("umount mnt"), &["also mounted at", "bound"]);
    refuse(&mut pool.outside("umount mnt/inner"), &["not the mount point"]);
    succeed(&mut pool.command("umount", "bound"));
    pool.unmount();
}

#[test]
fn a_mount_that_cannot_start_says_why() {
    let Some(pool) = Pool::formatted("") else { return };
    File::create(pool.beside("file")).unwrap();
    refuse(&mut pool.outside("mount -o log=log ssd.img absent"), &["mount point", "absent"]);
    refuse(&mut pool.outside("mount -o log=log ssd.img file"), &["not a directory"]);
    refuse(&mut pool.mount_command("cahce=1G"), &["cache=SIZE"]);
    refuse(&mut pool.mount_command("log=absent/log"), &["cannot log to"]);
    refuse(&mut pool.outside("mount -o log=log . mnt"), &["is a directory", "name a device"]);
    refuse(&mut pool.outside("status mnt"), &["not in a mounted Loris pool"]);
}

#[test]
fn sigterm_keeps_the_stores_into_a_mount_to_which_no_path_leads() {
    let Some(pool) = Pool::formatted("").filter(|_| is_root()) else { return };
    let mut daemon = pool.mount_in_foreground("");
    let mut mapping = Mapping::of_new(&pool.path("mapped"), 300_000);
    mapping.store(0, &[7; 300_000]);
    succeed(&mut pool.command("umount", "--lazy mnt"));
    daemon.signal(Signal::TERM);
    assert!(daemon.wait().success());
    pool.mount("");
    assert!(fs::read(pool.path("mapped")).unwrap() == [7; 300_000]);
}
