//! Loris among the rest of the system: `mount` and `umount`, ordinary users, and short memory.
//!
//! Most of these change the machine as a test sees it, in a mount namespace of its own. That copies
//! every mount and keeps it alive, so they run one at a time, and apart from the other mount tests.
#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

mod fixture;

use std::fs::{self, File};
use std::os::unix::fs::{chown, symlink};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use fixture::{LORIS, MIB, NOBODY, Pool, eventually, has, is_root, noise, refuse, skip, succeed};
use rustix::mount::{MountFlags, MountPropagationFlags};
use rustix::process::Signal;

/// Gives this thread and its children their own mounts, with the package's helpers alone in `/sbin`.
#[allow(unsafe_code, reason = "`unshare` is unsafe for other flags than this one")]
fn own_machine() -> Option<(MutexGuard<'static, ()>, Pool)> {
    static TURN: Mutex<()> = Mutex::new(());
    let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let pool = is_root().then(Pool::empty)??;
    // SAFETY: descriptors stay shared with the other threads.
    if unsafe { rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::NEWNS) }.is_err() {
        return skip("it needs mount namespaces");
    }
    rustix::mount::mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC).unwrap();
    if Path::new("/sbin").canonicalize().unwrap().ends_with("bin") {
        return skip("it needs /sbin to be apart from /bin");
    }
    for folder in ["/sbin", "/run"] {
        rustix::mount::mount("none", folder, "tmpfs", MountFlags::empty(), None).unwrap();
    }
    for helper in ["/sbin/mount.fuse.loris", "/sbin/umount.fuse.loris", "/sbin/umount.fuseblk.loris"] {
        symlink(LORIS, helper).unwrap();
    }
    Some((turn, pool))
}

fn format(pool: &Pool) -> String {
    let made = succeed(&mut pool.outside("format --json --ssd ssd.img=64M --hdd hdd.img=1G"));
    serde_json::from_str::<serde_json::Value>(&made).unwrap()["pool"].as_str().unwrap().to_owned()
}

/// A column of `findmnt`, with a line for each mount on the pool's mount point.
fn listed(pool: &Pool, column: &str) -> String {
    succeed(pool.command("findmnt", &format!("--raw --noheadings --output {column}")).arg(pool.root()))
}

#[test]
fn a_line_of_fstab_is_mounted_once_and_leaves_no_loop_device() {
    let Some((_turn, pool)) = own_machine() else { return };
    format(&pool);
    let [ssd, hdd, point, log] =
        ["ssd.img", "hdd.img", "mnt", "log"].map(|name| pool.beside(name).display().to_string());
    for source in [ssd.clone(), format!("{ssd}:{hdd}")] {
        fs::write(pool.beside("fstab"), format!("{source} {point} fuse.loris defaults,log={log} 0 0\n"))
            .unwrap();
        (0..2).for_each(|_| _ = succeed(&mut pool.command("mount", "--all --fstab fstab")));
        assert_eq!(listed(&pool, "SOURCE"), format!("{source}\n"));
        assert_eq!(pool.json("status .")["health"], "healthy");
        // The kernel raises this number when a loop device is detached.
        let sequence = format!("/sys/dev/block/{}/diskseq", listed(&pool, "MAJ:MIN").trim());
        let attached = fs::read(&sequence).ok().or_else(|| skip("it needs loop devices"));
        succeed(&mut pool.command("umount", "mnt"));
        eventually("the loop device is free", || attached.is_none() || fs::read(&sequence).ok() != attached);
    }
}

#[test]
fn without_a_loop_device_a_pause_and_the_umount_helper_make_changes_durable() {
    let Some((_turn, pool)) = own_machine() else { return };
    let _ = rustix::mount::mount_bind("/dev/null", "/dev/loop-control");
    format(&pool);
    let mut daemon = pool.mount_in_foreground("noatime");
    assert_eq!(listed(&pool, "FSTYPE"), "fuse.loris\n");
    // One call is one change, so a record after it has all of it.
    let (file, mut size) = (File::create(pool.path("paused")).unwrap(), 0);
    file.sync_all().unwrap();
    let progress =
        || ["log_records", "checkpoints"].map(|name| pool.json("status .")["cache"][name].as_u64().unwrap());
    eventually("a change is logged before its checkpoint", || {
        let before = progress();
        size += 1;
        file.set_len(size).unwrap();
        eventually("it is durable", || progress() != before);
        progress()[0] > before[0]
    });
    drop(file);
    daemon.signal(Signal::KILL);
    daemon.wait();

    pool.mount("");
    assert_eq!(pool.path("paused").metadata().unwrap().len(), size);
    pool.sh("mkdir ../bound; mount --bind . ../bound; umount ../bound");
    refuse(pool.command("umount", "").arg(pool.root()).stdin(File::open(pool.root()).unwrap()), &["busy"]);
    pool.remount();
    assert_eq!(fs::read_to_string("/run/mount/utab").unwrap().lines().count(), 1);
    assert_umount_waits(&pool, "");
}

