//! Users other than root.

use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;

use crate::fixture::{NOBODY, Pool, has, is_root, refuse, skip, succeed};

#[test]
fn an_ordinary_user_runs_a_pool_of_their_own() {
    let Some(pool) = Pool::empty().filter(|_| is_root() && has("fusermount3")) else { return };
    if !pool
        .command("sh", "-c")
        .arg(": <>/dev/fuse")
        .uid(NOBODY)
        .gid(NOBODY)
        .output()
        .unwrap()
        .status
        .success()
    {
        skip::<()>("only root may open /dev/fuse here");
        return;
    }
    for place in [pool.beside(""), pool.root()] {
        chown(place, Some(NOBODY), Some(NOBODY)).unwrap();
    }
    let up = "up . --detach -o log=log,noatime";
    refuse(pool.as_nobody(up).env("PATH", "/absent"), &["fusermount3", "install fuse3"]);
    succeed(&mut pool.as_nobody(up));
    succeed(pool.command("sh", "-c").arg("seq 9999 >mnt/file").uid(NOBODY).gid(NOBODY));
    for line in [
        "move mnt/file --to hdd",
        "volume create mnt/volume",
        "status mnt",
        "umount mnt",
        "check ssd.img",
        up,
    ] {
        succeed(&mut pool.as_nobody(line));
    }
    // Root cannot look into the mount, and can still watch it and end it.
    succeed(&mut pool.outside("status mnt"));
    pool.unmount();
}

#[test]
fn another_user_may_ask_only_where_readable_files_are() {
    let Some(pool) = Pool::mounted("hdd-only").filter(|_| is_root()) else { return };
    pool.sh("mkdir -p dir/open dir/closed; head -c 8K /dev/zero | tee dir/open/a dir/closed/b >dir/secret
             ln dir/open/a dir/again; mkfifo dir/pipe; chmod -R a+rX .; chmod 700 dir/closed; chmod 602 dir/secret");
    let found: serde_json::Value =
        serde_json::from_str(&succeed(&mut pool.as_nobody("where --json mnt/dir"))).unwrap();
    assert_eq!((&found["files"], &found["bytes"]["hdd"]), (&1.into(), &8192.into()));
    assert_eq!(pool.placed("dir"), [0, 3 * 8192]);
    for line in ["where mnt/dir/secret", "where mnt/dir/closed", "where mnt/dir/closed/b"] {
        refuse(&mut pool.as_nobody(line), &["Permission denied"]);
    }
    for line in [
        "status mnt",
        "umount mnt",
        "scrub mnt",
        "move mnt/dir --to ssd",
        "pin mnt/dir --to ssd",
        "policy set mnt cache",
        "volume snapshot mnt mnt/copy",
        "device add mnt --tier hdd new.img=64M",
    ] {
        refuse(&mut pool.as_nobody(line), &["only root and the user who mounted"]);
    }
}
