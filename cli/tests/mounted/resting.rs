//! The options and habits that let disks rest.

use crate::disks::{Batch, await_silence};
use crate::fixture::{MIB, Pool, eventually};

#[test]
fn the_mover_never_runs_ahead_of_its_rate() {
    const RATE: u64 = 256 << 10;
    const FILE_BYTES: u64 = 32 << 10;
    let Some(pool) = Pool::mounted("hot-dst") else { return };
    let files = Batch::write(&pool, "files", 64, FILE_BYTES);
    pool.unmount();
    pool.mount(&format!("move_rate={RATE}"));
    files.verify(&pool);
    eventually("some files have gone up", || {
        let status = pool.json("status .");
        let promoted = status["moves"]["promoted_bytes"].as_u64().unwrap();
        // It rests after each copy, so it may be one ahead. A slow machine only lowers the count.
        let allowed = (status["uptime_s"].as_f64().unwrap() * RATE as f64) as u64 + FILE_BYTES;
        assert!(promoted <= allowed, "{promoted} bytes were moved, of {allowed} allowed");
        promoted >= 8 * FILE_BYTES
    });
}

#[test]
fn after_the_metadata_lag_the_hdd_alone_knows_a_new_name() {
    let Some(pool) = Pool::formatted_with("--ssd ssd.img=16M --hdd hdd.img=16M") else { return };
    pool.mount("metadata_lag=100ms");
    pool.sh("mkdir name ../alone; sync .");
    // A copy that is taken in the middle of a checkpoint may not mount.
    let look = "cp ../hdd.img ../copy.img
        $LORIS mount -o degraded,noscan,ro,log=../log ../copy.img ../alone || exit 0
        ls ../alone || true; $LORIS umount ../alone";
    eventually("a copy of the HDD has the name", || pool.sh(look) == "name\n");
}

#[test]
fn reading_a_file_wakes_only_the_disk_that_holds_it() {
    let devices = "--ssd ssd.img=16M --hdd hdd.img=64M --hdd twin.img=64M --policy hdd-only";
    let Some(pool) = Pool::formatted_with(devices) else { return };
    pool.mount("");
    let files = Batch::write(&pool, "files", 4, 2 * MIB);
    pool.unmount();
    pool.mount("");
    await_silence(&pool);
    let disks = || {
        let mut devices = pool.json("status .")["devices"].as_array().unwrap().clone();
        devices.retain(|device| device["tier"] == "hdd");
        devices
    };
    for index in 0..4 {
        let before = disks();
        assert!(std::fs::read(files.path(&pool, index)).unwrap() == files.contents(index));
        let after = disks();
        let woken = before.iter().zip(&after).filter(|(before, after)| before["stats"] != after["stats"]);
        let woken: serde_json::Value = woken.map(|(disk, _)| disk["name"].clone()).collect();
        assert_eq!(woken, pool.json(&format!("where files/{index}"))["ranges"][0]["copies"][0]["devices"]);
        assert_eq!(woken.as_array().unwrap().len(), 1);
    }
}
