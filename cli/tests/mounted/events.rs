//! Being told of changes of health.

use std::fs;
use std::os::unix::fs::{chown, symlink};

use serde_json::Value;

use crate::fixture::{LORIS, NOBODY, Pool, eventually, is_root, refuse, succeed};

/// A mirror that has lost `b.img`, not mounted, with the program `hook` beside it.
fn degraded(script: &str) -> Option<Pool> {
    let pool =
        Pool::formatted_with("--ssd ssd.img=64M --hdd hdd.img=128M --hdd b.img=128M --redundancy mirror")?;
    fs::remove_file(pool.beside("b.img")).unwrap();
    // Written by another process, or a child of another test could still have it open when it is run.
    let text = format!("#!/bin/sh\ncd \"$(dirname \"$0\")\"\n{script}");
    succeed(pool.command("sh", "-c").args([r#"printf '%s\n' "$0" >hook; chmod 755 hook"#, &text]));
    Some(pool)
}

fn events(pool: &Pool) -> Vec<Value> {
    let text = fs::read_to_string(pool.beside("events")).unwrap_or_default();
    text.lines().map_while(|line| serde_json::from_str(line).ok()).collect()
}

fn has_kind(concerns: &Value, kind: &str) -> bool {
    concerns.as_array().unwrap().iter().any(|concern| concern["kind"] == kind)
}

#[test]
fn each_change_is_logged_once_and_reaches_a_program_that_inherits_nothing() {
    let script = format!(
        "'{LORIS}' status mnt >status; ls -l /proc/self/fd >open; cat /proc/self/oom_score_adj >score; cat >>events"
    );
    let Some(pool) = degraded(&script) else { return };
    let daemon = pool.mount_in_foreground("degraded,on_event=hook");
    eventually("the program has run", || !events(&pool).is_empty());
    let first = &events(&pool)[0];
    assert!(first["at_mount"] == true && first["health"] == "degraded", "{first}");
    assert!(has_kind(&first["appeared"], "device_missing"), "{first}");

    succeed(&mut pool.outside("device replace mnt b.img new.img=128M"));
    eventually("it is told healthy", || events(&pool).last().unwrap()["health"] == "healthy");
    let (all, read) = (events(&pool), |name| fs::read_to_string(pool.beside(name)).unwrap());
    assert!(all.windows(2).all(|pair| pair[0]["health"] == pair[1]["previous_health"]));
    assert_eq!(all.iter().filter(|event| has_kind(&event["gone"], "device_missing")).count(), 1);
    assert_eq!(pool.log().matches("health of").count(), all.len());
    assert_eq!(pool.log().matches("b.img is missing").count(), 1);
    assert!(read("status").contains("healthy") && !read("score").starts_with('-'));
    assert!(!read("open").contains(".img") && !read("open").contains("/dev/fuse"), "{}", read("open"));
    eventually("the program has been reaped", || {
        let mut threads = fs::read_dir(format!("/proc/{}/task", daemon.0.id())).unwrap().flatten();
        threads.all(|thread| fs::read(thread.path().join("children")).unwrap_or_default().is_empty())
    });
    pool.remount();
    pool.unmount();
    assert_eq!(pool.log().matches("health of").count(), all.len());
}

#[test]
fn a_program_that_fails_or_has_gone_is_logged() {
    let Some(pool) = degraded("rm hook; exit 7") else { return };
    pool.mount("degraded,on_event=hook");
    eventually("the failure is logged", || pool.log().contains("it failed (exit status: 7)"));
    succeed(&mut pool.outside("device replace mnt b.img new.img=128M"));
    eventually("the absence is logged", || pool.log().contains("it cannot be started: No such file"));
    pool.unmount();
}

#[test]
fn a_program_that_hangs_holds_up_neither_the_unmount_nor_the_daemon() {
    let Some(pool) = degraded("touch started; while [ -e started ]; do sleep 0.1; done") else { return };
    let mut daemon = pool.mount_in_foreground("degraded,on_event=hook");
    eventually("the program runs", || pool.beside("started").exists());
    pool.unmount();
    assert!(daemon.wait().success());
    assert!(pool.log().contains("still running at the unmount"));
    pool.mount("degraded");
}

#[test]
fn a_program_that_cannot_be_run_is_refused_at_mount() {
    let Some(pool) = degraded("") else { return };
    fs::write(pool.beside("text"), "").unwrap();
    fs::copy(pool.beside("hook"), pool.path("hook")).unwrap();
    for (program, reason) in [
        ("absent", "No such file"),
        ("text", "not executable"),
        (".", "not a file"),
        ("mnt/hook", "inside the mount"),
    ] {
        refuse(&mut pool.mount_command(&format!("degraded,on_event={program}")), &["on_event", reason]);
    }
}

#[test]
fn root_runs_no_program_that_a_user_could_choose() {
    let Some(pool) = degraded("").filter(|_| is_root()) else { return };
    refuse(&mut pool.mount_command("degraded,user=nobody,on_event=hook"), &["a user's mount"]);
    fs::create_dir(pool.beside("home")).unwrap();
    for copy in ["theirs", "home/hook"] {
        fs::copy(pool.beside("hook"), pool.beside(copy)).unwrap();
    }
    symlink("../hook", pool.beside("home/link")).unwrap();
    symlink("home/link", pool.beside("chain")).unwrap();
    for place in ["theirs", "home"] {
        chown(pool.beside(place), Some(NOBODY), None).unwrap();
    }
    for program in ["theirs", "home/hook", "chain"] {
        refuse(
            &mut pool.mount_command(&format!("degraded,on_event={program}")),
            &["other than root can change"],
        );
    }
}
