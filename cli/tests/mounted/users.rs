//! Users other than root.

use crate::fixture::{Pool, is_root, refuse, succeed};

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
