//! Bad blocks and lost devices.

use crate::disks::{Batch, blank, flip_bit};
use crate::fixture::{Pool, QUIET, eventually, refuse, succeed};

#[test]
fn a_flipped_bit_costs_one_file_which_status_scrub_and_check_report() {
    let Some(pool) = Pool::mounted("hdd-only") else { return };
    let scans = Batch::write(&pool, "scans", 6, 150_000);
    pool.unmount();
    flip_bit(&pool.beside("hdd.img"), &scans.contents(4)[65536..]);
    refuse(&mut pool.outside("check ssd.img"), &["problem"]);

    pool.mount("");
    assert_eq!(scans.unreadable(&pool), [4]);
    let victim = scans.path(&pool, 4);
    let status = pool.outside("status mnt").output().unwrap();
    assert_eq!(status.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&status.stdout).contains(victim.to_str().unwrap()));
    refuse(&mut pool.inside("scrub ."), &["could not be repaired"]);
    assert_eq!(pool.json("scrub .")["damaged_paths"], serde_json::json!([victim]));

    pool.sh("rm scans/4");
    pool.remount();
    pool.ok("scrub .");
    pool.unmount_and_check();
}

#[test]
fn scrub_repairs_a_mirror() {
    let Some(pool) = Pool::formatted_with("--ssd ssd.img=64M --hdd hdd.img=256M --redundancy mirror") else {
        return;
    };
    pool.mount("");
    let ledgers = Batch::write(&pool, "ledgers", 3, 50_000);
    pool.unmount();
    flip_bit(&pool.beside("hdd.img"), &ledgers.contents(1)[8192..]);
    pool.mount("");
    assert_eq!(pool.json("scrub .")["repaired_blocks"], 1);
    ledgers.verify(&pool);
    pool.unmount_and_check();
}

#[test]
fn without_its_ssd_the_pool_mounts_on_request_and_names_what_is_lost() {
    let Some(pool) = Pool::formatted("") else { return };
    pool.mount(QUIET);
    let (kept, lost) = (Batch::write(&pool, "kept", 20, 90_000), Batch::write(&pool, "lost", 2, 90_000));
    pool.ok("move kept --to hdd");
    pool.ok("move lost --to ssd");
    assert!(pool.json("status .")["at_risk_bytes"].as_u64().unwrap() >= 180_000);
    pool.unmount();
    blank(&pool.beside("ssd.img"));
    refuse(&mut pool.mount_command(""), &["ssd.img", "-o degraded"]);
    refuse(&mut pool.outside("mount -o log=log hdd.img mnt"), &["ssd.img", "-o degraded"]);

    pool.mount("degraded");
    kept.verify(&pool);
    assert_eq!(lost.unreadable(&pool), [0, 1]);
    let status = pool.json("status .");
    let mut named: Vec<_> =
        status["lost"]["paths"].as_array().unwrap().iter().map(|path| path.as_str().unwrap()).collect();
    named.sort_unstable();
    assert_eq!(named, [0, 1].map(|index| lost.path(&pool, index).display().to_string()));
    assert_eq!(status["health"], "damaged");

    // The way back that the manual describes.
    pool.sh("rm -r lost");
    succeed(&mut pool.outside("device replace mnt ssd.img new.img=64M"));
    eventually("it is healthy", || pool.json("status .")["health"] == "healthy");
    pool.unmount();
    pool.devices.replace("hdd.img".to_owned());
    pool.mount("");
    kept.verify(&pool);
    pool.unmount_and_check();
}

#[test]
fn an_ssd_that_only_cached_takes_no_data_with_it() {
    let Some(pool) = Pool::mounted("cache") else { return };
    let pages = Batch::write(&pool, "pages", 8, 20_000);
    crate::policies::read_until(&pool, &pages, "pages", |[ssd, _]| ssd > 0);
    pool.unmount();
    std::fs::remove_file(pool.beside("ssd.img")).unwrap();
    pool.mount("degraded");
    pages.verify(&pool);
    assert_eq!(pool.outside("status mnt").output().unwrap().status.code(), Some(1));
}
