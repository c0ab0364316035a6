//! Changing the devices and the redundancy of a mounted pool.

use std::fs;

use crate::disks::Batch;
use crate::fixture::{MIB, Pool, QUIET, refuse, succeed};

/// The file names of the pool's devices, each with what it holds.
fn members(pool: &Pool) -> Vec<(String, u64)> {
    let member = |device: &serde_json::Value| {
        let name = device["name"].as_str().unwrap().rsplit('/').next().unwrap();
        (name.to_owned(), device["used_bytes"].as_u64().unwrap())
    };
    let mut members: Vec<_> =
        pool.json("status .")["devices"].as_array().unwrap().iter().map(member).collect();
    members.sort();
    members
}

#[test]
fn a_disk_is_added_with_a_rebalance_and_another_removed() {
    let Some(pool) = Pool::formatted_with("--ssd ssd.img=16M --hdd hdd.img=64M --policy hdd-only") else {
        return;
    };
    pool.mount("");
    let files = Batch::write(&pool, "files", 24, MIB);
    refuse(&mut pool.outside("device remove mnt hdd.img"), &["no working device"]);
    refuse(&mut pool.outside("device add mnt --tier tape more.img=1G"), &["tape"]);
    refuse(&mut pool.outside("device add mnt --tier hdd more.img=8k"), &["too small"]);
    refuse(&mut pool.outside("device add mnt --tier hdd --force ssd.img"), &["in use"]);
    refuse(&mut pool.outside("device add mnt --tier hdd mnt/inner.img=1G"), &["inside the pool"]);
    assert!(!pool.beside("more.img").exists());

    succeed(&mut pool.outside("device add mnt --tier hdd more.img=64M --rebalance"));
    let (name, used) = &members(&pool)[1];
    assert!(name == "more.img" && (8 * MIB..16 * MIB).contains(used), "{name} holds {used}");
    succeed(&mut pool.outside("device remove mnt hdd.img"));
    assert_eq!(members(&pool).iter().map(|(name, _)| name).collect::<Vec<_>>(), ["more.img", "ssd.img"]);
    // It is released and blank, so it can serve elsewhere without force.
    succeed(&mut pool.outside("format --ssd other.img=64M --hdd hdd.img"));

    pool.devices.replace("ssd.img".to_owned());
    pool.remount();
    files.verify(&pool);
    pool.unmount_and_check();
}

#[test]
fn a_mirror_outlives_a_disk_and_is_rebuilt_on_its_replacement() {
    let devices = "--ssd ssd.img=64M --hdd hdd.img=256M --hdd twin.img=256M --policy hdd-only";
    let Some(pool) = Pool::formatted_with(devices) else { return };
    pool.mount("");
    let photos = Batch::write(&pool, "photos", 8, 300_000);
    refuse(&mut pool.inside("redundancy set photos mirror:4"), &["mirror:4"]);
    refuse(&mut pool.inside("redundancy set photos raid5"), &["parity"]);
    pool.ok("redundancy set photos mirror");
    assert_eq!(pool.ok("redundancy get photos/3"), "mirror:2\n");
    assert_eq!(pool.ok("redundancy get ."), "single\n");
    pool.unmount();

    fs::remove_file(pool.beside("twin.img")).unwrap();
    pool.mount("degraded");
    photos.verify(&pool);
    succeed(&mut pool.outside("device replace mnt twin.img spare.img=256M"));
    succeed(&mut pool.outside("status mnt"));
    pool.unmount_and_check();

    fs::remove_file(pool.beside("hdd.img")).unwrap();
    pool.mount("degraded");
    photos.verify(&pool);
}

#[test]
fn named_tiers_lie_between_the_ssd_and_the_hdd_in_the_order_given() {
    let devices = "--hdd hdd.img=256M --tier warm=w.img=64M --tier cool=c.img=64M --ssd ssd.img=64M";
    let Some(pool) = Pool::formatted_with(devices) else { return };
    pool.mount(QUIET);
    let files = Batch::write(&pool, "files", 2, 8192);
    pool.ok("move files --to cool");
    let found = pool.json("where files");
    assert_eq!(found["tiers"], serde_json::json!(["ssd", "warm", "cool", "hdd"]));
    assert_eq!(found["bytes"], serde_json::json!({"ssd": 0, "warm": 0, "cool": 16384, "hdd": 0}));
    pool.remount();
    files.verify(&pool);
}

#[test]
fn data_on_a_missing_disk_is_never_given_up_silently() {
    for line in ["device remove mnt twin.img --force", "device replace mnt twin.img spare.img=64M"] {
        let devices = "--ssd ssd.img=16M --hdd hdd.img=64M --hdd twin.img=64M --policy hdd-only";
        let Some(pool) = Pool::formatted_with(&format!("{devices} --redundancy stripe")) else { return };
        pool.mount("");
        Batch::write(&pool, "files", 2, 4 * MIB);
        pool.unmount();
        fs::remove_file(pool.beside("twin.img")).unwrap();
        pool.mount("degraded");
        refuse(&mut pool.outside("device remove mnt twin.img"), &["of 2 files", "--force"]);
        let output = pool.outside(line).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{line}: {message}");
        assert!(message.contains("data was lost") && message.contains("files/1"), "{line}: {message}");
    }
}
