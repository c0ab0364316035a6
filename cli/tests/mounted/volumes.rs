//! Volumes, snapshots and clones.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};

use crate::disks::Batch;
use crate::fixture::{MIB, Pool, eventually, refuse};

fn used_bytes(pool: &Pool) -> u64 {
    pool.json("status .")["tiers"]
        .as_array()
        .unwrap()
        .iter()
        .map(|tier| tier["used_bytes"].as_u64().unwrap())
        .sum()
}

#[test]
fn a_snapshot_keeps_the_past_and_its_clone_goes_on_from_it() {
    let Some(pool) = Pool::mounted("") else { return };
    // The kernel has been told that these names do not exist.
    pool.sh("test ! -e home; test ! -e monday; ls");
    pool.ok("volume create home");
    pool.sh("echo old >home/file; $LORIS volume snapshot home monday; echo new >home/file");
    pool.sh("$LORIS volume clone monday trial; echo more >>trial/file");
    assert_eq!(fs::write(pool.path("monday/other"), "").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    assert_eq!(pool.sh("ls"), "home\nmonday\ntrial\n");
    pool.remount();
    assert_eq!(pool.sh("cat {home,monday,trial}/file"), "new\nold\nold\nmore\n");
    let listed = pool.json("volume list .");
    assert_eq!(listed["volumes"][2]["path"], pool.path("monday").to_str().unwrap());
    assert_eq!(listed["volumes"][2]["snapshot"], true);

    pool.sh("mkdir plain; $LORIS volume delete monday; test ! -e monday");
    refuse(&mut pool.inside("volume delete plain"), &["not the top of a volume"]);
    refuse(&mut pool.inside("volume snapshot plain copy"), &["not the top of a volume"]);
    refuse(&mut pool.inside("volume create home"), &["taken"]);
    refuse(&mut pool.outside("volume delete mnt"), &["mount point"]);
    pool.unmount_and_check();
}

#[test]
fn a_quota_holds_until_it_is_lifted() {
    let Some(pool) = Pool::mounted("") else { return };
    pool.ok("volume create guest --quota 2M");
    let fill = || {
        let mut file = File::create(pool.path("guest/file"))?;
        file.write_all(&vec![1; 4 * MIB as usize]).and_then(|()| file.sync_all())
    };
    pool.remount();
    assert_eq!(fill().unwrap_err().kind(), ErrorKind::QuotaExceeded);
    pool.ok("volume quota guest none");
    fill().unwrap();
    assert!(pool.json("volume list .")["volumes"][1]["used_bytes"].as_u64().unwrap() >= 4 * MIB);
    refuse(&mut pool.inside("volume quota guest/file 1M"), &["not the top of a volume"]);
}

#[test]
fn a_cloned_file_takes_no_space_and_a_deleted_volume_gives_it_back() {
    let Some(pool) = Pool::mounted("hdd-only") else { return };
    let empty = used_bytes(&pool);
    pool.ok("volume create images");
    let base = Batch::write(&pool, "images", 1, 16 * MIB + 5);
    pool.ok("clone images/0 images/copy");
    refuse(&mut pool.inside("clone images/0 images/copy"), &["exists"]);
    refuse(&mut pool.inside("clone images/0 ../elsewhere"), &["same pool"]);
    assert!(!pool.beside("elsewhere").exists());
    pool.remount();
    assert!((16 * MIB..20 * MIB).contains(&(used_bytes(&pool) - empty)));
    assert!(fs::read(pool.path("images/copy")).unwrap() == base.contents(0));
    pool.ok("volume delete images");
    eventually("the space is back", || used_bytes(&pool) < empty + 2 * MIB);
}
