//! Scrubs that are interrupted, what `status` keeps of them, and the packaged health check.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::Value;

use crate::disks::{Batch, flip_bit};
use crate::fixture::{LORIS, MIB, Pool, Process, eventually, refuse, succeed};

const MIRROR: &str = "--ssd ssd.img=64M --hdd hdd.img=256M --redundancy mirror";

fn verified_bytes(pool: &Pool) -> u64 {
    pool.json("status .")["scrub"]["verified_bytes"].as_u64().unwrap_or(0)
}

/// Starts a scrub that takes minutes, and returns once it has come some way.
fn slow_scrub(pool: &Pool, flags: &str) -> Process {
    let mut command = pool.outside(&format!("scrub mnt --rate 128K {flags}"));
    let scrub = Process(command.stderr(Stdio::null()).spawn().unwrap());
    eventually("the scrub has come some way", || verified_bytes(pool) > MIB / 2);
    scrub
}

fn interrupt(pool: &Pool, scrub: Process) {
    drop(scrub);
    eventually("the scrub rests", || pool.json("status .")["scrub"]["state"] == "paused");
}

#[test]
fn an_interrupted_scrub_goes_on_where_it_stopped_unless_restarted() {
    let Some(pool) = Pool::mounted("hdd-only") else { return };
    Batch::write(&pool, "files", 32, MIB);
    let scrub = slow_scrub(&pool, "");
    assert!(pool.ok("status .").contains(" left; repaired 0 blocks"));
    assert!(pool.ok("status --prometheus .").contains("loris_scrub_left_seconds{"));
    interrupt(&pool, scrub);
    pool.remount();
    assert_eq!(pool.json("status .")["scrub"]["state"], "paused");
    assert!(pool.ok("scrub .").contains("was resumed"));

    interrupt(&pool, slow_scrub(&pool, ""));
    assert_eq!(pool.json("scrub . --restart")["resumed_bytes"], 0);
    pool.remount();
    let status = pool.json("status .");
    assert!(
        status["scrub"].is_null() && status["last_scrub"]["verified_bytes"].as_u64().unwrap() >= 32 * MIB
    );
    assert!(pool.ok("status .").contains("Last scrub ended"));
    assert!(pool.ok("status --prometheus .").contains("loris_last_scrub_end_timestamp_seconds{"));
}

#[test]
fn a_scrub_goes_on_by_itself_after_an_unmount_a_crash_or_a_shutdown() {
    let Some(pool) = Pool::mounted("hdd-only") else { return };
    Batch::write(&pool, "files", 32, MIB);
    let assert_in_background = || {
        let scrub = pool.json("status .")["scrub"].take();
        assert_eq!((&scrub["state"], &scrub["bytes_per_s"]), (&"background".into(), &(128 << 10).into()));
        assert!(scrub["verified_bytes"].as_u64().unwrap() > MIB / 2);
    };
    let _scrub = slow_scrub(&pool, "");
    pool.unmount();
    let mut daemon = pool.mount_in_foreground("");
    assert_in_background();
    daemon.signal(Signal::KILL);
    daemon.wait();
    pool.mount("");
    assert_in_background();

    let scrub = slow_scrub(&pool, "--resume-at-mount");
    eventually("the command has joined", || pool.json("status .")["scrub"]["state"] == "running");
    interrupt(&pool, scrub);
    pool.remount();
    assert_in_background();
    let before = verified_bytes(&pool);
    eventually("it gets on", || verified_bytes(&pool) > before);
}

#[test]
fn errors_keep_a_pool_degraded_across_remounts_until_a_scrub() {
    let Some(pool) = Pool::formatted_with(MIRROR) else { return };
    pool.mount("");
    let ledgers = Batch::write(&pool, "ledgers", 3, 50_000);
    pool.unmount();
    flip_bit(&pool.beside("ssd.img"), &ledgers.contents(1)[8192..]);
    pool.mount("");
    ledgers.verify(&pool);
    pool.remount();
    let count = |status: &Value| status["devices"][0]["errors"]["checksum_errors"].as_u64().unwrap();
    let before = pool.json("status .");
    assert!(before["health"] == "degraded" && count(&before) > 0, "{before}");
    pool.ok("scrub .");
    pool.remount();
    let after = pool.json("status .");
    assert!(after["health"] == "healthy" && count(&after) == count(&before), "{after}");
}

#[test]
fn scrub_and_the_daily_check_fail_while_a_device_is_missing() {
    let Some(pool) = Pool::formatted_with(MIRROR) else { return };
    // The script must see this pool alone.
    fs::create_dir(pool.beside("bin")).unwrap();
    symlink(LORIS, pool.beside("bin/loris")).unwrap();
    succeed(pool.command("sh", "-c").arg(r#"printf '#!/bin/sh\necho 0:1 mnt\n' >bin/findmnt"#));
    fs::set_permissions(pool.beside("bin/findmnt"), fs::Permissions::from_mode(0o755)).unwrap();
    let mut check = pool.command(concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging/health-all"), "");
    check.env("PATH", format!("{}:/usr/bin:/bin", pool.beside("bin").display()));
    pool.mount("");
    succeed(&mut check);
    pool.unmount();

    fs::remove_file(pool.beside("ssd.img")).unwrap();
    pool.devices.replace("hdd.img".to_owned());
    pool.mount("degraded");
    refuse(&mut pool.inside("scrub ."), &["not healthy", "ssd.img is missing"]);
    refuse(&mut check, &["mnt is not healthy"]);
}