/// Has `umount` with `flags` end the mount, under a relative and an absolute path.
fn assert_umount_waits(pool: &Pool, flags: &str) {
    for (point, seed) in [PathBuf::from("mnt"), pool.root()].into_iter().zip(1..) {
        fs::write(pool.path("unsynced"), noise(seed, 40 * MIB)).unwrap();
        succeed(pool.command("umount", flags).arg(point));
        File::open(pool.beside("hdd.img")).unwrap().try_lock_shared().unwrap();
        pool.mount("");
        assert!(fs::read(pool.path("unsynced")).unwrap() == noise(seed, 40 * MIB));
    }
}

#[test]
fn with_the_helper_a_forced_umount_waits_too_and_spares_a_busy_mount() {
    let Some((_turn, pool)) = own_machine() else { return };
    format(&pool);
    pool.mount("");
    refuse(pool.command("umount", "-f mnt").stdin(File::open(pool.root()).unwrap()), &["busy"]);
    assert_umount_waits(&pool, "-f");
}

#[test]
fn an_ordinary_user_runs_a_pool_of_their_own() {
    let Some((_turn, pool)) = own_machine().filter(|_| has("fusermount3")) else { return };
    // Most systems let everyone open it.
    succeed(&mut pool.command("mknod", "--mode 666 /sbin/fuse c 10 229"));
    rustix::mount::mount_bind("/sbin/fuse", "/dev/fuse").unwrap();
    for place in [pool.beside(""), pool.root()] {
        chown(place, Some(NOBODY), Some(NOBODY)).unwrap();
    }
    let up = "up . --detach -o log=log,noatime,dirsync";
    refuse(pool.as_nobody(up).env("PATH", "/absent"), &["fusermount3", "install fuse3"]);
    succeed(&mut pool.as_nobody(up));
    assert!(pool.log().contains("whenever they pause"));
    succeed(pool.command("sh", "-c").arg("seq 9999 >mnt/file").uid(NOBODY).gid(NOBODY));
    for line in [
        "move mnt/file --to hdd",
        "volume snapshot mnt mnt/copy",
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

/// A memory cgroup below this process's own.
struct Cgroup(PathBuf);

impl Cgroup {
    fn with_limit(bytes: u64) -> Option<Self> {
        let memberships = fs::read_to_string("/proc/self/cgroup").unwrap();
        let versions = [
            (":memory:", "/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
            ("0::", "/sys/fs/cgroup", "memory.max"),
        ];
        let made = versions.into_iter().find_map(|(mark, top, limit)| {
            let (_, own) = memberships.lines().find_map(|line| line.split_once(mark))?;
            let path = PathBuf::from(format!("{top}{own}/loris-test-{}", std::process::id()));
            let group = fs::create_dir(&path).ok().map(|()| Self(path))?;
            let limit = group.0.join(limit);
            (limit.exists() && fs::write(limit, bytes.to_string()).is_ok()).then_some(group)
        });
        made.or_else(|| skip("it needs a memory cgroup of its own"))
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // The daemon takes a moment to exit.
        let _ = (0..200).find(|_| {
            std::thread::sleep(std::time::Duration::from_millis(10));
            fs::remove_dir(&self.0).is_ok()
        });
    }
}

#[test]
fn the_daemon_and_its_users_fit_a_tight_cgroup() {
    let Some((_turn, pool)) = own_machine() else { return };
    let Some(group) = Cgroup::with_limit(160 * MIB) else { return };
    format(&pool);
    let script = "echo $$ >$1/cgroup.procs; $0 mount -o log=log ssd.img mnt
                  for file in a b; do seq 30000000 >mnt/$file & done; wait; cmp mnt/a mnt/b; wc -c <mnt/a";
    let output = succeed(pool.command("bash", "-euc").args([script, LORIS]).arg(&group.0));
    assert_eq!(output, "258888897\n");
    assert!(pool.json("status .")["cache"]["capacity_bytes"].as_u64().unwrap() <= 24 * MIB);
    pool.unmount_and_check();
}

#[test]
fn the_daemon_asks_to_be_spared_when_memory_is_short() {
    let Some((_turn, pool)) = own_machine() else { return };
    format(&pool);
    let daemon = pool.mount_in_foreground("");
    // Even root may lack the capability, as in a container. The log then says so.
    let score = fs::read_to_string(format!("/proc/{}/oom_score_adj", daemon.0.id())).unwrap();
    let refused = ["oom_score_adj", "PR_SET_IO_FLUSHER"]
        .map(|setting| pool.log().contains(&format!("cannot set {setting}")));
    assert_eq!(refused, [score != "-1000\n"; 2]);
    pool.unmount();
}
